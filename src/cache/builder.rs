//! Setting a cache up.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::Cache;
use super::clock::{Clock, nanos};
use super::core::Core;
use super::events::{Event, Listener};
use super::expiry::{Expiry, Lifetime};
use super::weight::{Scale, Weigher};
use crate::DefaultState;
use crate::engine::{Config, Engine};

/// The settings of a [`Cache`], from [`Cache::builder`]. What is not asked for costs nothing.
///
/// ```
/// use std::time::Duration;
///
/// let cache = gentab::Cache::builder()
///     .max_weight(64 << 20)
///     .weigher(|key: &String, value: &Vec<u8>| (key.len() + value.len()) as u64)
///     .time_to_live(Duration::from_secs(300))
///     .build();
/// cache.insert("logo".into(), vec![0; 1000]);
/// assert_eq!(cache.weight(), 1004);
/// ```
#[must_use = "a builder does nothing until `build` is called"]
pub struct CacheBuilder<K, V, S = DefaultState> {
    hasher: S,
    capacity: usize,
    max_weight: Option<u64>,
    weigher: Option<Weigher<K, V>>,
    expiry: Expiry,
    clock: Option<Box<dyn Clock>>,
    listener: Option<Listener<K, V>>,
    statistics: bool,
}

impl<K, V, S: Default> Default for CacheBuilder<K, V, S> {
    fn default() -> Self {
        Self::with_hasher(S::default())
    }
}

impl<K, V, S> CacheBuilder<K, V, S> {
    /// [`Cache::builder`] with another hasher. For untrusted keys see [`DefaultState`].
    pub fn with_hasher(hasher: S) -> Self {
        Self {
            hasher,
            capacity: usize::MAX,
            max_weight: None,
            weigher: None,
            expiry: Expiry::NEVER,
            clock: None,
            listener: None,
            statistics: false,
        }
    }

    /// The most entries that the cache holds.
    pub fn capacity(self, capacity: usize) -> Self {
        Self { capacity, ..self }
    }

    /// The most weight that the cache holds, as one budget for all entries. It needs a
    /// [`weigher`](Self::weigher), and may stand beside a capacity.
    ///
    /// An entry that outweighs the whole budget is refused. It evicts nothing, but the old value of its
    /// key is removed, and the call returns as if it had been stored and evicted at once.
    pub fn max_weight(self, max_weight: u64) -> Self {
        Self { max_weight: Some(max_weight), ..self }
    }

    /// Weighs an entry when it is written. The entry keeps that weight.
    pub fn weigher(self, weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        Self { weigher: Some(Box::new(weigher)), ..self }
    }

    /// Entries expire this long after their insert, unless they have an [`Expiry`] of their own.
    pub fn time_to_live(self, time_to_live: Duration) -> Self {
        Self { expiry: Expiry { live: nanos(time_to_live), ..self.expiry }, ..self }
    }

    /// Entries expire when unused for this long, unless they have an [`Expiry`] of their own. Each
    /// use then writes to the entry.
    pub fn time_to_idle(self, time_to_idle: Duration) -> Self {
        Self { expiry: self.expiry.or_idle(time_to_idle), ..self }
    }

    /// Where expiry gets the time, such as a [`ManualClock`](super::ManualClock).
    pub fn clock(self, clock: impl Clock) -> Self {
        Self { clock: Some(Box::new(clock)), ..self }
    }

    /// Hears each change after it has happened, on the thread that made it.
    ///
    /// It may call the cache, through a `Weak` as here. If it panics, the panic hook reports that and
    /// the call goes on. The thread is pinned meanwhile, so hand slow work to another. Events from
    /// different threads may arrive in any order.
    ///
    /// ```
    /// use std::sync::{Arc, Weak};
    /// use gentab::{Cache, Cause, Event};
    ///
    /// // Removing a page removes its summary too.
    /// let cache = Arc::new_cyclic(|cache: &Weak<Cache<String, u32>>| {
    ///     let cache = cache.clone();
    ///     Cache::builder()
    ///         .listener(move |event| {
    ///             if let (Event::Removed { key, cause: Cause::Explicit, .. }, Some(cache)) =
    ///                 (event, cache.upgrade())
    ///             {
    ///                 cache.remove(&format!("{key}/summary"));
    ///             }
    ///         })
    ///         .build()
    /// });
    /// cache.insert("home".into(), 1);
    /// cache.insert("home/summary".into(), 2);
    /// cache.remove("home");
    /// assert!(cache.is_empty());
    /// ```
    #[doc(alias = "eviction_listener")]
    pub fn listener(self, listener: impl Fn(Event<'_, K, V>) + Send + Sync + 'static) -> Self {
        Self { listener: Some(Listener(Box::new(listener))), ..self }
    }

    /// Whether to count what [`Cache::stats`] returns. Each thread counts on its own.
    pub fn statistics(self, statistics: bool) -> Self {
        Self { statistics, ..self }
    }

    /// The cache.
    ///
    /// # Panics
    /// If the settings contradict each other. [`try_build`](Self::try_build) returns the error.
    #[track_caller]
    pub fn build(self) -> Cache<K, V, S> {
        match self.try_build() {
            Ok(cache) => cache,
            Err(error) => panic!("cannot build the cache: {error}"),
        }
    }

    /// The cache, for settings that come from outside the program.
    ///
    /// # Errors
    /// If the settings contradict each other.
    pub fn try_build(self) -> Result<Cache<K, V, S>, SettingsError> {
        if self.max_weight.is_some() && self.weigher.is_none() {
            return Err(SettingsError::NoWeigher);
        }
        let notes = usize::from(self.weigher.is_some());
        let config = Config { expected: 0, notes: [notes, notes + Lifetime::NOTES] };
        let engine = Engine::new(self.hasher, config);
        engine.set_capacity(self.capacity);
        let max_weight = self.max_weight.unwrap_or(u64::MAX);
        let core = Core {
            engine,
            watched: self.statistics,
            plain: !self.statistics
                && self.weigher.is_none()
                && self.listener.is_none()
                && self.expiry == Expiry::NEVER,
            expiry: self.expiry,
            clock: self.clock,
            scale: self.weigher.map(|weigher| Scale::new(weigher, max_weight)),
            listener: self.listener,
            tally: self.statistics.then(Box::default),
            flights: Default::default(),
            posts: Default::default(),
        };
        Ok(Cache { core: Arc::new(core) })
    }
}

impl<K, V, S> fmt::Debug for CacheBuilder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder")
            .field("capacity", &self.capacity)
            .field("max_weight", &self.max_weight)
            .field("expiry", &self.expiry)
            .field("statistics", &self.statistics)
            .finish_non_exhaustive()
    }
}

/// Settings that do not go together.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SettingsError {
    /// A maximum weight was set on a cache with no weigher.
    NoWeigher,
}

impl fmt::Display for SettingsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoWeigher => {
                "`max_weight` needs a `weigher`; to limit the number of entries, set `capacity`"
            }
        })
    }
}

impl std::error::Error for SettingsError {}
