//! The negative cache: the keys that the source lacks, and those whose loads have failed.
//!
//! A write cancels the loads that it overtakes, and then forgets its key here. A load enters its record
//! first, and confirms it only if it is still wanted. So no caller sees a record that is older than a write.

use std::time::Duration;

use super::LoadError;
use crate::cache::{Cache, CacheBuilder, LoadSettings};
use crate::expiry::{Time, nanos};
use crate::loading::{Claim, Hashing};
use crate::sync::{Arc, AtomicBool, Relaxed};

/// The most records, however large the cache. Whoever can name absent keys can make them.
const MOST: usize = 100_000;

struct Record<K, E> {
    key: K,
    /// `None` if the key is absent.
    error: Option<LoadError<E>>,
    /// Until when it stands for a load.
    until: u64,
    /// How long that was from the load.
    pause: Duration,
    confirmed: AtomicBool,
}

pub(super) struct NegativeCache<K, E> {
    /// By hash, since that is all that a write is sure to have. Keys with one hash displace each other.
    records: Cache<u64, Arc<Record<K, E>>, Hashing>,
    settings: LoadSettings,
    time: Time,
}

impl<K: Eq + Clone, E> NegativeCache<K, E> {
    /// `None` if the settings ask for none.
    pub(super) fn new(settings: LoadSettings, capacity: usize, time: &Time) -> Option<Self> {
        settings.failure_backoff.or(settings.absent_time_to_live)?;
        // A cache that is small, or may grow, still has to protect its source.
        let records = CacheBuilder::default().capacity(capacity.clamp(MOST / 100, MOST));
        Some(Self { records: records.time(time.clone()).build(), settings, time: time.clone() })
    }

    fn record(&self, hash: u64, key: &K) -> Option<Arc<Record<K, E>>> {
        self.records.get(&hash).filter(|it| it.confirmed.load(Relaxed) && it.key == *key)
    }

    /// What stands for a load of `key` just now: an error, or none if the key is absent.
    pub(super) fn recall(&self, hash: u64, key: &K) -> Option<Option<LoadError<E>>> {
        let record = self.record(hash, key)?;
        (!self.time.now().has_reached(record.until)).then(|| record.error.clone())
    }

    /// The time from which `key` may load again.
    pub(super) fn until(&self, hash: u64, key: &K) -> u64 {
        self.record(hash, key).map_or(0, |record| record.until)
    }

    /// How long a failure of `key` stands, and how long it is kept so that the next can be longer.
    fn backoff(&self, hash: u64, key: &K) -> Option<(Duration, Duration)> {
        let first = self.settings.failure_backoff?;
        let Some(longest) = self.settings.max_failure_backoff else { return Some((first, first)) };
        let last = self.record(hash, key).filter(|record| record.error.is_some());
        let pause = last.map_or(first, |last| last.pause.saturating_mul(2)).min(longest);
        // The next failure may be a timeout.
        let next = longest.saturating_add(self.settings.load_timeout.unwrap_or_default());
        Some((pause, pause.saturating_add(next)))
    }

    /// Notes that the load of `claim` has found its key absent, or has failed.
    pub(super) fn remember<V>(
        &self,
        claim: &Claim<'_, K, V>,
        key: &K,
        error: Option<LoadError<E>>,
    ) {
        let hash = claim.hash();
        let times = match error {
            Some(_) => self.backoff(hash, key),
            None => self.settings.absent_time_to_live.map(|time| (time, time)),
        };
        let Some((pause, kept)) = times else { return self.forget(Some(hash), &|it| it == key) };
        let until = self.time.now().get().saturating_add(nanos(pause));
        let confirmed = AtomicBool::new(false);
        let record = Arc::new(Record { key: key.clone(), error, until, pause, confirmed });
        self.records.insert_with_ttl(hash, Arc::clone(&record), kept);
        record.confirmed.store(claim.is_wanted(), Relaxed);
    }

    /// Forgets the keys of `hash` that `matches`; with `None`, of any hash.
    pub(super) fn forget(&self, hash: Option<u64>, matches: &dyn Fn(&K) -> bool) {
        match hash {
            Some(hash) => _ = self.records.remove_if(&hash, |record| matches(&record.key)),
            None => self.records.retain(|_, record| !matches(&record.key)),
        }
    }
}
