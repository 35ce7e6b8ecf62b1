//! What the adaptive policy keeps. Hashing is seeded anew each run, so the bounds leave a margin.

use gentab::{Cache, Policy};
use rand::prelude::*;

use crate::support::{builder, replay};

/// Caches of 1,000 entries: by count, by weight, and after a change of capacity either way.
fn caches() -> impl Iterator<Item = Cache<u32, u64>> {
    let resized = [50, 8_000].map(|first| {
        let cache = builder(Policy::Adaptive).capacity(first).build();
        replay(&cache, 1_000_000..1_010_000);
        cache.set_capacity(1_000);
        replay(&cache, 2_000_000..2_001_000);
        cache
    });
    let counted = builder(Policy::Adaptive).capacity(1_000).build();
    let weighed = builder(Policy::Adaptive).max_weight(5_000).weigher(|_, _| 5).build();
    [counted, weighed].into_iter().chain(resized)
}

fn passes(keys: std::ops::Range<u32>, count: usize) -> impl Iterator<Item = u32> {
    std::iter::repeat_n(keys, count).flatten()
}

#[test]
fn a_scan_leaves_the_hot_keys() {
    for cache in caches() {
        replay(&cache, passes(0..500, 6));
        replay(&cache, 10_000..15_000);
        let kept = replay(&cache, 0..500);
        assert!(kept > 0.7, "{kept}, where LRU keeps none");
    }
}

#[test]
fn a_loop_just_too_large_still_hits() {
    for cache in caches() {
        let hits = replay(&cache, passes(0..1_200, 30));
        assert!(hits > 0.65, "{hits}, where LRU has none");
    }
}

#[test]
fn a_new_working_set_takes_over_within_a_few_passes() {
    for cache in caches() {
        replay(&cache, passes(0..1_000, 10));
        replay(&cache, passes(5_000..5_900, 6));
        let hits = replay(&cache, 5_000..5_900);
        assert!(hits > 0.9, "{hits}");
    }
}

#[test]
fn a_loop_of_any_length_displaces_entries_that_were_once_hot() {
    for len in [1_200, 1_800, 2_600] {
        let cache = builder(Policy::Adaptive).capacity(1_000).build();
        // Samples find only good entries here, which must not end the sampling for good.
        replay(&cache, passes(0..1_050, 30));
        replay(&cache, passes(5_000..5_000 + len, 20));
        let kept = replay(&cache, 5_000..5_000 + len) * f64::from(len);
        assert!(kept > 500.0, "{kept} of a loop of {len}");
    }
}

#[test]
fn it_beats_lru_on_a_skewed_load() {
    let keys = || {
        let mut rng = StdRng::seed_from_u64(1);
        (0..100_000).map(move |_| 50_000_f64.powf(rng.random()) as u32)
    };
    let lru = replay(&builder(Policy::Lru).capacity(1_000).build(), keys());
    for cache in caches() {
        let hits = replay(&cache, keys());
        assert!(hits > lru + 0.04, "{hits} against {lru}");
    }
}
