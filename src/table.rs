//! The unbounded table.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::panic::{RefUnwindSafe, UnwindSafe};

use crate::engine::{Config, Engine, Linked};
use crate::store::{EntryOf, FreshOf, Store, Taken, Usage, ViewOf};
use crate::{DefaultState, IntoIter, Lookup};

/// A lock-free hash table that grows and shrinks with its contents, like an ETS `set`.
///
/// Every call takes `&self`, so share it by reference or in an `Arc`. No call waits for another
/// thread, and the calls on one key are linearizable. For untrusted keys see [`DefaultState`].
///
/// ```
/// let table = gentab::Table::new();
/// std::thread::scope(|scope| {
///     for _ in 0..4 {
///         scope.spawn(|| table.update_counter_or("hits", 1, 0_u64));
///     }
/// });
/// assert_eq!(table.get("hits"), Some(4));
/// ```
#[doc(alias = "ets")]
pub struct Table<K, V, S = DefaultState>(Engine<K, V, S>);

impl<K, V> Table<K, V> {
    /// An empty table.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// An empty table that expects about `capacity` entries, and so resizes less on the way there.
    /// This is a hint, not a limit; it counts up to 2<sup>24</sup>, and until a `clear`.
    #[must_use]
    pub fn with_capacity(capacity: usize) -> Self {
        Self::with_capacity_and_hasher(capacity, DefaultState::default())
    }
}

impl<K, V, S> Table<K, V, S> {
    /// An empty table that hashes with `hasher`.
    pub fn with_hasher(hasher: S) -> Self {
        Self::with_capacity_and_hasher(0, hasher)
    }

    /// [`with_capacity`](Table::with_capacity) and [`with_hasher`](Self::with_hasher) together.
    pub fn with_capacity_and_hasher(capacity: usize, hasher: S) -> Self {
        Self(Engine::new(hasher, Config { expected: capacity, ..Config::default() }))
    }

    /// Makes the table drop each value before the call that removes or replaces it returns. This is
    /// for values such as files, locks and connections.
    ///
    /// A value outlasts that call only if another call is reading it just then, or the table has a
    /// [`pin`](Self::pin) under way. A later write or [`reclaim`](Self::reclaim) then drops it. Reads
    /// cost the same as without; each write looks at what the table's other threads are reading.
    ///
    /// ```
    /// use std::sync::Arc;
    ///
    /// let table = gentab::Table::new().drop_promptly();
    /// table.insert("log", Arc::new(vec![0_u8; 100]));
    /// let log = table.take("log").unwrap();
    /// assert!(Arc::into_inner(log).is_some());
    /// ```
    #[must_use]
    pub fn drop_promptly(mut self) -> Self {
        self.0.drop_promptly();
        self
    }

    #[inline]
    pub(crate) fn store(&self) -> &Engine<K, V, S> {
        &self.0
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Table<K, V, S> {
    #[inline]
    fn insert_if(&self, key: K, value: V, overwrite: bool) -> bool {
        self.0.insert(key, value, overwrite)
    }
}

shared_api!(Table, PinnedTable, Engine<K, V, S>, (), "Table::new()");

impl<K, V, S: Default> Default for Table<K, V, S> {
    fn default() -> Self {
        Self::with_hasher(S::default())
    }
}

impl<K: Hash + Eq, V, S: BuildHasher + Default> FromIterator<(K, V)> for Table<K, V, S> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        let mut table = Self::default();
        table.extend(pairs);
        table
    }
}

impl<K, V, S> IntoIterator for Table<K, V, S> {
    type Item = (K, V);
    type IntoIter = IntoIter<K, V>;

    fn into_iter(self) -> IntoIter<K, V> {
        IntoIter(self.0.into_pairs().into_iter())
    }
}

/// A table is the bare engine.
impl<K: Hash + Eq, V, S: BuildHasher> Store for Engine<K, V, S> {
    type Key = K;
    type Value = V;
    type Hasher = S;
    type State = ();

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn engine(&self) -> &Self {
        self
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn live<'g>(&self, entry: EntryOf<'g, Self>, _: Usage) -> Option<EntryOf<'g, Self>> {
        Some(entry)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn on_read(&self, _: Option<EntryOf<'_, Self>>) {}

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn has_routine(&self) -> bool {
        true
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn is_routine(&self, _: Option<EntryOf<'_, Self>>) -> bool {
        true
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn on_write(&self, _: ViewOf<'_, Self>, _: Option<u64>, _: impl Fn(&K) -> bool) {}

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn prepare<'g>(
        &self,
        view: ViewOf<'g, Self>,
        (key, value): (K, V),
        _: Option<(EntryOf<'g, Self>, Usage)>,
    ) -> FreshOf<'g, Self> {
        view.call().prepare(key, value, false)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn add<'g>(
        &self,
        view: ViewOf<'g, Self>,
        hash: u64,
        fresh: FreshOf<'g, Self>,
    ) -> Result<(), Taken<'g, Self>> {
        match view.link(hash, fresh, || Some(0)) {
            Linked::New(_) => view.count(1),
            Linked::Taken(old, fresh) => return Err((Some(old), fresh)),
            Linked::Cleared(fresh) => return Err((None, fresh)),
            Linked::Withdrawn(_) => {}
        }
        Ok(())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn swap<'g>(
        &self,
        mut old: EntryOf<'g, Self>,
        fresh: FreshOf<'g, Self>,
        _: Usage,
    ) -> Result<(), FreshOf<'g, Self>> {
        old.replace(fresh, |_| 0).map(drop)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn discard(&self, mut entry: EntryOf<'_, Self>) -> bool {
        entry.remove()
    }

    fn clear(&self) {
        self.enter().clear();
        Engine::reclaim(self, false);
    }
}
