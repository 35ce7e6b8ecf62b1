//! What a cache can tell about itself.

use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;

use crate::engine::Striped;
use crate::sync::{AtomicU64, Relaxed, seat};

/// The two sets of a cache, from [`Cache::info`](crate::Cache::info).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// How many times the sets have been flipped.
    pub generation: u64,
    /// Entries that were used in this generation.
    pub recent: usize,
    /// Entries that were not, from which victims are taken.
    pub stale: usize,
}

/// Counts since a cache was built, from [`Cache::stats`](crate::Cache::stats).
///
/// Hits and misses are those of `get`, `read` and the loading calls.
///
/// `==` compares the fields up to `loads`. The rest only tell more about those loads and evictions, and
/// the time differs from run to run.
#[derive(Clone, Copy, Debug, Default, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads that found a recent entry.
    pub recent_hits: u64,
    /// Reads that found a stale entry.
    pub stale_hits: u64,
    /// Reads that found nothing, or an expired entry.
    pub misses: u64,
    /// Values stored, under a new key or over an old value.
    pub inserts: u64,
    /// Entries evicted.
    pub evictions: u64,
    /// Entries removed because they had expired.
    pub expirations: u64,
    /// Steps of the generation counter.
    pub flips: u64,
    /// Loaders started, whether or not they succeeded. A bulk load counts once.
    pub loads: u64,
    /// Loaders that failed, panicked, timed out or were dropped.
    pub failed_loads: u64,
    /// The real time that all loaders took, as far as they have ended.
    pub load_time: Duration,
    /// The loads that were [reloads](crate::CacheBuilder::refresh_after).
    pub refreshes: u64,
    /// What the evicted entries weighed, modulo 2<sup>64</sup>. Without a weigher, each weighs one.
    pub evicted_weight: u64,
}

impl PartialEq for Stats {
    fn eq(&self, other: &Self) -> bool {
        let counts = |it: &Self| {
            let reads = (it.recent_hits, it.stale_hits, it.misses);
            (reads, it.inserts, it.evictions, it.expirations, it.flips, it.loads)
        };
        counts(self) == counts(other)
    }
}

impl Stats {
    /// Recent and stale hits together.
    pub fn hits(&self) -> u64 {
        self.recent_hits + self.stale_hits
    }

    /// The share of reads that hit, from 0 to 1; zero before the first read.
    pub fn hit_ratio(&self) -> f64 {
        self.hits() as f64 / (self.hits() + self.misses).max(1) as f64
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Count {
    RecentHit,
    StaleHit,
    Miss,
    Insert,
    Eviction,
    Expiration,
    Load,
    FailedLoad,
    LoadNanos,
    Refresh,
    EvictedWeight,
}

/// Counters of its own for each thread, so that counting shares no memory.
#[derive(Default)]
pub(crate) struct Counters(Striped<CachePadded<[AtomicU64; Count::EvictedWeight as usize + 1]>>);

impl Counters {
    /// Cold, so that a read with no statistics stays in registers.
    #[cold]
    pub(crate) fn add(&self, count: Count, amount: u64) {
        self.0.get(seat())[count as usize].fetch_add(amount, Relaxed);
    }

    pub(crate) fn begin_load(&self) -> Instant {
        self.add(Count::Load, 1);
        Instant::now()
    }

    pub(crate) fn end_load(&self, began: Instant, failed: bool) {
        self.add(Count::LoadNanos, began.elapsed().as_nanos() as u64);
        if failed {
            self.add(Count::FailedLoad, 1);
        }
    }

    pub(crate) fn sum(&self, flips: u64) -> Stats {
        let all =
            |count| self.0.iter().map(move |(_, counts)| counts[count as usize].load(Relaxed));
        let sum = |count| all(count).fold(0, u64::wrapping_add);
        Stats {
            recent_hits: sum(Count::RecentHit),
            stale_hits: sum(Count::StaleHit),
            misses: sum(Count::Miss),
            inserts: sum(Count::Insert),
            evictions: sum(Count::Eviction),
            expirations: sum(Count::Expiration),
            flips,
            loads: sum(Count::Load),
            failed_loads: sum(Count::FailedLoad),
            load_time: all(Count::LoadNanos).map(Duration::from_nanos).sum(),
            refreshes: sum(Count::Refresh),
            evicted_weight: sum(Count::EvictedWeight),
        }
    }
}
