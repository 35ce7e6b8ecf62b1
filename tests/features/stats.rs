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

#[test]
fn loads_are_timed_and_their_failures_counted() {
    let (cache, pause) = (Numbers::builder().statistics(true).build(), secs(1) / 100);
    cache.get_or_insert_with(1, || (std::thread::sleep(pause), 1).1);
    assert_eq!(cache.try_get_or_insert_with(2, || Err(())), Err(()));
    panic_of(|| cache.get_or_insert_with(2, || fail()));
    drop(started(cache.get_or_insert_with_async(2, later(1))));
    cache.get_or_insert_with_ref(&1, || unreachable!());
    assert_eq!(cache.pin().get(&2), None);
    let stats = cache.stats().unwrap();
    assert_eq!((stats.hits(), stats.misses, stats.loads, stats.failed_loads), (1, 5, 4, 3));
    assert!(stats.load_time >= pause);
}

#[test]
fn evicted_weight_is_that_of_the_evicted_alone() {
    for (weighed, each) in [(true, 7), (false, 1)] {
        for rig in rigs(|cache| if weighed { cache.weigher(|_, _| 7) } else { cache }) {
            rig.fill(0..10);
            assert!(rig.remove(&0) && !rig.insert(1, 1) && !rig.insert_with_ttl(2, 2, secs(0)));
            rig.maintain();
            rig.set_capacity(3);
            assert_eq!(rig.stats().unwrap().evicted_weight, 5 * each);
        }
    }
}
