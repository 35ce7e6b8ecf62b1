//! Reading through the cache: one load for each key at a time.

use std::convert::Infallible;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::pin::{Pin, pin};

use super::Cache;
use super::core::{Core, Life};
use super::operation::{Load, Writer};
use crate::expiry::Expiry;
use crate::loading::{Flights, Loader, Role};
use crate::stats::Count;
use crate::store::{Store, Target, Usage};

impl<K, V> Load for Loader<'_, K, V> {
    fn is_wanted(&self) -> bool {
        Loader::is_wanted(self)
    }

    fn end(&self) {
        Loader::end(self);
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Core<K, V, S> {
    /// Starts or joins a load of a key that was missed. `Err` is a value that has arrived meanwhile.
    fn begin_load(&self, mut key: K) -> Result<Role<'_, K, V>, V> {
        let hash = self.engine.hash(&key);
        loop {
            let call = self.engine.enter();
            // These two may call a listener. They come before the flight, so that it may load this key.
            self.operation(&call).purge_in_passing(hash);
            if let Some((_, value)) = self.fetch(&call, hash, &key, Usage::Untouched) {
                return Err(value.clone());
            }
            let contents = self.engine.state(&call).identity.get_or_init(Default::default);
            let loader = match self.flights.get_or_init(Flights::default).join(hash, key, contents)
            {
                Role::Load(loader) => loader,
                waiting => return Ok(waiting),
            };
            // The last flight may have stored its result and ended since our look.
            if loader.with_key(|key| self.find(&call, hash, key)).is_none() {
                self.features.count(Count::Load);
                return Ok(Role::Load(loader));
            }
            key = loader.abandon();
        }
    }

    /// Shares a loaded value with the waiters, and stores it unless a write has overtaken it.
    fn finish_load(&self, loader: Loader<'_, K, V>, value: V, expiry: Expiry) -> V {
        let copy = value.clone();
        let call = self.engine.enter();
        let pair = (loader.begin_storing(), value);
        loader.share(&copy);
        let contents = self.engine.state(&call).identity.get();
        if contents.is_some_and(|contents| loader.started_on(contents)) && loader.is_wanted() {
            // If the key has an entry, a write has overtaken us.
            let to = (Target::Absent, Writer::Load(&loader));
            drop(self.write(&call, loader.hash(), pair, to, Life::Given(expiry)));
        }
        // Before the call, whose end may run destructors that call the cache.
        drop(loader);
        copy
    }

    #[cold]
    fn load<E>(&self, mut key: K, load: impl FnOnce() -> Result<(V, Expiry), E>) -> Result<V, E> {
        loop {
            match self.begin_load(key) {
                Err(value) => return Ok(value),
                Ok(Role::Load(loader)) => {
                    let (value, expiry) = load()?;
                    return Ok(self.finish_load(loader, value, expiry));
                }
                Ok(Role::Wait(waiter, back)) => {
                    waiter.wait();
                    if let Some(value) = waiter.result() {
                        return Ok(value);
                    }
                    key = back;
                }
            }
        }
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
    /// load each other's keys wait for ever, as with locks.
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
        self.try_get_or_insert_with_expiry(key, || Ok((load()?, self.core.features.expiry)))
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
        match self.get(&key) {
            Some(value) => Ok(value),
            None => self.core.load(key, load),
        }
    }

    /// [`get_or_insert_with`](Self::get_or_insert_with) for async code, on any runtime.
    ///
    /// `load` is polled only if this call is the one to load. If this future is dropped meanwhile, a
    /// waiter takes over. Blocking and async callers share their loads, so do not block for a key on
    /// the thread that has to poll its loader.
    ///
    /// ```
    /// # tokio::runtime::Runtime::new().unwrap().block_on(async {
    /// let cache = gentab::Cache::new(100);
    /// assert_eq!(cache.get_or_insert_with_async(12, async { 144 }).await, 144);
    /// # });
    /// ```
    pub async fn get_or_insert_with_async(&self, key: K, load: impl Future<Output = V>) -> V {
        let finish = |value| Ok::<_, Infallible>((value, self.core.features.expiry));
        let Ok(value) = self.read_through(key, pin!(load), finish).await;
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
        self.read_through(key, pin!(load), |result| Ok((result?, self.core.features.expiry))).await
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
        self.read_through(key, pin!(load), |result| result).await
    }

    /// Borrows `load`, since each async layer that owned it would add its size to the future's.
    async fn read_through<F: Future, E>(
        &self,
        mut key: K,
        mut load: Pin<&mut F>,
        finish: impl FnOnce(F::Output) -> Result<(V, Expiry), E>,
    ) -> Result<V, E> {
        if let Some(value) = self.get(&key) {
            return Ok(value);
        }
        loop {
            match self.core.begin_load(key) {
                Err(value) => return Ok(value),
                Ok(Role::Load(loader)) => {
                    let output = poll_fn(|cx| loader.poll(|| load.as_mut().poll(cx))).await;
                    let (value, expiry) = finish(output)?;
                    return Ok(self.core.finish_load(loader, value, expiry));
                }
                Ok(Role::Wait(waiter, back)) => {
                    poll_fn(|context| waiter.poll(context)).await;
                    if let Some(value) = waiter.result() {
                        return Ok(value);
                    }
                    key = back;
                }
            }
        }
    }
}
