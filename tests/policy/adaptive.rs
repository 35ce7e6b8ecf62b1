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

const BOTH: [Policy; 2] = [Policy::Adaptive, Policy::AdaptiveSize];

fn weighed(policy: Policy, budget: u64) -> Cache<u32, u64> {
    builder(policy).max_weight(budget).weigher(|_, &weight| weight).build()
}

#[test]
fn heavy_values_that_are_used_once_leave_the_hot_keys() {
    for (policy, heavy) in BOTH.into_iter().flat_map(|policy| [(policy, 2_000), (policy, 500)]) {
        let (cache, mut rng) = (weighed(policy, 10_000), StdRng::seed_from_u64(1));
        let hits = (0..400).map(|round| {
            cache.insert(1_000_000 + round, heavy);
            replay(&cache, (0..500).map(|_| rng.random_range(0..5_000)))
        });
        let hits = hits.sum::<f64>() / 400.0;
        assert!(hits > 0.965, "{policy}: {hits}, where the first requests leave 0.975");
    }
}

#[test]
fn a_newcomer_to_a_small_cache_outlasts_the_next_insert() {
    for (policy, room) in BOTH.into_iter().flat_map(|policy| [3, 10, 40, 150].map(|n| (policy, n)))
    {
        for cache in [builder(policy).capacity(room).build(), weighed(policy, room as u64)] {
            replay(&cache, 0..1_000);
            let lasts = |&key: &u32| (cache.insert(key, 1), cache.contains_key(&(key - 1))).1;
            let lasted = (1_000..1_200).filter(lasts).count();
            assert!(lasted > 190, "{policy}: {lasted} of 200 in room for {room}");
        }
    }
}

/// The share of hits on a skewed load, in which a key weighs what `weigh` says.
fn skewed(policy: Policy, budget: u64, weigh: fn(u32) -> u64) -> f64 {
    let (cache, mut rng) = (weighed(policy, budget), StdRng::seed_from_u64(1));
    let keys = (0..100_000).map(|_| 50_000_f64.powf(rng.random()) as u32);
    let hits = keys.filter(|&key| cache.get(&key).is_some() || !cache.insert(key, weigh(key)));
    hits.count() as f64 / 100_000.0
}

#[test]
fn heeding_size_wins_requests_where_sizes_differ_and_changes_nothing_where_they_do_not() {
    let [blind, heeding] = BOTH.map(|policy| skewed(policy, 100_000, |key| 1 << (key % 11)));
    assert!(heeding > blind + 0.04, "{heeding} against {blind}");
    let [blind, heeding] = BOTH.map(|policy| skewed(policy, 100_000, |_| 100));
    assert!((heeding - blind).abs() < 0.005, "{heeding} against {blind}");
}
