//! What every contender can do, and the timed loops over it.

use std::hint::black_box;
use std::ops::Range;
use std::time::Instant;

use hdrhistogram::Histogram;

use crate::Payload;

/// The durations of single calls, in nanoseconds.
pub struct Latencies(Histogram<u64>);

impl Default for Latencies {
    fn default() -> Self {
        Self(Histogram::new_with_max(60_000_000_000, 2).expect("the bounds are valid"))
    }
}

impl Latencies {
    #[inline]
    fn time<T>(&mut self, call: impl FnOnce() -> T) {
        let start = Instant::now();
        black_box(call());
        self.0.saturating_record(start.elapsed().as_nanos() as u64);
    }

    /// Pools the calls of several threads.
    pub fn merge(parts: Vec<Self>) -> Self {
        Self(parts.into_iter().map(|part| part.0).sum())
    }

    /// The duration that `percent` of the calls stayed within.
    pub fn percentile(&self, percent: f64) -> f64 {
        self.0.value_at_percentile(percent) as f64
    }
}

/// A cache or a map under test.
///
/// The loops are provided methods, so each is compiled for each contender: through `dyn Store`
/// a whole batch costs one indirect call. A loop that reads returns its count of misses.
pub trait Store<P: Payload>: Send + Sync {
    /// Returns a copy of the value, and counts as a use of the key.
    fn get(&self, key: &P::Key) -> Option<P::Value>;

    /// Inserts or overwrites.
    fn insert(&self, key: P::Key, value: P::Value);

    /// Finishes deferred work, and counts the entries.
    fn settled_len(&self) -> usize;

    /// Gets each key.
    fn read(&self, keys: &[P::Key]) -> usize {
        misses(keys, |key| self.get(key))
    }

    /// Gets three keys of every four, and overwrites the fourth.
    fn update(&self, keys: &[P::Key]) -> usize {
        update_loop(self, keys, |key| black_box(self.get(key)).is_none())
    }

    /// As [`Store::update`], with each get timed.
    fn timed_update(&self, keys: &[P::Key], reads: &mut Latencies) {
        update_loop(self, keys, |key| {
            reads.time(|| self.get(key));
            false
        });
    }

    /// Gets each key, and inserts it on a miss.
    fn aside(&self, keys: &[P::Key]) -> usize {
        let mut missed = 0;
        for key in keys {
            if black_box(self.get(key)).is_none() {
                self.insert(key.clone(), P::value(key));
                missed += 1;
            }
        }
        missed
    }

    /// Inserts the keys with these numbers.
    fn churn(&self, ids: Range<u64>) {
        for (key, value) in ids.map(entry::<P>) {
            self.insert(key, value);
        }
    }

    /// As [`Store::churn`], with each insert timed.
    fn timed_churn(&self, ids: Range<u64>, inserts: &mut Latencies) {
        for (key, value) in ids.map(entry::<P>) {
            inserts.time(|| self.insert(key, value));
        }
    }
}

/// Counts the keys for which `get` finds nothing.
#[inline]
pub(crate) fn misses<K, T>(keys: &[K], get: impl Fn(&K) -> Option<T>) -> usize {
    let missed = keys.iter().filter(|key| get(key).map(black_box).is_none());
    missed.count()
}

#[inline]
fn update_loop<P: Payload>(
    store: &(impl Store<P> + ?Sized),
    keys: &[P::Key],
    mut read_misses: impl FnMut(&P::Key) -> bool,
) -> usize {
    let mut missed = 0;
    for (call, key) in keys.iter().enumerate() {
        if call % 4 == 3 {
            store.insert(key.clone(), P::value(key));
        } else {
            missed += usize::from(read_misses(key));
        }
    }
    missed
}

#[inline]
pub(crate) fn entry<P: Payload>(id: u64) -> (P::Key, P::Value) {
    let key = P::key(id);
    let value = P::value(&key);
    (key, value)
}
