//! Sends a trace through one cache.

use std::io;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::thread;
use std::time::Instant;

use gentab::Cache;
use lru::LruCache;

use crate::trace::Trace;

/// Requests that a thread takes at once: enough to keep the shared cursor out of the timing, and
/// few enough to keep the trace's order.
const BATCH: usize = 32;

/// What one replay measured.
pub struct Outcome {
    pub hit_percent: f64,
    pub million_requests_a_second: f64,
}

/// Replays `trace` through a gentab cache.
pub fn gentab(trace: &Trace, cache: &Cache<u64, u64>, threads: usize) -> io::Result<Outcome> {
    replay(trace, threads, |key| {
        let hit = cache.get(&key).is_some();
        if !hit {
            cache.insert(key, key);
        }
        hit
    })
}

/// Replays `trace` through `Mutex<LruCache>`, with gentab's hasher.
pub fn mutex_lru(trace: &Trace, capacity: NonZeroUsize, threads: usize) -> io::Result<Outcome> {
    // `LruCache` allocates for its whole capacity at once, and room beyond the keys is never used.
    let capacity = capacity.min(NonZeroUsize::new(trace.distinct).unwrap_or(NonZeroUsize::MIN));
    let hasher = gentab::DefaultState::default();
    let cache = Mutex::new(LruCache::with_hasher(capacity, hasher));
    let lock = || cache.lock().unwrap_or_else(PoisonError::into_inner);
    replay(trace, threads, |key| {
        // An application fetches the missing value between the two calls, with the lock released.
        let hit = lock().get(&key).is_some();
        if !hit {
            lock().put(key, key);
        }
        hit
    })
}

/// Has `threads` threads take requests in order. `request` says whether one was a hit.
fn replay(
    trace: &Trace,
    threads: usize,
    request: impl Fn(u64) -> bool + Sync,
) -> io::Result<Outcome> {
    let cursor = AtomicUsize::new(0);
    let started = OnceLock::new();
    let work = || {
        started.get_or_init(Instant::now);
        let next_batch = || {
            let batch = cursor.fetch_add(1, Ordering::Relaxed);
            trace.requests.chunks(BATCH).nth(batch)
        };
        let keys = std::iter::from_fn(next_batch).flatten();
        keys.filter(|&&key| request(key)).count()
    };
    let hits = thread::scope(|scope| -> io::Result<usize> {
        let workers = (0..threads)
            .map(|_| thread::Builder::new().spawn_scoped(scope, work))
            .collect::<io::Result<Vec<_>>>()?;
        let hits = workers.into_iter().map(|worker| worker.join());
        Ok(hits.map(|hits| hits.expect("a worker panicked")).sum())
    })?;
    let seconds = started.get_or_init(Instant::now).elapsed().as_secs_f64();
    let requests = trace.requests.len() as f64;
    Ok(Outcome {
        hit_percent: 100.0 * hits as f64 / requests,
        million_requests_a_second: requests / seconds / 1e6,
    })
}
