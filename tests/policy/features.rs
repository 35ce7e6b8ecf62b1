//! Limits, expiry, events and loading, with every policy.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::{Arc, Weak};
use std::time::Duration;

use gentab::{Cache, CacheBuilder, Cause, Event, ManualClock, Policy};
use rand::prelude::*;

use crate::support::{Log, builder, pops};

#[test]
fn the_capacity_is_exact() {
    for &policy in Policy::ALL {
        for capacity in [0, 1, 2, 7, 1001] {
            let cache = builder(policy).capacity(capacity).build();
            for key in 0..3 * capacity + 5 {
                cache.insert(key as u32, 0);
                assert_eq!(cache.len(), capacity.min(key + 1), "{policy}");
                assert_eq!(cache.contains_key(&(key as u32)), capacity > 0, "{policy}");
            }
            assert_eq!(cache.keys().count(), capacity, "{policy}");
            cache.set_capacity(0);
            assert_eq!(cache.keys().count(), 0, "{policy}");
        }
    }
}

#[test]
fn evict_empties_any_cache_but_a_generational_one() {
    for &policy in &Policy::ALL[1..] {
        let cache = builder(policy).capacity(300).build();
        (0..1_000).for_each(|key| _ = cache.insert(key, 0));
        assert_eq!((pops(&cache).len(), cache.len()), (300, 0), "{policy}");
    }
}

#[test]
fn equal_hashes_confuse_no_policy() {
    #[derive(Default)]
    struct Constant;
    impl Hasher for Constant {
        fn write(&mut self, _: &[u8]) {}
        fn finish(&self) -> u64 {
            7
        }
    }
    for &policy in Policy::ALL {
        let hasher = BuildHasherDefault::<Constant>::default();
        let cache = CacheBuilder::with_hasher(hasher).policy(policy).capacity(20).build();
        (0..200).for_each(|key| assert!(cache.insert(key, key)));
        assert_eq!((cache.keys().count(), cache.get(&199)), (20, Some(199)), "{policy}");
        if policy == Policy::Lru {
            assert!((180..200).all(|key| cache.contains_key(&key)));
        }
    }
}

#[test]
fn a_listener_may_use_the_cache() {
    for &policy in Policy::ALL {
        let cache = Arc::new_cyclic(|cache: &Weak<Cache<u32, u64>>| {
            let cache = cache.clone();
            let listener = move |event: Event<'_, u32, u64>| {
                if let (Event::Removed { key, value: 0, .. }, Some(cache)) =
                    (event, cache.upgrade())
                {
                    (0..300).for_each(|other| _ = cache.get(&(other % 8)));
                    cache.insert(key + 1_000, 1);
                    cache.maintain();
                }
            };
            builder(policy).capacity(4).listener(listener).build()
        });
        (0..40).for_each(|key| _ = cache.insert(key, 0));
        assert_eq!((cache.len(), cache.keys().count()), (4, 4), "{policy}");
    }
}

/// Follows the contents by events alone, with weights, expiry, loading and changing limits.
#[test]
fn events_limits_and_contents_agree_with_all_features_on() {
    let weight = |value: u64| value % 23;
    for (seed, &policy) in Policy::ALL.iter().enumerate() {
        let mut rng = StdRng::seed_from_u64(seed as u64);
        let (log, clock) = (Log::default(), ManualClock::new());
        let settings = builder(policy).capacity(30).max_weight(300).clock(clock.clone());
        let settings = settings.weigher(move |_, &value| weight(value)).statistics(true);
        let cache = log.attach(settings.time_to_live(Duration::from_secs(40))).build();
        // Each value that is held, with its key and deadline.
        let (mut held, mut now, mut evictions) = (HashMap::new(), 0, 0);
        for value in 0..6_000 {
            let key = rng.random_range(0..80);
            let written = match rng.random_range(0..20) {
                0 => {
                    clock.advance(Duration::from_secs(3));
                    now += 3;
                    cache.maintain();
                    false
                }
                1 if key < 8 => {
                    cache.set_capacity(rng.random_range(0..60));
                    cache.set_max_weight(rng.random_range(10..500)).unwrap();
                    false
                }
                1 | 2 => {
                    cache.remove(&key);
                    false
                }
                3..10 => cache.get_or_insert_with(key, || value) == value,
                _ => {
                    cache.insert(key, value);
                    true
                }
            };
            written.then(|| held.insert(value, (key, now + 40)));
            for (key, value, cause) in log.take() {
                let (stored_under, deadline) = held.remove(&value).expect("one departure");
                assert_eq!((key, cause == Cause::Expired), (stored_under, deadline <= now));
                evictions += u64::from(cause == Cause::Evicted);
            }
            let total: u64 = held.keys().copied().map(weight).sum();
            assert_eq!((cache.len(), cache.weight()), (held.len(), total), "{policy}");
            assert!(cache.len() <= cache.capacity() && total <= cache.max_weight(), "{policy}");
            assert!(held.iter().all(|(&value, (key, _))| cache.peek(key) == Some(value)));
        }
        assert!(evictions > 0 && cache.stats().unwrap().evictions == evictions, "{policy}");
    }
}
