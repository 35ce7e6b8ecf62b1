//! The loading cache for tasks.

use std::fmt;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use super::LoadError;
use super::job::{Job, Reloading, arrange};
use super::shared::{Front, Shared};
use crate::cache::{Cache, CacheBuilder, SettingsError, built};
use crate::hasher::DefaultState;
use crate::key::Lookup;

type Boxed<T> = Pin<Box<dyn Future<Output = T> + Send>>;
type Load<K, V, E> = Arc<dyn Fn(Vec<K>) -> Boxed<Result<Vec<Option<V>>, E>> + Send + Sync>;
type Sleep = Arc<dyn Fn(Duration) -> Boxed<()> + Send + Sync>;

/// A load, for the spawn function of an [`AsyncLoader`] to run to its end.
pub type LoadTask = Pin<Box<dyn Future<Output = ()> + Send>>;

/// How an [`AsyncLoadingCache`] gets a value from its source, and on which runtime.
#[must_use = "a loader does nothing until a cache is built with it"]
pub struct AsyncLoader<K, V, E> {
    one: Load<K, V, E>,
    many: Option<Load<K, V, E>>,
    spawn: Box<dyn Fn(LoadTask) + Send + Sync>,
    sleep: Option<Sleep>,
}

impl<K: Hash + Eq + Clone + Send + 'static, V: Clone, E> AsyncLoader<K, V, E> {
    /// A loader that calls `load` for each key, in a task that it gives to `spawn`. `Ok(None)` says that
    /// the source has no such key.
    pub fn new<F: Future<Output = Result<Option<V>, E>> + Send + 'static>(
        spawn: impl Fn(LoadTask) + Send + Sync + 'static,
        load: impl Fn(K) -> F + Send + Sync + 'static,
    ) -> Self {
        let one: Load<K, V, E> = Arc::new(move |mut keys| {
            let value = load(keys.pop().expect("a job has a key"));
            Box::pin(async { value.await.map(|value| vec![value]) })
        });
        Self { one, many: None, spawn: Box::new(spawn), sleep: None }
    }

    /// [`new`](Self::new) with tokio's `spawn` and timer. Each load runs on the runtime of the caller
    /// that starts it, and that caller panics outside one. Needs the `tokio` feature.
    #[cfg(feature = "tokio")]
    pub fn tokio<F: Future<Output = Result<Option<V>, E>> + Send + 'static>(
        load: impl Fn(K) -> F + Send + Sync + 'static,
    ) -> Self {
        Self::new(|task| drop(tokio::spawn(task)), load).with_timer(tokio::time::sleep)
    }

    /// Has [`get_many`](AsyncLoadingCache::get_many) make one call of `load` for all keys that are missing.
    ///
    /// It returns the pairs that it finds, in any order. A key that it leaves out is absent, and a pair
    /// that was not asked for is ignored.
    pub fn with_bulk<F, I>(self, load: impl Fn(Vec<K>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<I, E>> + Send + 'static,
        I: IntoIterator<Item = (K, V)>,
    {
        let many: Load<K, V, E> = Arc::new(move |keys| {
            let found = load(keys.clone());
            Box::pin(async move { found.await.map(|found| arrange(&keys, found)) })
        });
        Self { many: Some(many), ..self }
    }

    /// The runtime's way to sleep, which a [`load_timeout`](CacheBuilder::load_timeout) needs.
    pub fn with_timer<F: Future + Send + 'static>(
        self,
        sleep: impl Fn(Duration) -> F + Send + Sync + 'static,
    ) -> Self {
        let sleep: Sleep = Arc::new(move |duration| {
            let timer = sleep(duration);
            Box::pin(async { drop(timer.await) })
        });
        Self { sleep: Some(sleep), ..self }
    }
}

impl<K, V, E> fmt::Debug for AsyncLoader<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncLoader").field("bulk", &self.many.is_some()).finish_non_exhaustive()
    }
}

/// A [`LoadingCache`](crate::LoadingCache) for async code, on any runtime.
///
/// Each load is a task of its own. It goes on, and its value is stored, if its callers time out or are
/// dropped, and a caller that is no longer polled holds up nobody.
///
/// It dereferences to its [`Cache`], for every other call.
///
/// ```
/// use std::time::Duration;
/// use gentab::{AsyncLoader, Cache};
///
/// # tokio::runtime::Runtime::new().unwrap().block_on(async {
/// let spawn = |task| drop(tokio::spawn(task));
/// let loader = AsyncLoader::new(spawn, |text: String| async move { text.parse::<u16>().map(Some) });
/// let numbers = Cache::builder()
///     .capacity(1000)
///     .load_timeout(Duration::from_secs(60))
///     .build_async_loading(loader.with_timer(tokio::time::sleep));
/// assert_eq!(numbers.get("80").await, Ok(Some(80)));
/// assert!(numbers.get("eighty").await.is_err());
/// # });
/// ```
pub struct AsyncLoadingCache<K, V, E, S = DefaultState> {
    shared: Arc<Shared<K, V, E, S>>,
    loader: AsyncLoader<K, V, E>,
}

impl<K, V, S> CacheBuilder<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// An [`AsyncLoadingCache`] with these settings.
    ///
    /// # Panics
    /// If they contradict each other. [`try_build_async_loading`](Self::try_build_async_loading) returns
    /// the error.
    #[track_caller]
    pub fn build_async_loading<E: Send + Sync + 'static>(
        self,
        loader: AsyncLoader<K, V, E>,
    ) -> AsyncLoadingCache<K, V, E, S> {
        built(self.try_build_async_loading(loader))
    }

    /// An [`AsyncLoadingCache`], for settings that come from outside the program.
    ///
    /// # Errors
    /// As for [`try_build`](Self::try_build), or if there is a `load_timeout` and the loader has no timer.
    pub fn try_build_async_loading<E: Send + Sync + 'static>(
        self,
        loader: AsyncLoader<K, V, E>,
    ) -> Result<AsyncLoadingCache<K, V, E, S>, SettingsError> {
        let shared = Shared::new(self)?;
        if shared.timeout.is_some() && loader.sleep.is_none() {
            let needs =
                "a timer; give the loader one with `with_timer`, or use `AsyncLoader::tokio`";
            return Err(SettingsError::Missing { setting: "load_timeout", needs });
        }
        Ok(AsyncLoadingCache { shared, loader })
    }
}

impl<K, V, E, S> AsyncLoadingCache<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// The value of `key`, or `None` if the source has none. A hit is as lock-free as [`Cache::get`], and
    /// is ready at once. A miss starts a load, or joins the one in flight.
    ///
    /// # Errors
    /// If the load fails, or the last one did and its back-off lasts.
    #[inline]
    pub async fn get<Q>(&self, key: &Q) -> Result<Option<V>, LoadError<E>>
    where
        Q: Hash + ToOwned<Owned = K> + ?Sized,
        K: Lookup<Q>,
    {
        let hash = match Shared::hit(self, key) {
            Ok(value) => return Ok(Some(value)),
            Err(hash) => hash,
        };
        // Boxed, so that a hit has only a small future to move.
        Box::pin(Shared::load(self, hash, key.to_owned())).await
    }

    /// [`get`](Self::get) for each of `keys`, in their order. Those that are missing, and that no other
    /// caller is loading, go to the [bulk loader](AsyncLoader::with_bulk) in one call. Without one, they
    /// all load at once.
    ///
    /// # Errors
    /// The first error among the keys. The values that were loaded are stored all the same.
    #[doc(alias = "get_all")]
    pub fn get_many<'k, Q>(
        &self,
        keys: impl IntoIterator<Item = &'k Q>,
    ) -> impl Future<Output = Result<Vec<Option<V>>, LoadError<E>>>
    where
        Q: Hash + ToOwned<Owned = K> + ?Sized + 'k,
        K: Lookup<Q>,
    {
        // Collected here, so that the future is `Send` whatever the iterator is.
        Shared::load_many(self, keys.into_iter().collect())
    }
}

impl<K, V, E, S> Front<K, V, E, S> for AsyncLoadingCache<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    const BLOCKS: bool = false;

    #[inline]
    fn shared(&self) -> &Arc<Shared<K, V, E, S>> {
        &self.shared
    }

    fn has_bulk_loader(&self) -> bool {
        self.loader.many.is_some()
    }

    fn start(&self, job: Job<K, V, E, S>) {
        let load = self.loader.many.as_ref().filter(|_| job.bulk).unwrap_or(&self.loader.one);
        let timer = self.loader.sleep.clone().zip(self.shared.timeout);
        (self.loader.spawn)(Box::pin(run(job, Arc::clone(load), timer)));
    }

    #[cold]
    fn reload(&self, reloading: Reloading<K, V, E, S>) {
        if let Some(job) = reloading.into_job() {
            self.start(job);
        }
    }
}

async fn run<K, V, E, S>(
    mut job: Job<K, V, E, S>,
    load: Load<K, V, E>,
    timer: Option<(Sleep, Duration)>,
) where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher,
{
    let (keys, runner) = (job.begin(), job.runner);
    let mut racing = pin!(async move {
        let mut timer = timer.map(|(sleep, timeout)| sleep(timeout));
        let mut loading = load(keys);
        poll_fn(move |context| match loading.as_mut().poll(context) {
            Poll::Ready(result) => Poll::Ready(result.map_err(LoadError::of_source)),
            Poll::Pending => match &mut timer {
                Some(timer) => timer.as_mut().poll(context).map(|()| Err(LoadError::TimedOut)),
                None => Poll::Pending,
            },
        })
        .await
    });
    let answers = poll_fn(|context| {
        let poll = AssertUnwindSafe(|| runner.run(true, || racing.as_mut().poll(context)));
        catch_unwind(poll).unwrap_or(Poll::Ready(Err(LoadError::Panicked)))
    });
    let answers = answers.await;
    job.finish(answers);
}

/// For every call that loads nothing. `Cache::get(&cache, key)` is a read of what is present.
impl<K, V, E, S> Deref for AsyncLoadingCache<K, V, E, S> {
    type Target = Cache<K, V, S>;

    fn deref(&self) -> &Cache<K, V, S> {
        &self.shared.cache
    }
}

impl<K, V, E, S> fmt::Debug for AsyncLoadingCache<K, V, E, S>
where
    Cache<K, V, S>: fmt::Debug,
{
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.cache.fmt(f)
    }
}
