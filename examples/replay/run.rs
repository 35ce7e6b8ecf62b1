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
    /// The same by size, if requests have sizes.
    pub byte_hit_percent: Option<f64>,
    pub million_requests_a_second: f64,
}

/// Replays `trace` through a gentab cache.
pub fn gentab(trace: &Trace, cache: &Cache<u64, u64>, threads: usize) -> io::Result<Outcome> {
    gentab_sized((trace, &[]), cache, threads)
}

/// The same with the size of each request, which becomes its value. With no sizes, each is zero.
pub fn gentab_sized(
    trace: (&Trace, &[u64]),
    cache: &Cache<u64, u64>,
    threads: usize,
) -> io::Result<Outcome> {
    replay(trace, threads, |key, size| {
        let hit = cache.get(&key).is_some();
        if !hit {
            cache.insert(key, size);
        }
        hit
    })
}

/// Replays `trace` through `Mutex<LruCache>`, with gentab's hasher.
pub fn mutex_lru(
    trace: (&Trace, &[u64]),
    (capacity, budget): (NonZeroUsize, u64),
    threads: usize,
) -> io::Result<Outcome> {
    // `LruCache` allocates for its whole capacity at once, and room beyond the keys is never used.
    let capacity = capacity.min(NonZeroUsize::new(trace.0.distinct).unwrap_or(NonZeroUsize::MIN));
    let hasher = gentab::DefaultState::default();
    let cache = Mutex::new((LruCache::with_hasher(capacity, hasher), 0_u128));
    let lock = || cache.lock().unwrap_or_else(PoisonError::into_inner);
    replay(trace, threads, |key, size| {
        // An application fetches the missing value between the two calls, with the lock released.
        let hit = lock().0.get(&key).is_some();
        if !hit && size <= budget {
            let (lru, weight) = &mut *lock();
            let size_of = |gone: Option<(u64, u64)>| gone.map_or(0, |(_, size)| u128::from(size));
            *weight = *weight + u128::from(size) - size_of(lru.push(key, size));
            while *weight > budget.into() {
                *weight -= size_of(lru.pop_lru());
            }
        }
        hit
    })
}

/// Has `threads` threads take requests in order. `request` says whether one was a hit.
fn replay(
    (trace, sizes): (&Trace, &[u64]),
    threads: usize,
    request: impl Fn(u64, u64) -> bool + Sync,
) -> io::Result<Outcome> {
    let add = |a: (usize, u128), b: (usize, u128)| (a.0 + b.0, a.1 + b.1);
    let cursor = AtomicUsize::new(0);
    let started = OnceLock::new();
    let work = || {
        started.get_or_init(Instant::now);
        let next_batch = || {
            let batch = cursor.fetch_add(1, Ordering::Relaxed);
            Some((batch * BATCH..).zip(trace.requests.chunks(BATCH).nth(batch)?))
        };
        let requests = std::iter::from_fn(next_batch).flatten();
        let sized = requests.map(|(at, &key)| (key, sizes.get(at).copied().unwrap_or(0)));
        sized
            .filter(|&(key, size)| request(key, size))
            .map(|(_, size)| (1, size.into()))
            .fold((0, 0), add)
    };
    let (hits, bytes) = thread::scope(|scope| -> io::Result<_> {
        let workers = (0..threads)
            .map(|_| thread::Builder::new().spawn_scoped(scope, work))
            .collect::<io::Result<Vec<_>>>()?;
        let hits = workers.into_iter().map(|worker| worker.join());
        Ok(hits.map(|hits| hits.expect("a worker panicked")).fold((0, 0), add))
    })?;
    let seconds = started.get_or_init(Instant::now).elapsed().as_secs_f64();
    let requests = trace.requests.len() as f64;
    let all_bytes: u128 = sizes.iter().copied().map(u128::from).sum();
    Ok(Outcome {
        byte_hit_percent: (!sizes.is_empty())
            .then(|| 100.0 * bytes as f64 / all_bytes.max(1) as f64),
        hit_percent: 100.0 * hits as f64 / requests,
        million_requests_a_second: requests / seconds / 1e6,
    })
}
