//! Reading through the cache with a loader that each caller brings.

use std::borrow::Cow;
use std::convert::Infallible;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::{Pin, pin};
use std::time::Instant;

use super::load::Step;
use super::{Cache, Life};
use crate::expiry::Expiry;
use crate::key::Lookup;
use crate::loading::{Caller, Claim, Runner, Waiter, block_on};
use crate::stats::Counters;
use crate::store::Store;

/// What a loader gives.
type Loaded<V, E> = Result<(V, Life), E>;

fn infallible<V>(value: V) -> Loaded<V, Infallible> {
    Ok((value, Life::Usual))
}

fn given<V>((value, expiry): (V, Expiry)) -> (V, Life) {
    (value, Life::Given(expiry))
}

fn caller(runner: Runner) -> Caller {
    Caller { runner, starts_anew: false }
}

fn refuse_recursion<K, V>(waiter: &Waiter<'_, K, V>, blocks: bool) {
    assert!(
        !waiter.runner.is_caller(blocks),
        "a loader tried to load its own key, and would have waited for itself for ever"
    );
}

/// Counts a load, which has failed unless it is told otherwise.
struct Timing<'a> {
    began: Option<(&'a Counters, Instant)>,
    failed: bool,
}

impl Drop for Timing<'_> {
    #[inline]
    fn drop(&mut self) {
        self.began.inspect(|&(counters, began)| counters.end_load(began, self.failed));
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// The value of `key`, which `load` makes if it is missing. A hit is as lock-free as `get`.
    ///
    /// One load of a key runs at a time, under no lock and no pin. Other callers for that key **wait**
    /// and share its result; if it fails or panics, one of them runs its own loader. If the key is
    /// written or removed, or the cache cleared, while a load runs, its result is returned but not
    /// stored, and callers that come after that write load anew.
    ///
    /// ```
    /// let cache = gentab::Cache::new(100);
    /// assert_eq!(cache.get_or_insert_with(12, || 144), 144);
    /// assert_eq!(cache.get_or_insert_with(12, || unreachable!()), 144);
    /// ```
    ///
    /// # Panics
    /// A loader may load other keys, but panics if it loads its own. Loaders on different threads that
    /// load each other's keys wait for ever, as with locks. So does a blocking loader that awaits its own
    /// key, since that future could be any other task of the executor that it runs.
    #[doc(alias = "get_with")]
    #[inline]
    pub fn get_or_insert_with(&self, key: K, load: impl FnOnce() -> V) -> V {
        let Ok(value) = self.try_get_or_insert_with(key, || Ok::<_, Infallible>(load()));
        value
    }

    /// [`get_or_insert_with`](Self::get_or_insert_with) for a loader that may fail.
    ///
    /// # Errors
    /// The error of this call's own loader. It is neither stored nor shared.
    #[inline]
    pub fn try_get_or_insert_with<E>(
        &self,
        key: K,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        self.read_through(key, || Ok((load()?, Life::Usual)))
    }

    /// [`try_get_or_insert_with`](Self::try_get_or_insert_with) for a loader that also sets the entry's
    /// lifetime, which counts from the end of the load.
    ///
    /// # Errors
    /// The error of this call's own loader.
    #[inline]
    pub fn try_get_or_insert_with_expiry<E>(
        &self,
        key: K,
        load: impl FnOnce() -> Result<(V, Expiry), E>,
    ) -> Result<V, E> {
        self.read_through(key, || load().map(given))
    }

    /// [`get_or_insert_with`](Self::get_or_insert_with) for async code, on any runtime.
    ///
    /// `load` is polled only if this call is the one to load. If this future is dropped meanwhile, a
    /// waiter takes over. Blocking and async callers share their loads, so do not block for a key on
    /// the thread that has to poll its loader. After a failure the waiters are woken in turn, so drop a
    /// future that you no longer poll.
    ///
    /// ```
    /// # tokio::runtime::Runtime::new().unwrap().block_on(async {
    /// let cache = gentab::Cache::new(100);
    /// assert_eq!(cache.get_or_insert_with_async(12, async { 144 }).await, 144);
    /// # });
    /// ```
    pub async fn get_or_insert_with_async(&self, key: K, load: impl Future<Output = V>) -> V {
        let Ok(value) = self.read_through_async(key, pin!(load), infallible).await;
        value
    }

    /// [`try_get_or_insert_with`](Self::try_get_or_insert_with) for async code.
    ///
    /// # Errors
    /// The error of this call's own loader.
    pub async fn try_get_or_insert_with_async<E>(
        &self,
        key: K,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E> {
        self.read_through_async(key, pin!(load), |result| Ok((result?, Life::Usual))).await
    }

    /// [`try_get_or_insert_with_expiry`](Self::try_get_or_insert_with_expiry) for async code.
    ///
    /// # Errors
    /// The error of this call's own loader.
    pub async fn try_get_or_insert_with_expiry_async<E>(
        &self,
        key: K,
        load: impl Future<Output = Result<(V, Expiry), E>>,
    ) -> Result<V, E> {
        self.read_through_async(key, pin!(load), |result| result.map(given)).await
    }

    /// [`get_or_insert_with`](Self::get_or_insert_with) with a borrowed key.
    /// Only a miss makes an owned one.
    ///
    /// ```
    /// let cache = gentab::Cache::<String, usize>::new(100);
    /// assert_eq!(cache.get_or_insert_with_ref("four", || 4), 4);
    /// assert_eq!(cache.get_or_insert_with_ref("four", || unreachable!()), 4);
    /// ```
    #[doc(alias = "get_with_by_ref")]
    #[inline]
    pub fn get_or_insert_with_ref<Q>(&self, key: &Q, load: impl FnOnce() -> V) -> V
    where
        Q: Hash + ToOwned<Owned = K> + ?Sized,
        K: Lookup<Q>,
    {
        let Ok(value) = self.read_through_ref(key, || infallible(load()));
        value
    }

    /// [`try_get_or_insert_with`](Self::try_get_or_insert_with) with a borrowed key.
    ///
    /// # Errors
    /// The error of this call's own loader.
    #[inline]
    pub fn try_get_or_insert_with_ref<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E>
    where
        Q: Hash + ToOwned<Owned = K> + ?Sized,
        K: Lookup<Q>,
    {
        self.read_through_ref(key, || Ok((load()?, Life::Usual)))
    }

    /// [`try_get_or_insert_with_expiry`](Self::try_get_or_insert_with_expiry) with a borrowed key.
    ///
    /// # Errors
    /// The error of this call's own loader.
    #[inline]
    pub fn try_get_or_insert_with_expiry_ref<Q, E>(
        &self,
        key: &Q,
        load: impl FnOnce() -> Result<(V, Expiry), E>,
    ) -> Result<V, E>
    where
        Q: Hash + ToOwned<Owned = K> + ?Sized,
        K: Lookup<Q>,
    {
        self.read_through_ref(key, || load().map(given))
    }

    /// [`get_or_insert_with_async`](Self::get_or_insert_with_async) with a borrowed key.
    pub async fn get_or_insert_with_ref_async<Q>(&self, key: &Q, load: impl Future<Output = V>) -> V
    where
        Q: Hash + ToOwned<Owned = K> + ?Sized,
        K: Lookup<Q>,
    {
        let Ok(value) = self.read_through_ref_async(key, pin!(load), infallible).await;
        value
    }

    /// [`try_get_or_insert_with_async`](Self::try_get_or_insert_with_async) with a borrowed key.
    ///
    /// # Errors
    /// The error of this call's own loader.
    pub async fn try_get_or_insert_with_ref_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E>
    where
        Q: Hash + ToOwned<Owned = K> + ?Sized,
        K: Lookup<Q>,
    {
        self.read_through_ref_async(key, pin!(load), |result| Ok((result?, Life::Usual))).await
    }

    /// [`try_get_or_insert_with_expiry_async`](Self::try_get_or_insert_with_expiry_async) with a borrowed key.
    ///
    /// # Errors
    /// The error of this call's own loader.
    pub async fn try_get_or_insert_with_expiry_ref_async<Q, E>(
        &self,
        key: &Q,
        load: impl Future<Output = Result<(V, Expiry), E>>,
    ) -> Result<V, E>
    where
        Q: Hash + ToOwned<Owned = K> + ?Sized,
        K: Lookup<Q>,
    {
        self.read_through_ref_async(key, pin!(load), |result| result.map(given)).await
    }

    #[inline]
    fn read_through<E>(&self, key: K, load: impl FnOnce() -> Loaded<V, E>) -> Result<V, E> {
        self.hit::<K>(&key).or_else(|hash| self.load_blocking(hash, key, load))
    }

    #[inline]
    fn read_through_ref<Q, E>(&self, key: &Q, load: impl FnOnce() -> Loaded<V, E>) -> Result<V, E>
    where
        Q: Hash + ToOwned<Owned = K> + ?Sized,
        K: Lookup<Q>,
    {
        self.hit(key).or_else(|hash| self.load_blocking(hash, key.to_owned(), load))
    }

    /// Borrows `load`, since each async layer that owned it would add its size to the future's.
    async fn read_through_async<F: Future, E>(
        &self,
        key: K,
        load: Pin<&mut F>,
        finish: impl FnOnce(F::Output) -> Loaded<V, E>,
    ) -> Result<V, E> {
        let hash = match self.hit::<K>(&key) {
            Ok(value) => return Ok(value),
            Err(hash) => hash,
        };
        self.load_async(hash, key, load, finish).await
    }

    async fn read_through_ref_async<Q, F: Future, E>(
        &self,
        key: &Q,
        load: Pin<&mut F>,
        finish: impl FnOnce(F::Output) -> Loaded<V, E>,
    ) -> Result<V, E>
    where
        Q: Hash + ToOwned<Owned = K> + ?Sized,
        K: Lookup<Q>,
    {
        let hash = match self.hit(key) {
            Ok(value) => return Ok(value),
            Err(hash) => hash,
        };
        self.load_async(hash, key.to_owned(), load, finish).await
    }

    /// The value of `key`, or else its hash.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn hit<Q: Hash + ?Sized>(&self, key: &Q) -> Result<V, u64>
    where
        K: Lookup<Q>,
    {
        let hash = self.core.engine.hash(key);
        self.core.read(hash, key, V::clone).ok_or_else(|| {
            self.core.flights().prefetch(hash);
            hash
        })
    }

    #[inline(never)]
    fn load_blocking<E>(
        &self,
        hash: u64,
        key: K,
        load: impl FnOnce() -> Loaded<V, E>,
    ) -> Result<V, E> {
        let (flights, caller) = (Cow::Borrowed(self.core.flights()), caller(Runner::thread()));
        let mut step = self.core.begin_load(&flights, (hash, key), caller);
        loop {
            match step {
                Step::Found(value) => return Ok(value),
                Step::Load(claim) => {
                    let timing = self.timing();
                    return Ok(self.finish(claim, timing, load()?));
                }
                Step::Wait(mut waiter, key) => {
                    refuse_recursion(&waiter, true);
                    let turn = block_on(poll_fn(|context| waiter.poll(context, caller.runner)));
                    drop(waiter);
                    step = self.core.resume_load(&flights, (hash, key), (caller, turn));
                }
            }
        }
    }

    async fn load_async<F: Future, E>(
        &self,
        hash: u64,
        key: K,
        mut load: Pin<&mut F>,
        finish: impl FnOnce(F::Output) -> Loaded<V, E>,
    ) -> Result<V, E> {
        let flights = Cow::Borrowed(self.core.flights());
        let mut step = self.core.begin_load(&flights, (hash, key), caller(Runner::task()));
        loop {
            match step {
                Step::Found(value) => return Ok(value),
                Step::Load(mut claim) => {
                    let timing = self.timing();
                    let output =
                        poll_fn(|context| claim.poll(|| load.as_mut().poll(context))).await;
                    return Ok(self.finish(claim, timing, finish(output)?));
                }
                Step::Wait(mut waiter, key) => {
                    refuse_recursion(&waiter, false);
                    let turn = poll_fn(|context| waiter.poll(context, Runner::task())).await;
                    drop(waiter);
                    let next = (caller(Runner::task()), turn);
                    step = self.core.resume_load(&flights, (hash, key), next);
                }
            }
        }
    }

    #[inline]
    fn timing(&self) -> Timing<'_> {
        let counters = self.core.features.counters.as_deref();
        Timing { began: counters.map(|counters| (counters, counters.begin_load())), failed: true }
    }

    #[inline]
    fn finish(&self, claim: Claim<'_, K, V>, mut timing: Timing<'_>, loaded: (V, Life)) -> V {
        timing.failed = false;
        drop(timing);
        let (value, life) = loaded;
        let (copy, key) = (value.clone(), claim.take_key());
        claim.share(|| Ok(value.clone()));
        claim.forget(&key);
        self.core.finish_load(claim, (key, value), life);
        copy
    }
}
