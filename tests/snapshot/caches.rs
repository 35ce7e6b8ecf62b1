//! What a cache's snapshot keeps beside keys and values.

use std::hash::RandomState;
use std::time::Duration;

use gentab::snapshot::SnapshotErrorKind;
use gentab::{Cache, Expiry, ManualClock, Policy, Remaining, Table};

use crate::bytes_of;
use crate::format::backdated;

const HOUR: Duration = Duration::from_secs(3600);

fn saved(cache: &Cache<u64, u64>) -> Vec<u8> {
    let mut bytes = Vec::new();
    assert_eq!(cache.save_to(&mut bytes).unwrap(), cache.len());
    bytes
}

/// The lifetime left, to the nearest hour, since the test's own run counts as downtime.
fn hours_left(cache: &Cache<u64, u64>, key: u64) -> Option<u64> {
    cache.remaining(&key).map(|remaining| match remaining {
        Remaining::For(time) => (time + HOUR / 2).as_secs() / 3600,
        Remaining::Forever => u64::MAX,
    })
}

/// A full cache of the keys below 1000, in which those below 100 are recent, and at most one other.
fn with_a_hot_set() -> Vec<u8> {
    let cache = Cache::new(1000);
    (&cache).extend((0..1000).map(|key| (key, key)));
    assert!((0..100).all(|key| cache.get(&key).is_some()));
    let before = cache.info();
    assert_eq!(before.recent, 101);
    let bytes = saved(&cache);
    assert_eq!(cache.info(), before, "saving is not a use");
    bytes
}

#[test]
fn deadlines_are_kept_and_downtime_counts() {
    let clock = ManualClock::new();
    let cache = Cache::builder().time_to_live(10 * HOUR).clock(clock.clone()).build();
    cache.insert(0, 0);
    cache.insert_with_ttl(1, 1, 4 * HOUR);
    cache.insert_with_ttl(2, 2, HOUR);
    cache.insert_with_expiry(3, 3, Expiry::NEVER);
    cache.insert_with_expiry(4, 4, Expiry::after(13 * HOUR).or_idle(6 * HOUR));
    cache.insert_with_expiry(5, 5, Expiry::NEVER.or_idle(4 * HOUR));
    cache.insert_with_ttl(6, 6, Duration::MAX);
    clock.advance(2 * HOUR);
    let bytes = backdated(&saved(&cache), 3 * 3600);

    let clock = ManualClock::new();
    clock.advance(1000 * HOUR);
    let copy = Cache::builder().time_to_live(HOUR).clock(clock.clone()).build();
    let report = copy.load_from(&bytes[..]).unwrap();
    assert_eq!((report.loaded, report.expired, report.skipped), (4, 2, 0));
    let left = [0, 1, 2, 3, 4, 5, 6].map(|key| hours_left(&copy, key));
    assert_eq!(left, [Some(5), None, None, Some(u64::MAX), Some(1), None, Some(u64::MAX)]);

    copy.get(&4);
    assert_eq!(hours_left(&copy, 4), Some(6), "a use renews the time to idle");
    clock.advance(5 * HOUR);
    copy.get(&4);
    assert_eq!(hours_left(&copy, 4), Some(3), "but not past the time to live");
    assert_eq!(copy.get(&0), None);
}

#[test]
fn a_wall_clock_that_went_back_adds_no_time() {
    let cache = Cache::new(10);
    cache.insert_with_ttl(0, 0, 2 * HOUR);
    let copy = Cache::new(10);
    copy.load_from(&backdated(&saved(&cache), -100 * 3600)[..]).unwrap();
    assert_eq!(hours_left(&copy, 0), Some(2));
}

#[test]
fn entries_without_a_lifetime_get_the_default() {
    let cache = Cache::builder().time_to_live(3 * HOUR).build();
    cache.load_from(&bytes_of([(0_u64, 0_u64)])[..]).unwrap();
    assert_eq!(hours_left(&cache, 0), Some(3));
}

#[test]
fn a_table_takes_a_cache_unless_deadlines_would_be_lost() {
    let cache = Cache::new(10);
    cache.insert(0, 0);
    let table = Table::<u64, u64, _>::with_hasher(RandomState::new());
    table.load_from(&saved(&cache)[..]).unwrap();
    cache.insert_with_ttl(1, 1, HOUR);
    let error = table.load_from(&saved(&cache)[..]).unwrap_err();
    assert!(matches!(error.kind(), SnapshotErrorKind::HasDeadlines));
    assert_eq!(table.iter().collect::<Vec<_>>(), [(0, 0)]);
}

#[test]
fn a_smaller_cache_prefers_recent_entries() {
    let bytes = with_a_hot_set();
    let is_hot = |key: &u64| *key < 100 || *key == 999;
    for size in [0, 1, 50, 101, 150, 1000, 5000] {
        let by_count = Policy::ALL.iter().map(|&p| Cache::builder().capacity(size).policy(p));
        let by_weight = Cache::builder().max_weight(3 * size as u64 + 2).weigher(|_, _| 3);
        for builder in by_count.chain([by_weight]) {
            let cache: Cache<u64, u64> = builder.build();
            let report = cache.load_from(&bytes[..]).unwrap();
            let fitting = size.min(1000);
            assert_eq!((report.loaded, report.skipped), (fitting, 1000 - fitting));
            assert_eq!(cache.len(), fitting);
            assert_eq!(cache.keys().filter(is_hot).count(), size.min(101));
        }
    }
}

#[test]
fn stale_entries_overwrite_but_do_not_evict() {
    let cache = Cache::<u64, u64>::new(200);
    (&cache).extend((500..510).chain(2000..2089).map(|key| (key, 0)));
    cache.load_from(&with_a_hot_set()[..]).unwrap();
    assert!((0..100).chain(500..510).all(|key| cache.peek(&key) == Some(key)));
    assert!((2000..2089).all(|key| cache.contains_key(&key)));
}

#[test]
fn snapshots_can_follow_each_other_in_a_stream() {
    let bytes = [bytes_of([(1_u8, 1_u8)]), bytes_of([(2_u8, 2_u8)])].concat();
    let (mut stream, cache) = (&bytes[..], Cache::<u8, u8>::new(10));
    for len in [1, 2] {
        cache.load_from(&mut stream).unwrap();
        assert_eq!(cache.len(), len);
    }
    assert!(stream.is_empty());
}

#[test]
fn an_lru_cache_marks_what_it_used_last() {
    let cache = Cache::builder().capacity(1000).policy(Policy::Lru).build();
    (&cache).extend((0..1000).map(|key| (key, key)));
    assert!((0..100).all(|key| cache.get(&key).is_some()));
    let smaller = Cache::<u64, u64>::new(700);
    smaller.load_from(&saved(&cache)[..]).unwrap();
    assert!((0..100).chain(900..1000).all(|key| smaller.contains_key(&key)));
}
