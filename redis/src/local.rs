//! This replica's copies, and the loads and fills that an invalidation must overtake.
//!
//! In gentab a removal wins over a load that began before it. That is all it takes to discard a reply that
//! its invalidation has overtaken.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use gentab::{AsyncLoader, AsyncLoadingCache, Cache, CacheBuilder, LoadError, Table};

use crate::lease::Lease;
use crate::server::Server;
use crate::stats::Counter;
use crate::{Codec, Entry, Error, ErrorKind, Stats};

pub(crate) type Answer<C> = Result<Option<Arc<<C as Codec>::Value>>, Error>;

/// The part that does not depend on the types.
pub(crate) struct Status {
    pub(crate) server: Server,
    pub(crate) lease: Lease,
    pub(crate) invalidations: Counter,
    pub(crate) outages: Counter,
    bypasses: Counter,
    failure: Mutex<Option<Error>>,
}

impl Status {
    pub(crate) fn new(server: Server) -> Self {
        let (invalidations, outages, bypasses, failure) = Default::default();
        Self { server, lease: Lease::new(), invalidations, outages, bypasses, failure }
    }

    pub(crate) fn failure(&self) -> std::sync::MutexGuard<'_, Option<Error>> {
        self.failure.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What the connection does to the copies.
pub(crate) trait Invalidate: Send + Sync + 'static {
    fn invalidate(&self, key: &[u8]);
    fn invalidate_all(&self);
}

pub(crate) struct Local<C: Codec, S> {
    pub(crate) status: Arc<Status>,
    pub(crate) entries: AsyncLoadingCache<Vec<u8>, Entry<C::Value>, Error, S>,
    /// Stores nothing, but lets the callers of one key share a load from the source.
    pub(crate) source_loads: Cache<Vec<u8>, Arc<C::Value>>,
    /// The keys that are being loaded from the source, and have not changed since, with each one's number.
    fills: Table<Vec<u8>, u64>,
    fill_count: AtomicU64,
    /// Misses that `entries` has counted twice.
    second_looks: Counter,
}

async fn fetch<C: Codec>(status: &Status, keys: &[Vec<u8>]) -> Result<Vec<Entry<C::Value>>, Error> {
    let replies = status.server.read(keys).await?;
    Ok(keys.iter().zip(replies).map(|(key, reply)| Entry::new::<C>(key, reply)).collect())
}

fn failure(error: LoadError<Error>) -> Error {
    match error {
        LoadError::Source(error) => Error::clone(&error),
        LoadError::TimedOut => Error::new(ErrorKind::Timeout, error),
        LoadError::Panicked => Error::new(ErrorKind::Decode, "the codec panicked"),
        _ => Error::new(ErrorKind::Connection, error),
    }
}

impl<C: Codec, S: BuildHasher + Send + Sync + 'static> Local<C, S> {
    pub(crate) fn new(
        builder: CacheBuilder<Vec<u8>, Entry<C::Value>, S>,
        status: Arc<Status>,
    ) -> Result<Self, Error> {
        let (for_one, for_many) = (Arc::clone(&status), Arc::clone(&status));
        let loader = AsyncLoader::tokio(move |key| {
            let status = Arc::clone(&for_one);
            async move { Ok(fetch::<C>(&status, &[key]).await?.pop()) }
        });
        let loader =
            loader.with_bulk(move |keys| {
                let status = Arc::clone(&for_many);
                async move {
                    fetch::<C>(&status, &keys).await.map(|entries| keys.into_iter().zip(entries))
                }
            });
        let entries = builder.statistics(true).try_build_async_loading(loader);
        let entries = entries.map_err(|error| Error::new(ErrorKind::Settings, error))?;
        let (fills, fill_count, second_looks) = Default::default();
        Ok(Self { status, entries, source_loads: Cache::new(0), fills, fill_count, second_looks })
    }

    #[inline]
    pub(crate) async fn get(&self, key: &[u8]) -> Answer<C> {
        let now = Instant::now();
        let is_coherent = self.status.lease.covers(now);
        if is_coherent
            && let Some(Some(answer)) = self.entries.read(key, |entry| entry.answer_at(now))
        {
            return answer;
        }
        // Boxed, so that a hit has only a small future to move.
        Box::pin(self.get_slowly(key, now, is_coherent)).await
    }

    async fn get_slowly(&self, key: &[u8], now: Instant, is_coherent: bool) -> Answer<C> {
        if !is_coherent {
            return Box::pin(self.bypass(&[key])).await?.remove(0);
        }
        self.second_looks.add(1);
        match self.entries.get(key).await.map_err(failure)? {
            Some(entry) if entry.is_alive(now) => entry.answer,
            _ => Box::pin(self.get_many(&[key])).await?.remove(0),
        }
    }

    pub(crate) async fn get_many(&self, keys: &[&[u8]]) -> Result<Vec<Answer<C>>, Error> {
        let now = Instant::now();
        if !self.status.lease.covers(now) {
            return self.bypass(keys).await;
        }
        // A fetch that begins after `now` is alive then. So each turn gets rid of one that began before.
        loop {
            for key in keys {
                if self.entries.peek(*key).is_some_and(|entry| !entry.is_alive(now)) {
                    self.entries.remove(*key);
                }
            }
            let entries = self.entries.get_many(keys.iter().copied()).await.map_err(failure)?;
            if entries.iter().flatten().all(|entry| entry.is_alive(now)) {
                return Ok(entries.into_iter().flatten().map(|entry| entry.answer).collect());
            }
        }
    }

    /// It joins no other read, whose reply might have been held up for any time.
    async fn bypass(&self, keys: &[&[u8]]) -> Result<Vec<Answer<C>>, Error> {
        self.status.bypasses.add(keys.len());
        let keys: Vec<_> = keys.iter().map(|key| key.to_vec()).collect();
        Ok(fetch::<C>(&self.status, &keys).await?.into_iter().map(|entry| entry.answer).collect())
    }

    /// Watches for invalidations of `key`, which the caller must then read so that the server sends them.
    pub(crate) fn begin_fill<'a>(&'a self, key: &'a [u8]) -> Fill<'a> {
        let number = self.fill_count.fetch_add(1, Relaxed);
        self.fills.insert(key.to_vec(), number);
        Fill { fills: &self.fills, key, number }
    }

    pub(crate) fn stats(&self) -> Stats {
        let (local, status) = (self.entries.stats().unwrap_or_default(), &self.status);
        Stats {
            hits: local.hits(),
            misses: local.misses.saturating_sub(self.second_looks.get()),
            bypasses: status.bypasses.get(),
            fetches: status.server.fetches.get(),
            invalidations: status.invalidations.get(),
            evictions: local.evictions,
            outages: status.outages.get(),
            errors: status.server.errors.get(),
        }
    }
}

impl<C: Codec, S: BuildHasher + Send + Sync + 'static> Invalidate for Local<C, S> {
    fn invalidate(&self, key: &[u8]) {
        // The entry goes first. A fill that begins after that cannot rest on it, and an earlier one ends here.
        self.entries.remove(key);
        self.fills.remove(key);
        self.source_loads.remove(key);
    }

    fn invalidate_all(&self) {
        self.entries.clear();
        self.fills.clear();
        self.source_loads.clear();
    }
}

/// A load from the source, on its way to Redis.
pub(crate) struct Fill<'a> {
    fills: &'a Table<Vec<u8>, u64>,
    key: &'a [u8],
    number: u64,
}

impl Fill<'_> {
    pub(crate) fn is_overtaken(&self) -> bool {
        self.fills.get(self.key) != Some(self.number)
    }
}

impl Drop for Fill<'_> {
    fn drop(&mut self) {
        self.fills.remove_if(self.key, |&number| number == self.number);
    }
}
