//! The loading cache for threads.

use std::hash::{BuildHasher, Hash};
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{fmt, thread};

use super::LoadError;
use super::job::{Answers, Job, Reloading, arrange};
use super::shared::{Front, Shared};
use super::workers::Workers;
use crate::cache::{Cache, CacheBuilder, SettingsError, built};
use crate::hasher::DefaultState;
use crate::key::Lookup;
use crate::loading::block_on;

type Load<K, V, E> = Arc<dyn Fn(&[K]) -> Result<Vec<Option<V>>, E> + Send + Sync>;

/// How a [`LoadingCache`] gets a value from its source.
#[must_use = "a loader does nothing until a cache is built with it"]
pub struct Loader<K, V, E> {
    one: Load<K, V, E>,
    many: Option<Load<K, V, E>>,
    workers: Workers,
}

impl<K: Hash + Eq, V: Clone, E> Loader<K, V, E> {
    /// A loader that calls `load` for each key. `Ok(None)` says that the source has no such key.
    pub fn new(load: impl Fn(&K) -> Result<Option<V>, E> + Send + Sync + 'static) -> Self {
        let one = Arc::new(move |keys: &[K]| keys.iter().map(&load).collect());
        Self { one, many: None, workers: Workers::new(16) }
    }

    /// Has [`get_many`](LoadingCache::get_many) make one call of `load` for all keys that are missing.
    ///
    /// It returns the pairs that it finds, in any order. A key that it leaves out is absent, and a pair
    /// that was not asked for is ignored.
    pub fn with_bulk<I: IntoIterator<Item = (K, V)>>(
        self,
        load: impl Fn(&[K]) -> Result<I, E> + Send + Sync + 'static,
    ) -> Self {
        Self { many: Some(Arc::new(move |keys| Ok(arrange(keys, load(keys)?)))), ..self }
    }

    /// How many [reloads](CacheBuilder::refresh_after) may run at once: 16 without this, and at least one.
    /// Each has a thread, which ends when no reload is waiting.
    pub fn refresh_threads(self, most: usize) -> Self {
        Self { workers: Workers::new(most), ..self }
    }
}

impl<K, V, E> fmt::Debug for Loader<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Loader").field("bulk", &self.many.is_some()).finish_non_exhaustive()
    }
}

/// A [`Cache`] that loads what it lacks, and shields its source when that is slow or down.
///
/// All callers of a missing key share one load, and its value, its "absent" or its error. A write or a
/// removal wins over a load that began before it, and the next caller starts anew at once. The builder
/// adds [reloads](CacheBuilder::refresh_after), a [timeout](CacheBuilder::load_timeout), a
/// [back-off](CacheBuilder::failure_backoff) and a [memory for absent
/// keys](CacheBuilder::absent_time_to_live).
///
/// It dereferences to its `Cache`, for every other call.
///
/// ```
/// use std::time::Duration;
/// use gentab::{Cache, LoadError, Loader};
///
/// let ports = Cache::builder()
///     .capacity(1000)
///     .failure_backoff(Duration::from_secs(1))
///     .build_loading(Loader::new(|name: &String| match name.as_str() {
///         "http" => Ok(Some(80)),
///         "" => Err("no name"),
///         _ => Ok(None),
///     }));
/// assert_eq!(ports.get("http"), Ok(Some(80)));
/// assert_eq!(ports.get_many(["gopher", "http"]), Ok(vec![None, Some(80)]));
/// assert_eq!(ports.get(""), Err(LoadError::Source("no name".into())));
/// assert!(ports.remove("http"));
/// ```
pub struct LoadingCache<K, V, E, S = DefaultState> {
    shared: Arc<Shared<K, V, E, S>>,
    loader: Loader<K, V, E>,
}

impl<K, V, S> CacheBuilder<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// A [`LoadingCache`] with these settings.
    ///
    /// # Panics
    /// If they contradict each other. [`try_build_loading`](Self::try_build_loading) returns the error.
    #[track_caller]
    pub fn build_loading<E: Send + Sync + 'static>(
        self,
        loader: Loader<K, V, E>,
    ) -> LoadingCache<K, V, E, S> {
        built(self.try_build_loading(loader))
    }

    /// A [`LoadingCache`], for settings that come from outside the program.
    ///
    /// # Errors
    /// As for [`try_build`](Self::try_build).
    pub fn try_build_loading<E: Send + Sync + 'static>(
        self,
        loader: Loader<K, V, E>,
    ) -> Result<LoadingCache<K, V, E, S>, SettingsError> {
        Ok(LoadingCache { shared: Shared::new(self)?, loader })
    }
}

impl<K, V, E, S> LoadingCache<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// The value of `key`, or `None` if the source has none. A hit is as lock-free as [`Cache::get`]. A
    /// miss runs the loader on this thread, or **waits** for the caller that does.
    ///
    /// # Errors
    /// If the load fails, or the last one did and its back-off lasts.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Result<Option<V>, LoadError<E>>
    where
        Q: Hash + ToOwned<Owned = K> + ?Sized,
        K: Lookup<Q>,
    {
        Shared::hit(self, key).map(Some).or_else(|hash| self.load(hash, key.to_owned()))
    }

    #[inline(never)]
    fn load(&self, hash: u64, key: K) -> Result<Option<V>, LoadError<E>> {
        block_on(Shared::load(self, hash, key))
    }

    /// [`get`](Self::get) for each of `keys`, in their order. Those that are missing, and that no other
    /// caller is loading, go to the [bulk loader](Loader::with_bulk) in one call, if there is one.
    ///
    /// # Errors
    /// The first error among the keys. The values that were loaded are stored all the same.
    #[doc(alias = "get_all")]
    pub fn get_many<'k, Q>(
        &self,
        keys: impl IntoIterator<Item = &'k Q>,
    ) -> Result<Vec<Option<V>>, LoadError<E>>
    where
        Q: Hash + ToOwned<Owned = K> + ?Sized + 'k,
        K: Lookup<Q>,
    {
        block_on(Shared::load_many(self, keys.into_iter().collect()))
    }
}

impl<K, V, E, S> Front<K, V, E, S> for LoadingCache<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    const BLOCKS: bool = true;

    #[inline]
    fn shared(&self) -> &Arc<Shared<K, V, E, S>> {
        &self.shared
    }

    fn has_bulk_loader(&self) -> bool {
        self.loader.many.is_some()
    }

    fn start(&self, job: Job<K, V, E, S>) {
        let load = self.loader.many.as_ref().filter(|_| job.bulk).unwrap_or(&self.loader.one);
        run(job, load, self.shared.timeout);
    }

    #[cold]
    fn reload(&self, reloading: Reloading<K, V, E, S>) {
        let (load, timeout) = (Arc::clone(&self.loader.one), self.shared.timeout);
        self.loader.workers.push(Box::new(move || {
            if let Some(job) = reloading.into_job() {
                run(job, &load, timeout);
            }
        }));
    }
}

fn run<K, V, E, S>(mut job: Job<K, V, E, S>, load: &Load<K, V, E>, timeout: Option<Duration>)
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher,
{
    let (keys, runner, load) = (job.begin(), job.runner, Arc::clone(load));
    let call = move || match catch_unwind(AssertUnwindSafe(|| runner.run(false, || load(&keys)))) {
        Ok(result) => result.map_err(LoadError::of_source),
        Err(_) => Err(LoadError::Panicked),
    };
    job.finish(match timeout {
        None => call(),
        Some(timeout) => within(timeout, call),
    });
}

/// Runs `call` on a thread of its own, which is left to itself once the time is up.
fn within<V: Send + 'static, E: Send + Sync + 'static>(
    timeout: Duration,
    call: impl FnOnce() -> Answers<V, E> + Send + 'static,
) -> Answers<V, E> {
    let (sender, receiver) = mpsc::sync_channel(1);
    let thread = thread::Builder::new().name("gentab-load".into());
    thread.spawn(move || sender.send(call())).map_err(|_| LoadError::Abandoned)?;
    receiver.recv_timeout(timeout).map_err(|error| match error {
        RecvTimeoutError::Timeout => LoadError::TimedOut,
        RecvTimeoutError::Disconnected => LoadError::Panicked,
    })?
}

/// For every call that loads nothing. `Cache::get(&cache, key)` is a read of what is present.
impl<K, V, E, S> Deref for LoadingCache<K, V, E, S> {
    type Target = Cache<K, V, S>;

    fn deref(&self) -> &Cache<K, V, S> {
        &self.shared.cache
    }
}

impl<K, V, E, S> fmt::Debug for LoadingCache<K, V, E, S>
where
    Cache<K, V, S>: fmt::Debug,
{
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.cache.fmt(f)
    }
}
