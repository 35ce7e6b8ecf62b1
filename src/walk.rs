//! Walks in hash order. Their only state is a hash, which no write or resize can invalidate.

use std::hash::Hash;

use crate::engine::{Call, Entry, prefetch_at};
use crate::key::Lookup;
use crate::store::{Store, Usage};

/// The next few entries from the hash `from` on, in order, and the hash at which to go on.
fn run<'g>(call: &'g Call<'g>, from: u64, lines: usize) -> (Vec<(u64, Entry<'g>)>, Option<u64>) {
    let mut entries = Vec::with_capacity(lines * 8);
    let next = call.scan(from, lines, |entry| {
        prefetch_at(entry.address(), false);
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
    let engine = store.engine();
    let start = after.map_or(0, |key| engine.hash(key));
    let mut from = start;
    loop {
        let call = engine.enter();
        let (entries, next) = run(&call, call.seek(from)?, 1);
        let is_after = |(hash, entry): &(u64, Entry<'_>)| {
            *hash == start && after.is_some_and(|key| engine.key(entry).is_found_by(key))
        };
        let passed = entries.iter().rposition(is_after).map_or(0, |at| at + 1);
        let live = entries[passed..].iter().find_map(|it| store.live(it.1, Usage::Untouched));
        if let Some(entry) = live {
            return Some(engine.key(&entry).clone());
        }
        from = next?;
    }
}

/// Where a [`select`](crate::Table::select) left off. It holds no pin and borrows nothing, so it may
/// be kept for any time. It means something only to the table or cache that made it.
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
        let Some(hash) = call.seek(hash) else { break };
        let (entries, next) = run(&call, hash, (limit - page.len()).clamp(1, 16));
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
                page.extend(pick(store.engine().key(&entry), &value));
            }
            at.passed += 1;
        }
        from = next;
    }
    (page, None)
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
impl<K, V> std::iter::FusedIterator for IntoIter<K, V> {}
