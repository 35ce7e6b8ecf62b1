//! Caches for the tests, and checks that several of them share.

use std::sync::{Arc, Mutex};

use gentab::{Cache, CacheBuilder, Cause, Event, Policy};

pub type Builder = CacheBuilder<u32, u64>;

pub fn builder(policy: Policy) -> Builder {
    Cache::builder().policy(policy)
}

/// The departures that a listener has heard.
#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<Vec<(u32, u64, Cause)>>>);

impl Log {
    pub fn attach(&self, builder: Builder) -> Builder {
        let log = self.clone();
        builder.listener(move |event| {
            if let Event::Removed { key, value, cause } = event {
                log.0.lock().unwrap().push((*key, *value, cause));
            }
        })
    }

    pub fn take(&self) -> Vec<(u32, u64, Cause)> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

pub fn sorted_keys(cache: &Cache<u32, u64>) -> Vec<u32> {
    let mut keys: Vec<_> = cache.keys().collect();
    keys.sort_unstable();
    keys
}

/// The keys that `evict` gives until it has none.
pub fn pops<K: std::hash::Hash + Eq + Clone, V: Clone>(cache: &Cache<K, V>) -> Vec<K> {
    std::iter::from_fn(|| cache.evict()).map(|(key, _)| key).collect()
}

/// Reads each key, inserts it on a miss, and returns the share of hits.
pub fn replay(cache: &Cache<u32, u64>, keys: impl IntoIterator<Item = u32>) -> f64 {
    let (mut hits, mut requests) = (0, 0);
    for key in keys {
        requests += 1;
        match cache.get(&key) {
            Some(_) => hits += 1,
            None => _ = cache.insert(key, 1),
        }
    }
    f64::from(hits) / f64::from(requests)
}
