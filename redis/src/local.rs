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
    misses: Counter,
    /// Hits of `entries` on what had expired.
    false_hits: Counter,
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
        let (fills, fill_count, misses, false_hits) = Default::default();
        Ok(Self {
            status,
            entries,
            source_loads: Cache::new(0),
            fills,
            fill_count,
            misses,
            false_hits,
        })
    }

    #[inline]
    pub(crate) async fn get(&self, key: &[u8]) -> Answer<C> {
        let now = Instant::now();
        // The rest is boxed, so that a hit has only a small future to move.
        if !self.status.lease.covers(now) {
            return Box::pin(self.bypass(&[key])).await?.remove(0);
        }
        match self.entries.read(key, |entry| entry.answer_at(now)) {
            Some(Some(answer)) => return answer,
            Some(None) => {
                self.false_hits.add(1);
                self.has_live(key, now);
            }
            None => {}
        }
        self.misses.add(1);
        Box::pin(self.load(key, now)).await
    }

    async fn load(&self, key: &[u8], now: Instant) -> Answer<C> {
        // A fetch that begins after `now` is alive then. So each turn gets rid of one that began before.
        loop {
            match self.entries.get(key).await.map_err(failure)? {
                Some(entry) if entry.is_alive(now) => return entry.answer,
                _ => _ = self.has_live(key, now),
            }
        }
    }

    /// Whether `key` has an entry that is alive. Removes one that is not.
    fn has_live(&self, key: &[u8], now: Instant) -> bool {
        let is_alive = self.entries.peek(key).map(|entry| entry.is_alive(now));
        if is_alive == Some(false) {
            self.entries.remove(key);
        }
        is_alive == Some(true)
    }

    pub(crate) async fn get_many(&self, keys: &[&[u8]]) -> Result<Vec<Answer<C>>, Error> {
        let now = Instant::now();
        if !self.status.lease.covers(now) {
            return self.bypass(keys).await;
        }
        self.misses.add(keys.iter().filter(|key| !self.has_live(key, now)).count());
        let entries = self.entries.get_many(keys.iter().copied()).await.map_err(failure)?;
        let mut answers = Vec::with_capacity(keys.len());
        for (key, entry) in keys.iter().zip(entries) {
            answers.push(match entry.filter(|entry| entry.is_alive(now)) {
                Some(entry) => entry.answer,
                None => self.load(key, now).await,
            });
        }
        Ok(answers)
    }

    /// It joins no other read, whose reply might have been held up for any time.
    async fn bypass(&self, keys: &[&[u8]]) -> Result<Vec<Answer<C>>, Error> {
        self.status.bypasses.add(keys.len());
        let keys: Vec<_> = keys.iter().map(|key| key.to_vec()).collect();
        Ok(fetch::<C>(&self.status, &keys).await?.into_iter().map(|entry| entry.answer).collect())
    }

    /// What Redis has just now. Its invalidations from before that have come when this returns.
    pub(crate) async fn look_again(&self, key: &[u8]) -> Answer<C> {
        fetch::<C>(&self.status, &[key.to_vec()]).await?.remove(0).answer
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
            hits: local.hits().saturating_sub(self.false_hits.get()),
            misses: self.misses.get(),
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
