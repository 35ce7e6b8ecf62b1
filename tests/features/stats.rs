//! Statistics. The model test checks them in combination.

use gentab::Cache;

use crate::support::*;

#[test]
fn they_are_off_unless_asked_for() {
    assert_eq!(Numbers::new(1).stats(), None);
    let stats = Numbers::builder().statistics(true).build().stats().unwrap();
    assert_eq!((stats, stats.hit_ratio()), (Default::default(), 0.0));
}

#[test]
fn hits_are_told_apart_by_generation_and_counts_outlast_a_clear() {
    let rig = Rig::new(Cache::builder().capacity(3));
    rig.fill(0..3);
    for key in [2, 0, 0, 9] {
        rig.get(&key);
    }
    assert!(rig.peek(&1).is_some() && !rig.contains_key(&9));
    rig.get_or_insert_with(3, || 3);
    rig.insert_with_ttl(3, 4, secs(0));
    rig.maintain();
    rig.clear();
    let stats = rig.stats().unwrap();
    assert_eq!((stats.recent_hits, stats.stale_hits, stats.misses), (2, 1, 2));
    assert_eq!((stats.inserts, stats.evictions, stats.expirations), (5, 1, 1));
    assert_eq!((stats.flips, stats.loads, stats.hit_ratio()), (2, 1, 0.6));
}

#[test]
fn no_count_is_lost_among_many_threads() {
    for rig in rigs(|cache| cache) {
        rig.fill([0]);
        together(20, |_| (0..200).for_each(|key| _ = rig.get(&(key % 2))));
        let stats = rig.stats().unwrap();
        assert_eq!((stats.hits(), stats.misses), (2000, 2000));
    }
}
