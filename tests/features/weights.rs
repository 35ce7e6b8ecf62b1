//! The weight budget, and changing limits at run time.

use gentab::Cause::{Evicted, Refused, Replaced};
use gentab::{Cache, Change, SettingsError};

use crate::support::Heard::Out;
use crate::support::*;

/// Caches in which a value is its own weight.
fn scales(budget: u64) -> impl Iterator<Item = Rig> {
    rigs(move |cache| cache.max_weight(budget).weigher(|_, &value| value))
}

fn recount(cache: &Numbers) -> u64 {
    cache.iter().map(|(_, value)| value).sum()
}

#[test]
fn one_entry_may_take_most_or_all_of_the_budget() {
    for rig in scales(1000) {
        rig.insert(0, 600);
        (1..=400).for_each(|key| _ = rig.insert(key, 1));
        assert_eq!((rig.peek(&0), rig.len(), rig.weight()), (Some(600), 401, 1000));
        rig.clear();
        rig.insert(0, 1000);
        assert_eq!((rig.peek(&0), rig.weight()), (Some(1000), 1000));
    }
}

#[test]
fn a_heavy_newcomer_evicts_no_more_than_it_needs() {
    let rig = Rig::new(Cache::builder().max_weight(1000).weigher(|_, &value| value));
    (1..=100).for_each(|key| _ = rig.insert(key, 10));
    rig.insert(0, 600);
    assert_eq!((rig.peek(&0), rig.weight(), rig.gone(Evicted).len()), (Some(600), 1000, 60));
}

#[test]
fn weights_are_exact_beyond_32_bits() {
    const GIB: u64 = 1 << 30;
    for rig in scales(10 * GIB + 1) {
        rig.insert(1, 5 * GIB);
        rig.insert(2, 5 * GIB + 1);
        assert_eq!((rig.len(), rig.weight()), (2, 10 * GIB + 1));
        rig.insert(3, 1);
        assert_eq!((rig.len(), rig.weight()), (2, recount(&rig)));
    }
}

#[test]
fn a_total_beyond_64_bits_is_over_any_budget() {
    for rig in [u64::MAX, u64::MAX - 1].into_iter().flat_map(scales) {
        (0..5).for_each(|key| _ = rig.insert(key, u64::MAX - 1));
        assert_eq!((rig.len(), rig.weight()), (1, u64::MAX - 1));
    }
}

#[test]
fn an_entry_over_the_budget_is_refused_and_takes_only_its_old_value_along() {
    for rig in scales(100) {
        for heavy in [101, u64::MAX] {
            let writes: [&dyn Fn(); 4] = [
                &|| _ = rig.insert(1, heavy),
                &|| _ = rig.insert_with_ttl(1, heavy, secs(1)),
                &|| _ = rig.replace(1, heavy),
                &|| _ = rig.compute(1, |_| Change::Put(heavy)),
            ];
            for write in writes {
                rig.fill([1, 99]);
                write();
                assert_eq!(rig.heard(), [Out(1, 1, Replaced), Out(1, heavy, Refused)]);
                assert_eq!((rig.get(&1), rig.weight()), (None, 99));
            }
            rig.insert(1, heavy);
            rig.insert_new(1, heavy);
            assert_eq!(rig.get_or_insert_with(1, || heavy), heavy);
            assert_eq!((rig.heard(), rig.weight()), (vec![Out(1, heavy, Refused); 3], 99));
        }
    }
}

#[test]
fn the_total_follows_overwrites_and_expiry() {
    for rig in scales(100) {
        (1..=4).for_each(|key| _ = rig.insert_with_ttl(key, 10, secs(key)));
        rig.replace(1, 30);
        rig.increment(&2, 5).unwrap();
        rig.insert_with_ttl(3, 0, secs(3));
        assert_eq!(rig.weight(), 55);
        rig.replace(4, 70);
        assert!(rig.weight() <= 100 && rig.weight() == recount(&rig));
        rig.pass(4);
        rig.maintain();
        assert_eq!((rig.len(), rig.weight()), (0, 0));
    }
}

#[test]
fn whichever_limit_is_met_first_holds() {
    for rig in rigs(|cache| cache.capacity(10).max_weight(100).weigher(|_, &value| value)) {
        for (weight, len) in [(0, 10), (1, 10), (25, 4)] {
            rig.clear();
            (0..50).for_each(|key| _ = rig.insert(key, weight));
            assert_eq!((rig.len() as u64, rig.weight()), (len, len * weight));
        }
    }
}

#[test]
fn limits_shrink_grow_and_lift_at_run_time() {
    for rig in rigs(|cache| cache.weigher(|_, _| 2)) {
        rig.fill(0..500);
        rig.set_capacity(200);
        assert_eq!((rig.capacity(), rig.len(), rig.gone(Evicted).len()), (200, 200, 300));
        assert_eq!(rig.set_max_weight(101), Ok(()));
        assert_eq!((rig.max_weight(), rig.weight(), rig.gone(Evicted).len()), (101, 100, 150));
        assert_eq!(rig.set_max_weight(u64::MAX), Ok(()));
        rig.fill(500..1000);
        assert_eq!(rig.len(), 200);
        rig.set_capacity(usize::MAX);
        rig.fill(1000..1500);
        assert_eq!(rig.len(), 700);
        assert_eq!(rig.set_max_weight(0), Ok(()));
        assert_eq!((rig.len(), rig.weight()), (0, 0));
    }
}

#[test]
fn a_budget_without_a_weigher_is_an_error() {
    let builder = || Numbers::builder().max_weight(5);
    assert_eq!(builder().try_build().err(), Some(SettingsError::NoWeigher));
    assert!(panic_of(|| builder().build()).contains("`max_weight` needs a `weigher`"));
    let cache = Cache::new(5);
    cache.insert(1, 1);
    assert_eq!((cache.set_max_weight(0), cache.weight()), (Err(SettingsError::NoWeigher), 1));
}

#[test]
fn a_panic_in_the_weigher_changes_nothing() {
    for rig in rigs(|cache| cache.weigher(|_, &value| if value == 0 { fail() } else { value })) {
        rig.fill([5]);
        panic_of(|| rig.insert(5, 0));
        panic_of(|| rig.decrement(&5, 5));
        panic_of(|| rig.get_or_insert_with(6, || 0));
        assert_eq!((rig.heard(), rig.get(&5), rig.weight()), (vec![], Some(5), 5));
        assert_eq!(rig.get_or_insert_with(6, || 6), 6);
    }
}

/// Half of the budget has expired, and the other half had earlier deadlines that were put off.
fn half_expired(rig: &Rig) {
    (0..1000).for_each(|key| _ = rig.insert_with_ttl(key, 1, secs(1 + key % 2)));
    (0..1000).step_by(2).for_each(|key| _ = rig.insert(key, 1));
    rig.pass(2);
    rig.heard();
}

#[test]
fn expired_weight_goes_before_live_weight() {
    let ways: [fn(&Numbers); 6] = [
        |cache| _ = cache.insert(5000, 400),
        |cache| _ = cache.insert(5000, 500),
        |cache| _ = cache.get_or_insert_with(5000, || 400),
        |cache| _ = cache.replace(0, 400),
        |cache| cache.set_max_weight(600).unwrap(),
        |cache| cache.set_capacity(600),
    ];
    for way in ways {
        for rig in scales(1000) {
            half_expired(&rig);
            way(&rig);
            assert_eq!(rig.gone(Evicted), []);
            assert!((0..1000).step_by(2).all(|key| rig.contains_key(&key)));
            assert!(rig.weight() <= rig.max_weight() && rig.len() <= rig.capacity());
        }
    }
    for rig in scales(1000) {
        half_expired(&rig);
        rig.insert(5000, 510);
        assert_eq!((rig.stats().unwrap().expirations, rig.weight() <= 1000), (500, true));
    }
}

#[test]
fn what_weighs_nothing_is_evicted_for_the_count_alone() {
    for rig in scales(100) {
        (0..300).for_each(|key| _ = rig.insert(key, 0));
        (300..2000).for_each(|key| _ = (rig.get(&(key / 7)), rig.insert(key, 1 + key % 60)));
        rig.replace(1999, 100);
        assert_eq!(rig.set_max_weight(0), Ok(()));
        assert_eq!(sorted(rig.keys()), Vec::from_iter(0..300));
        rig.set_capacity(10);
        assert_eq!((rig.len(), rig.keys().count()), (10, 10));
        rig.set_max_weight(1).unwrap();
        rig.keys().for_each(|key| _ = rig.replace(key, 1));
        assert_eq!((rig.len(), rig.weight()), (1, 1));
    }
}

#[test]
fn weightless_entries_keep_their_turn_in_an_exact_order() {
    let builder = Cache::builder().policy(gentab::Policy::Lru).max_weight(2);
    let rig = Rig::new(builder.weigher(|_, &value| value));
    [0, 0, 0, 1, 1, 1].into_iter().zip(0..).for_each(|(weight, key)| _ = rig.insert(key, weight));
    rig.get(&1);
    assert_eq!(Vec::from_iter(std::iter::from_fn(|| Some(rig.evict()?.0))), [0, 2, 4, 5, 1]);
}
