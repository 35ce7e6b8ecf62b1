//! Policies outlast their counters of uses and periods.

use gentab::Policy;

use crate::support::{builder, pops, replay};

const USES: u32 = (1 << 16) + 10;

#[test]
fn tiny_caches_keep_their_limit_and_have_a_victim() {
    for policy in [Policy::Adaptive, Policy::Lru, Policy::LfuAging] {
        for capacity in 1..=3 {
            let cache = builder(policy).capacity(capacity).build();
            for key in 0..USES {
                assert!(cache.insert(key, 0));
                assert_eq!(cache.len(), capacity.min(key as usize + 1), "{policy}, key {key}");
            }
            assert_eq!(pops(&cache).len(), capacity, "{policy}");
        }
    }
}

#[test]
fn a_count_of_uses_does_not_wrap() {
    for (policy, order) in [(Policy::Lfu, [2, 1]), (Policy::Mfu, [1, 2])] {
        let cache = builder(policy).build();
        replay(&cache, (0..USES).map(|_| 1).chain([2; 100]));
        assert_eq!(pops(&cache), order, "{policy}");
    }
}

#[test]
fn an_old_adaptive_cache_still_takes_up_a_new_working_set() {
    let cache = builder(Policy::Adaptive).capacity(100).build();
    // Each round is a few periods, so their counter wraps many times.
    for round in 0..500 {
        let keys = || round * 80..(round + 1) * 80;
        let hits = replay(&cache, (0..20).flat_map(|_| keys()));
        assert!(hits > 0.3, "round {round}: {hits}");
    }
}
