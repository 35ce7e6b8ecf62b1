//! The unbounded table.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::panic::{RefUnwindSafe, UnwindSafe};

use crate::engine::{Call, Config, Engine, Entry, Fresh, Glimpse};
use crate::hasher::DefaultState;
use crate::key::Lookup;
use crate::pacer::Pacing;
use crate::rebuild::{rebuild, shape};
use crate::store::{Store, Target, Usage};
use crate::walk::IntoIter;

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
pub struct Table<K, V, S = DefaultState>(Engine<K, V, S, ()>);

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
        let config = Config { shape: shape(capacity), rebuild, notes: [0; 3], weighed: false };
        Self(Engine::new(hasher, (), config, Pacing::boxed(false, None)))
    }

    /// Makes the table drop each value before the call that removes or replaces it returns. This is
    /// for values such as files, locks and connections.
    ///
    /// A value outlasts that call only if another call is reading it just then, or the table has a
    /// [`pin`](Self::pin) under way. A later write or [`reclaim`](Self::reclaim) then drops it. Reads
    /// stay lock-free, at the cost of one more atomic step, and each write looks at what the table's
    /// other threads are reading.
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
        self.0.set_pacer(Pacing::boxed(true, None));
        self
    }

    /// The hasher that the table was built with.
    pub fn hasher(&self) -> &S {
        self.0.hasher()
    }

    #[inline]
    pub(crate) fn store(&self) -> &Engine<K, V, S, ()> {
        &self.0
    }
}

shared_api!(Table, PinnedTable, Engine<K, V, S, ()>, (), "Table::new()");

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Table<K, V, S> {
    /// A copy of the value of `key`, which `make` gives if there is none.
    ///
    /// It waits for nobody, so racing callers may each run their `make`. One value is stored, and all of
    /// them get that. For one load at a time, see [`Cache::get_or_insert_with`].
    ///
    /// [`Cache::get_or_insert_with`]: crate::Cache::get_or_insert_with
    ///
    /// ```
    /// let ids = gentab::Table::new();
    /// assert_eq!(ids.get_or_insert_with("ada", || 1), 1);
    /// assert_eq!(ids.get_or_insert_with("ada", || 2), 1);
    /// ```
    #[doc(alias("or_insert_with", "get_or_insert"))]
    #[inline]
    pub fn get_or_insert_with(&self, key: K, make: impl FnOnce() -> V) -> V {
        self.read_or_insert_with(key, make, V::clone)
    }
}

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
        IntoIter(self.0.into_pairs(()).into_iter())
    }
}

/// A table is the bare engine.
impl<K: Hash + Eq, V, S: BuildHasher> Store for Engine<K, V, S, ()> {
    type Key = K;
    type Value = V;
    type Hasher = S;
    type State = ();
    type Life = ();

    const ANEW: () = ();

    fn engine(&self) -> &Self {
        self
    }

    fn has_routine(&self) -> bool {
        true
    }

    fn is_routine(&self, (): &(), _: Glimpse<'_>) -> bool {
        true
    }

    fn live<'g>(&'g self, entry: Entry<'g>, _: Usage) -> Option<Entry<'g>> {
        Some(entry)
    }

    fn on_read<'g>(&'g self, _: &'g Call<'g>, _: Option<&Entry<'g>>) {}

    fn on_write(&self, _: &Call<'_>, _: Option<u64>, _: impl Fn(&K) -> bool) {}

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put<'g>(
        &'g self,
        call: &'g Call<'g>,
        hash: u64,
        pair: (K, V),
        target: Target<'_, 'g>,
        (): (),
    ) -> Result<bool, Fresh<'g>> {
        let mut fresh = self.prepare(call, pair, 0);
        match target {
            Target::Over(&(mut old), _) => return old.replace(fresh, |_| 0).map(|_| false),
            Target::AbsentAndHeld(_) => fresh.hold(),
            Target::Any | Target::Absent => {}
        }
        call.help_resize();
        loop {
            let is_same = |old: &Entry<'_>| *self.key(old) == self.pair(&fresh).0;
            let written = match call.probe(hash, is_same) {
                Ok(mut old) if matches!(target, Target::Any) => {
                    old.replace(fresh, |_| 0).map(|_| false)
                }
                Err(vacancy) if !call.is_cleared() => vacancy.link(fresh, 0).map(|entry| {
                    call.count(1);
                    target.deliver(Ok(entry));
                    true
                }),
                _ => return Err(fresh),
            };
            fresh = match written {
                Ok(new) => return Ok(new),
                Err(fresh) => fresh,
            };
        }
    }

    fn discard<'g>(&'g self, mut entry: Entry<'g>) -> bool {
        entry.remove()
    }

    fn clear(&self) {
        let old = Engine::clear(self, |()| ());
        if std::mem::needs_drop::<V>() {
            old.unlink_all(&|_| ());
        }
        drop(old);
        Engine::reclaim(self, false);
    }
}
