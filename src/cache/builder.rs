//! Setting a cache up.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use super::Cache;
use super::core::Core;
use super::operation::{Contents, Features};
use crate::engine::{Config, Engine};
use crate::events::{Event, Listener};
use crate::expiry::{Clock, Expiry, Lifetime, Time, nanos};
use crate::hasher::DefaultState;
use crate::pacer::Pacing;
use crate::policy::name::{self, Policy};
use crate::policy::{EvictionOrder, Evictor, MakeOrder, Queueing, Service};
use crate::sync::{AtomicUsize, unpoisoned};
use crate::weight::{Budget, Weigher};

/// Starts the policy thread. It is picked where the bounds that a thread needs are known to hold.
type StartService<K, V, S> = fn(&Arc<Core<K, V, S>>, Arc<Service>) -> io::Result<Box<dyn Send>>;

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
    weigher: Option<Weigher<K, V>>,
    listener: Option<Listener<K, V>>,
    start_service: Option<StartService<K, V, S>>,
    settings: Settings,
}

/// The settings that do not depend on the cache's types.
struct Settings {
    capacity: usize,
    max_weight: Option<u64>,
    expiry: Expiry,
    clock: Option<Box<dyn Clock>>,
    statistics: bool,
    drop_promptly: bool,
    policy: Option<Policy>,
    custom_policy: Option<Box<MakeOrder>>,
    pending_limit: Option<usize>,
    service: Option<Arc<Service>>,
    /// Set with the first setting that concerns policies, so that other programs link only the default.
    choose_policy: fn(&mut Self) -> Result<Box<dyn Evictor>, SettingsError>,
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
            weigher: None,
            listener: None,
            start_service: None,
            settings: Settings::new(),
        }
    }

    fn with(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.settings);
        self
    }

    fn with_policy(self, change: impl FnOnce(&mut Settings)) -> Self {
        self.with(|it| it.choose_policy = Settings::chosen_policy).with(change)
    }

    /// The most entries that the cache holds.
    pub fn capacity(self, capacity: usize) -> Self {
        self.with(|it| it.capacity = capacity)
    }

    /// Which entry leaves when the cache is full. The default is [`Policy::Generational`].
    ///
    /// ```
    /// use gentab::{Cache, Policy};
    ///
    /// let cache = Cache::builder().capacity(2).policy(Policy::Lru).build();
    /// cache.insert('a', 1);
    /// cache.insert('b', 2);
    /// cache.get(&'a');
    /// cache.insert('c', 3);
    /// assert!(!cache.contains_key(&'b'));
    /// ```
    pub fn policy(self, policy: Policy) -> Self {
        self.with_policy(|it| it.policy = Some(policy))
    }

    /// An ordered policy of your own, in place of a [`policy`](Self::policy). `make` gives an empty
    /// order when the cache first needs one, and again after each `clear`.
    ///
    /// If the order panics, the panic hook reports that, the call goes on, and LRU takes the order's
    /// place until the next `clear`.
    pub fn custom_policy<O: EvictionOrder + 'static>(
        self,
        make: impl Fn() -> O + Send + Sync + 'static,
    ) -> Self {
        self.with_policy(|it| it.custom_policy = Some(Box::new(move || Box::new(make()))))
    }

    /// How many writes an ordered policy may have yet to hear of. A caller that finds the queue full
    /// **waits** until it drains. The default is an eighth of the capacity, from 16 to 1,024, and
    /// 16 with [`drop_promptly`](Self::drop_promptly).
    ///
    /// The cache can be over its limits by this many writes, and one for each writer in flight. Each
    /// thread may also have this many reads pending, up to 1,024. A limit above 65,536 counts as that.
    pub fn pending_limit(self, pending_limit: usize) -> Self {
        self.with_policy(|it| it.pending_limit = Some(pending_limit))
    }

    /// Gives an ordered policy a thread of its own, which ends with the cache. Without it, callers
    /// take turns at keeping the order and evicting.
    ///
    /// Evictions then come a moment after the insert that needs them, and listeners hear them on that
    /// thread. [`Cache::maintain`] catches up at once.
    pub fn policy_thread(self) -> Self
    where
        K: Hash + Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
        S: BuildHasher + Send + Sync + 'static,
    {
        let start: StartService<K, V, S> = |core, service| {
            let core = Arc::clone(core);
            service.start(Box::new(move || core.catch_up(false)))
        };
        Self { start_service: Some(start), ..self }
            .with_policy(|it| it.service = Some(Arc::default()))
    }

    /// The most weight that the cache holds, as one budget for all entries. It needs a
    /// [`weigher`](Self::weigher), and may stand beside a capacity.
    ///
    /// An entry that outweighs the whole budget is refused. It evicts nothing, but the old value of its
    /// key is removed, and the call returns as if it had been stored and evicted at once.
    pub fn max_weight(self, max_weight: u64) -> Self {
        self.with(|it| it.max_weight = Some(max_weight))
    }

    /// Weighs an entry when it is written. The entry keeps that weight.
    pub fn weigher(self, weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        Self { weigher: Some(Box::new(weigher)), ..self }
    }

    /// Entries expire this long after their insert, unless they have an [`Expiry`] of their own.
    pub fn time_to_live(self, time_to_live: Duration) -> Self {
        self.with(|it| it.expiry.live = nanos(time_to_live))
    }

    /// Entries expire when unused for this long, unless they have an [`Expiry`] of their own. Under the
    /// system's clock the deadline may come up to 1/256 of this early, so that most uses write nothing.
    pub fn time_to_idle(self, time_to_idle: Duration) -> Self {
        self.with(|it| it.expiry.idle = nanos(time_to_idle))
    }

    /// Where expiry gets the time, such as a [`ManualClock`](crate::ManualClock).
    pub fn clock(self, clock: impl Clock) -> Self {
        self.with(|it| it.clock = Some(Box::new(clock)))
    }

    /// Hears each change after it has happened, on the thread that made it.
    ///
    /// It may call the cache, through a `Weak` as here. If it panics, the panic hook reports that and
    /// the call goes on. The cache frees no keys meanwhile, so hand slow work to another thread. Events from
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
        self.with(|it| it.statistics = statistics)
    }

    /// Drops each value before the call that removes, replaces, evicts or expires it returns. This is
    /// for values such as files, locks and connections; see [`Table::drop_promptly`].
    ///
    /// [`Table::drop_promptly`]: crate::Table::drop_promptly
    ///
    /// ```
    /// use std::sync::Arc;
    ///
    /// let cache = gentab::Cache::builder().capacity(1).drop_promptly().build();
    /// let connection = Arc::new(());
    /// cache.insert("primary", Arc::clone(&connection));
    /// cache.insert("replica", Arc::new(()));
    /// assert_eq!(Arc::strong_count(&connection), 1);
    /// ```
    pub fn drop_promptly(self) -> Self {
        self.with(|it| it.drop_promptly = true)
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
    /// If the settings contradict each other, or the policy thread cannot be started.
    pub fn try_build(self) -> Result<Cache<K, V, S>, SettingsError> {
        let Self { hasher, weigher, listener, start_service, settings } = self;
        let (service, prompt) = (settings.service.clone(), settings.drop_promptly);
        let (features, contents, config) = settings.assemble(weigher.is_some())?;
        let pacer = Pacing::boxed(prompt, features.budget.as_ref().map(|it| Arc::clone(&it.0)));
        let core = Arc::new(Core {
            engine: Engine::new(hasher, contents, config, pacer),
            routine: features.has_routine(),
            plain: features.is_plain() && listener.is_none(),
            features,
            weigher,
            listener,
            flights: Default::default(),
            threads: Default::default(),
        });
        if let Some((start, service)) = start_service.zip(service) {
            let thread =
                start(&core, service).map_err(|error| SettingsError::NoThread(error.kind()))?;
            unpoisoned(core.threads.lock()).push(thread);
        }
        Ok(Cache { core })
    }
}

impl Settings {
    fn new() -> Self {
        Self {
            capacity: usize::MAX,
            max_weight: None,
            expiry: Expiry::NEVER,
            clock: None,
            statistics: false,
            drop_promptly: false,
            policy: None,
            custom_policy: None,
            pending_limit: None,
            service: None,
            choose_policy: |_| Ok(name::default_evictor()),
        }
    }

    fn assemble(mut self, weighed: bool) -> Result<(Features, Contents, Config), SettingsError> {
        if self.max_weight.is_some() && !weighed {
            return Err(SettingsError::NoWeigher);
        }
        let policy = (self.choose_policy)(&mut self)?;
        let features = Features {
            capacity: AtomicUsize::new(self.capacity),
            policy: policy.traits(),
            budget: weighed.then(|| Budget::new(self.max_weight.unwrap_or(u64::MAX))),
            expiry: self.expiry,
            time: Time(self.clock),
            counters: self.statistics.then(Box::default),
        };
        let common = usize::from(weighed) + usize::from(features.policy.has_note);
        let notes = Lifetime::NOTES.map(|notes| common + notes);
        Ok((features, Contents::new(policy, 0), Config { expected: 0, notes, weighed }))
    }

    fn chosen_policy(&mut self) -> Result<Box<dyn Evictor>, SettingsError> {
        // Values that are scarce enough to drop promptly must not wait in a long queue either.
        let longest = if self.drop_promptly { 16 } else { 1024 };
        let queueing = Queueing {
            limit: self.pending_limit.unwrap_or((self.capacity / 8).clamp(16, longest)),
            service: self.service.clone(),
        };
        let queued = self.pending_limit.is_some() || self.service.is_some();
        match (self.custom_policy.take(), self.policy.unwrap_or_default()) {
            (Some(_), policy) if self.policy.is_some() => Err(SettingsError::TwoPolicies(policy)),
            (None, policy) if queued && !policy.is_ordered() => {
                Err(SettingsError::NotOrdered(policy))
            }
            _ if queueing.limit == 0 => Err(SettingsError::ZeroPendingLimit),
            (Some(make_order), _) => Ok(queueing.evictor(make_order)),
            (None, policy) => Ok(policy.evictor(queueing)),
        }
    }
}

impl<K, V, S> fmt::Debug for CacheBuilder<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder")
            .field("capacity", &self.settings.capacity)
            .field("max_weight", &self.settings.max_weight)
            .field("policy", &self.settings.policy)
            .field("expiry", &self.settings.expiry)
            .field("statistics", &self.settings.statistics)
            .field("drop_promptly", &self.settings.drop_promptly)
            .finish_non_exhaustive()
    }
}

/// Settings that do not go together.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SettingsError {
    /// A maximum weight was set on a cache with no weigher.
    NoWeigher,
    /// A custom policy was set beside this built-in one.
    TwoPolicies(Policy),
    /// A pending limit or a policy thread was set for this policy, which is not ordered.
    NotOrdered(Policy),
    /// The pending limit is zero.
    ZeroPendingLimit,
    /// The system would not start the policy thread, for this reason.
    NoThread(io::ErrorKind),
}

impl fmt::Display for SettingsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoWeigher => f.write_str(
                "`max_weight` needs a `weigher`; to limit the number of entries, set `capacity`",
            ),
            Self::TwoPolicies(policy) => {
                write!(f, "both `custom_policy` and the policy `{policy}` are set; keep one")
            }
            Self::NotOrdered(policy) => write!(
                f,
                "`pending_limit` and `policy_thread` need an ordered policy such as `lru`; \
                 `{policy}` has no queue"
            ),
            Self::ZeroPendingLimit => f.write_str("`pending_limit` must be at least 1"),
            Self::NoThread(kind) => write!(f, "cannot start the policy thread: {kind}"),
        }
    }
}

impl std::error::Error for SettingsError {}
