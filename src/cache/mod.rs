//! The bounded cache, and its own calls.

mod builder;
mod clock;
pub(crate) mod core;
mod events;
mod eviction;
pub(crate) mod expiry;
mod flight;
mod janitor;
mod load;
mod plain;
mod stats;
mod timers;
mod weight;

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

pub use self::builder::{CacheBuilder, SettingsError};
pub use self::clock::{Clock, ManualClock};
use self::core::{Contents, Core};
pub use self::events::{Cause, Event};
pub use self::expiry::{Expiry, Remaining};
pub use self::janitor::Janitor;
pub use self::stats::{Info, Stats};
use crate::store::Store;
use crate::{DefaultState, IntoIter, Lookup};

/// A lock-free cache with an exact capacity.
///
/// It has every call of [`Table`](crate::Table). [`Cache::builder`] adds expiry, weights, events,
/// statistics and other policies. Share it by reference or in an `Arc`.
///
/// # The generational rule
///
/// An entry is recent or stale, and inserting or reading it makes it recent. As soon as an insert or
/// a read leaves the cache full with no stale entry, one step of the generation counter makes all
/// the others stale. A new key in a full cache evicts a stale entry, the first that its scan meets.
///
/// ```
/// let cache = gentab::Cache::new(3);
/// for key in ['a', 'b', 'c'] {
///     cache.insert(key, ()); // the third fills the cache, so a and b become stale
/// }
/// cache.get(&'b');
/// cache.insert('d', ());
/// assert!(!cache.contains_key(&'a'));
/// assert_eq!(cache.len(), 3);
/// ```
///
/// The rule is exact on one thread. Where calls race, an entry that is used during a flip may end up
/// stale, a flip may be left to the next insert or come just before the last promotion, and the
/// cache may hold one entry too many for each writer in flight. At rest it is within its capacity,
/// and nothing is evicted while there is room.
pub struct Cache<K, V, S = DefaultState> {
    /// Shared only with background threads, which let go before `drop` returns.
    core: Arc<Core<K, V, S>>,
}

impl<K, V> Cache<K, V> {
    /// A generational cache of at most `capacity` entries. Memory follows the contents, not the
    /// capacity; with zero, nothing is stored.
    #[must_use]
    pub fn new(capacity: usize) -> Self {
        Self::with_hasher(capacity, DefaultState::default())
    }

    /// A builder for a cache with more settings. With no limit given, the cache is unbounded.
    pub fn builder() -> CacheBuilder<K, V> {
        CacheBuilder::default()
    }
}

impl<K, V, S> Cache<K, V, S> {
    /// [`Cache::new`] with another hasher. For untrusted keys see [`DefaultState`].
    pub fn with_hasher(capacity: usize, hasher: S) -> Self {
        CacheBuilder::with_hasher(hasher).capacity(capacity).build()
    }

    /// The most entries that the cache holds; `usize::MAX` if it has no such limit.
    pub fn capacity(&self) -> usize {
        self.core.engine.capacity()
    }

    /// The most weight that the cache holds; `u64::MAX` if it has no such limit.
    pub fn max_weight(&self) -> u64 {
        self.core.scale.as_ref().map_or(u64::MAX, |scale| scale.max())
    }

    /// The total weight of the entries. Without a weigher, each weighs one.
    pub fn weight(&self) -> u64 {
        let call = self.core.engine.enter();
        match self.core.scale {
            Some(_) => call.view().state().weight.get(),
            None => call.view().count_now() as u64,
        }
    }

    /// The statistics so far, if the cache was [built with them](CacheBuilder::statistics).
    pub fn stats(&self) -> Option<Stats> {
        let flips = self.core.engine.enter().view().generation();
        self.core.tally.as_ref().map(|tally| tally.sum(flips))
    }

    #[inline]
    pub(crate) fn store(&self) -> &Core<K, V, S> {
        &self.core
    }
}

shared_api!(Cache, PinnedCache, Core<K, V, S>, Contents, "Cache::new(100)");

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// A copy of the value of `key`. Unlike [`get`](Self::get), this is not a use.
    pub fn peek<Q: Hash + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Lookup<Q>,
        V: Clone,
    {
        self.core.look(key, V::clone)
    }

    /// Evicts the policy's next victim, and returns a copy of it.
    ///
    /// Under the generational rule that is the first stale entry in the order of
    /// [`first`](Self::first) and [`next`](Self::next), and `None` while every entry is recent.
    /// The other policies name a victim whenever there is an entry, except where they would refuse
    /// a newcomer. An ordered policy first waits for its pending accesses, so an unbounded `Fifo`
    /// cache is a queue with removal by key:
    ///
    /// ```
    /// use gentab::{Cache, Policy};
    ///
    /// let queue = Cache::builder().policy(Policy::Fifo).build();
    /// for job in [1, 2, 3] {
    ///     queue.insert(job, ());
    /// }
    /// queue.take(&2);
    /// assert_eq!(queue.evict(), Some((1, ())));
    /// assert_eq!(queue.evict(), Some((3, ())));
    /// assert_eq!(queue.evict(), None);
    /// ```
    #[doc(alias("pop", "pop_lru"))]
    pub fn evict(&self) -> Option<(K, V)>
    where
        K: Clone,
        V: Clone,
    {
        self.core.evict_next(|key, value| (key.clone(), value.clone()))
    }

    /// Changes the capacity, and evicts what no longer fits. `usize::MAX` lifts the limit.
    pub fn set_capacity(&self, capacity: usize) {
        self.core.engine.set_capacity(capacity);
        self.core.refit();
    }

    /// Changes the weight budget, and evicts what no longer fits. `u64::MAX` lifts the limit.
    ///
    /// # Errors
    /// If the cache was built without a [weigher](CacheBuilder::weigher).
    pub fn set_max_weight(&self, max_weight: u64) -> Result<(), SettingsError> {
        self.core.scale.as_ref().ok_or(SettingsError::NoWeigher)?.set_max(max_weight);
        self.core.limit_dead_weight();
        self.core.refit();
        Ok(())
    }

    /// The generation number, and how many entries are recent and stale. It walks the whole cache.
    ///
    /// The other policies have no generations. There an entry is recent from a use until, at the
    /// latest, about half as many new keys have arrived as the cache holds.
    ///
    /// ```
    /// let cache = gentab::Cache::new(2);
    /// cache.insert(1, ());
    /// cache.insert(2, ());
    /// let info = cache.info();
    /// assert_eq!((info.generation, info.recent, info.stale), (1, 1, 1));
    /// ```
    pub fn info(&self) -> Info {
        let generation = self.core.engine.enter().view().generation();
        let mut info = Info { generation, recent: 0, stale: 0 };
        self.core.for_each(|entry, _| match self.core.is_recent(entry) {
            true => info.recent += 1,
            false => info.stale += 1,
        });
        info
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> PinnedCache<'_, K, V, S> {
    /// The value of `key`. Unlike [`get`](Self::get), this is not a use.
    #[inline]
    pub fn peek<Q: Hash + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Lookup<Q>,
    {
        let hash = self.store.engine.hash(key);
        self.store.peek(self.pin.view(), hash, key).map(|entry| entry.value())
    }
}

impl<K, V, S> Drop for Cache<K, V, S> {
    fn drop(&mut self) {
        self.core.posts.leave();
        if let Some(service) = self.core.rule.service() {
            service.stop();
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> IntoIterator for Cache<K, V, S> {
    type Item = (K, V);
    type IntoIter = IntoIter<K, V>;

    /// Moves the entries out, after purging the expired ones.
    ///
    /// # Panics
    /// If called from this cache's listener on a background thread, which is still using it.
    fn into_iter(self) -> IntoIter<K, V> {
        self.maintain();
        let core = Arc::clone(&self.core);
        drop(self);
        let core = Arc::into_inner(core).expect("a cache cannot be consumed by its own listener");
        IntoIter(core.engine.into_pairs().into_iter())
    }
}
