//! Walks in hash order. Their only state is a hash, which no write or resize can invalidate.

use std::collections::VecDeque;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::iter::FusedIterator;

use crate::store::{EntryOf, Store, Usage, ViewOf};
use crate::{Cache, DefaultState, Lookup, Table};

/// The next few entries from the hash `from` on, in order, and the hash at which to go on.
fn run<T: Store>(
    view: ViewOf<'_, T>,
    from: u64,
    lines: usize,
) -> (Vec<(u64, EntryOf<'_, T>)>, Option<u64>) {
    let mut entries = Vec::with_capacity(lines * 8);
    let next = view.scan(from, lines, |entry| {
        entry.prefetch();
        entries.push((0, entry));
    });
    entries.iter_mut().for_each(|(hash, entry)| *hash = entry.hash());
    // Stable, so keys of one hash stay in the order of their insertion.
    entries.sort_by_key(|&(hash, _)| hash);
    (entries, next)
}

/// The first key, or the one after `after`.
pub(crate) fn step<T, Q>(store: &T, after: Option<&Q>) -> Option<T::Key>
where
    T: Store<Key: Clone>,
    Q: Hash + ?Sized,
    T::Key: Lookup<Q>,
{
    let start = after.map_or(0, |key| store.engine().hash(key));
    let call = store.engine().enter();
    let mut from = start;
    loop {
        let view = call.view();
        let (entries, next) = run::<T>(view, view.seek(from)?, 1);
        let is_after = |(hash, entry): &(u64, EntryOf<'_, T>)| {
            *hash == start && after.is_some_and(|key| entry.key().is_found_by(key))
        };
        let passed = entries.iter().rposition(is_after).map_or(0, |at| at + 1);
        let live = |&(_, entry): &_| store.live(entry, Usage::Untouched);
        if let Some(entry) = entries[passed..].iter().find_map(live) {
            return Some(entry.key().clone());
        }
        from = next?;
    }
}

/// Where a [`select`](Table::select) left off. It holds no pin and borrows nothing, so it may be
/// kept for any time. It means something only to the table or cache that made it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Continuation {
    hash: u64,
    /// How many keys of exactly that hash have been passed.
    passed: usize,
}

impl Continuation {
    pub(crate) const START: Self = Self { hash: 0, passed: 0 };
}

pub(crate) fn select<T: Store, R>(
    store: &T,
    start: Continuation,
    limit: usize,
    mut pick: impl FnMut(&T::Key, &T::Value) -> Option<R>,
) -> (Vec<R>, Option<Continuation>) {
    let (mut page, mut at, mut from) = (Vec::new(), Continuation::START, Some(start.hash));
    while let Some(hash) = from {
        let call = store.engine().enter();
        let (entries, next) = run::<T>(call.view(), hash, (limit - page.len()).clamp(1, 16));
        for (hash, entry) in entries {
            if hash != at.hash {
                at = Continuation { hash, passed: 0 };
            }
            if hash != start.hash || at.passed >= start.passed {
                // A removed entry shifts the others of its hash, so it is not counted as passed.
                let Some((entry, value)) = store.hold(entry, Usage::Untouched) else { continue };
                if page.len() == limit {
                    return (page, Some(at));
                }
                page.extend(pick(entry.key(), &value));
            }
            at.passed += 1;
        }
        from = next;
    }
    (page, None)
}

/// Lists hashes ahead, but reads each entry only when its turn comes.
struct Cursor<R> {
    /// In descending order.
    hashes: Vec<u64>,
    from: Option<u64>,
    /// More than one only where keys share a hash.
    ready: VecDeque<R>,
}

impl<R> Cursor<R> {
    fn next<T: Store>(&mut self, store: &T, copy: impl Fn(&T::Key, &T::Value) -> R) -> Option<R> {
        while self.ready.is_empty() {
            let call = store.engine().enter();
            if let Some(hash) = self.hashes.pop() {
                call.view().find(hash, |&entry| {
                    if store.engine().hash(entry.key()) == hash {
                        let live = store.hold(entry, Usage::Untouched);
                        self.ready.extend(live.map(|(entry, value)| copy(entry.key(), &value)));
                    }
                    false
                });
            } else {
                let (entries, next) = run::<T>(call.view(), self.from?, 8);
                self.hashes.extend(entries.iter().rev().map(|&(hash, _)| hash));
                self.hashes.dedup();
                self.from = next;
            }
        }
        self.ready.pop_front()
    }
}

pub(crate) enum Source<'a, K, V, S> {
    Table(&'a Table<K, V, S>),
    Cache(&'a Cache<K, V, S>),
}

macro_rules! iterator {
    ($(#[$doc:meta])* $name:ident<$($copied:ident),*> of $item:ty, $copy:expr) => {
        $(#[$doc])*
        #[must_use = "iterators are lazy"]
        pub struct $name<'a, K, V, S = DefaultState> {
            source: Source<'a, K, V, S>,
            cursor: Cursor<$item>,
        }

        impl<'a, K, V, S> $name<'a, K, V, S> {
            pub(crate) fn new(source: Source<'a, K, V, S>) -> Self {
                let cursor = Cursor { hashes: Vec::new(), from: Some(0), ready: VecDeque::new() };
                Self { source, cursor }
            }
        }

        impl<K: Hash + Eq, V, S: BuildHasher> Iterator for $name<'_, K, V, S>
        where
            $($copied: Clone),*
        {
            type Item = $item;

            fn next(&mut self) -> Option<$item> {
                match self.source {
                    Source::Table(table) => self.cursor.next(table.store(), $copy),
                    Source::Cache(cache) => self.cursor.next(cache.store(), $copy),
                }
            }
        }

        impl<K, V, S> FusedIterator for $name<'_, K, V, S> where Self: Iterator {}

        impl<K, V, S> fmt::Debug for $name<'_, K, V, S> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    };
}

iterator! {
    /// Copies of the keys and values of a table or cache; see [`Table::iter`].
    Iter<K, V> of (K, V), |key, value| (key.clone(), value.clone())
}

iterator! {
    /// Copies of the keys of a table or cache; see [`Table::keys`].
    Keys<K> of K, |key, _| key.clone()
}

/// The keys and values of a consumed table or cache, in no particular order.
#[derive(Debug)]
pub struct IntoIter<K, V>(pub(crate) std::vec::IntoIter<(K, V)>);

impl<K, V> Iterator for IntoIter<K, V> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        self.0.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl<K, V> ExactSizeIterator for IntoIter<K, V> {}
impl<K, V> FusedIterator for IntoIter<K, V> {}
