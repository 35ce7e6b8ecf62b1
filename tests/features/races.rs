//! Threads that race, and what must hold once they rest.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::yield_now;

use gentab::Cause::{Evicted, Expired, Explicit, Refused, Replaced};
use gentab::{Cause, Change, Clock, Expiry, Janitor, Policy};
use rand::prelude::*;

use crate::support::Heard::{In, Out};
use crate::support::*;

fn weight(value: u64) -> u64 {
    if value % 50 == 0 { 1000 } else { value % 9 }
}

/// Odd values are written with a lifetime.
fn expiry(value: u64) -> Expiry {
    match value % 4 {
        1 => Expiry::from_secs(3),
        3 => Expiry::NEVER.or_idle(secs(2)),
        _ => Expiry::NEVER,
    }
}

/// Makes random calls with values of its own, and returns the causes that it knows for sure.
fn churn(rig: &Rig, thread: u64) -> Vec<(u64, Cause)> {
    let (mut rng, mut known) = (StdRng::seed_from_u64(thread), Vec::new());
    for value in thread * 10_000..thread * 10_000 + 4000 {
        let key = rng.random_range(0..48);
        match rng.random_range(0..100) {
            0..35 => _ = rig.insert_with_expiry(key, value, expiry(value)),
            35..50 => _ = rig.get(&key),
            50..65 => {
                _ = rig.try_get_or_insert_with_expiry(key, || Ok::<_, ()>((value, expiry(value))));
            }
            65..75 => known.extend(rig.take(&key).map(|old| (old, Explicit))),
            75..90 => {
                let mut replaced = None;
                rig.compute(key, |old| {
                    // The heir has the old value's lifetime, so it needs the same parity.
                    replaced = old.copied().filter(|old| old % 2 == value % 2);
                    if value % 16 < 2 {
                        yield_now();
                    }
                    replaced.map_or(Change::Keep, |_| Change::Put(value))
                });
                known.extend(replaced.map(|old| (old, Replaced)));
            }
            90..92 => known.extend(rig.evict().map(|(_, old)| (old, Evicted))),
            92..94 => rig.maintain(),
            94 => rig.set_capacity(rng.random_range(8..24)),
            95 => rig.set_max_weight(rng.random_range(40..100)).unwrap(),
            _ => rig.pass(1),
        }
    }
    known
}

#[test]
fn each_value_departs_once_with_its_true_cause_and_the_books_balance() {
    let lru = || Numbers::builder().policy(Policy::Lru).pending_limit(4);
    for builder in builders().chain([lru(), lru().policy_thread()]) {
        let rig = Rig::new(builder.capacity(16).max_weight(64).weigher(|_, &value| weight(value)));
        let known = together(4, |thread| churn(&rig, thread)).concat();
        rig.maintain();
        assert!(rig.len() <= rig.capacity() && rig.weight() <= rig.max_weight());
        rig.pass(3);
        rig.maintain();
        let (len, total) = (rig.len(), rig.weight());
        let held = sorted(rig.iter().map(|(_, value)| value));
        assert_eq!((len, total), (held.len(), held.iter().copied().map(weight).sum()));

        let (mut stored, mut causes) = (Vec::new(), HashMap::new());
        // A policy thread may still be reporting its last victims.
        until(|| {
            for heard in rig.heard() {
                match heard {
                    In(_, value) => stored.push(value),
                    Out(_, value, cause) => {
                        assert_eq!(causes.insert(value, cause), None, "{value}")
                    }
                    Heard::Cleared => unreachable!(),
                }
            }
            stored.iter().filter(|value| !causes.contains_key(*value)).count() <= len
        });
        let with = |cause| sorted(causes.keys().copied().filter(|value| causes[value] == cause));
        assert!(known.iter().all(|(value, cause)| causes[value] == *cause));
        assert_eq!(with(Explicit).len(), known.iter().filter(|known| known.1 == Explicit).count());
        assert!(with(Expired).iter().all(|value| value % 2 == 1));
        assert!(held.iter().all(|value| value % 2 == 0 && !causes.contains_key(value)));
        let stats = rig.stats().unwrap();
        assert_eq!(
            [stats.inserts, stats.evictions, stats.expirations].map(|count| count as usize),
            [stored.len(), with(Evicted).len(), with(Expired).len()]
        );
        // A policy may refuse a value before or after it is stored.
        stored.retain(|value| causes.get(value) != Some(&Refused));
        let [explicit, replaced, evicted, expired] =
            [Explicit, Replaced, Evicted, Expired].map(with);
        assert!(!evicted.is_empty() && !expired.is_empty() && !with(Refused).is_empty());
        assert_eq!(sorted(stored), sorted([held, explicit, replaced, evicted, expired].concat()));
    }
}

#[test]
fn the_total_is_right_after_racing_clears() {
    for rig in rigs(|cache| cache.max_weight(100).weigher(|_, &value| value)) {
        together(4, |thread| {
            for step in 0..2000 {
                rig.insert((step + thread) % 40, step % 9);
                if step % 300 == thread {
                    rig.clear();
                }
            }
        });
        assert_eq!(rig.weight(), rig.iter().map(|(_, value)| value).sum());
        assert!(rig.weight() <= 100);
    }
}

#[test]
fn no_deadline_is_lost_while_writers_purgers_and_resizes_race() {
    for rig in rigs(|cache| cache) {
        Janitor::new(secs(0)).watch(&rig).unwrap();
        together(3, |thread| {
            for step in 0..3000 {
                rig.insert_with_ttl(step * 3 + thread, 0, secs(1 + step % 5));
                match step % 1000 {
                    999 => rig.pass(4),
                    at if at % 250 == 0 => (rig.pass(1), rig.maintain()).1,
                    _ => {}
                }
            }
        });
        rig.pass(5);
        until(|| rig.stats().unwrap().expirations == 9000);
        assert!(rig.is_empty());
    }
}

#[test]
fn an_idle_entry_that_one_reader_saw_expired_never_comes_back() {
    for rig in rigs(|cache| cache.time_to_idle(secs(2))) {
        rig.fill(0..100);
        let missed = [const { AtomicBool::new(false) }; 100];
        together(3, |thread| {
            for round in 0..30 {
                // Fewer keys in each round, so that they expire one after another.
                for (key, missed) in
                    (0..).zip(&missed).filter(|(key, _)| round % 3 == 0 || key >= &(round * 3))
                {
                    let before = missed.load(SeqCst);
                    let hit = if thread == 0 { rig.increment(&key, 1).ok() } else { rig.get(&key) };
                    assert!(!(before && hit.is_some()), "at {:?}", rig.clock.now());
                    missed.fetch_or(hit.is_none(), SeqCst);
                    if key == 99 - thread {
                        rig.pass(1);
                    }
                }
            }
        });
        assert!(missed[0].load(SeqCst));
    }
}

#[test]
fn callers_that_miss_just_as_a_load_ends_do_not_load_again() {
    for rig in rigs(|cache| cache) {
        let values = together(4, |thread| {
            let load = |key| {
                if key % 64 == 0 {
                    yield_now();
                }
                thread
            };
            Vec::from_iter((0..2000).map(|key| rig.get_or_insert_with(key, || load(key))))
        });
        assert!(values.iter().all(|seen| *seen == values[0]));
        assert_eq!(rig.stats().unwrap().loads, 2000);
    }
}

/// Cache-aside: a writer changes the source and then removes the key.
#[test]
fn loads_of_a_key_never_overlap_and_never_outlive_an_invalidation() {
    for rig in rigs(|cache| cache) {
        let [source, invalidated] = [const { AtomicU64::new(0) }; 2];
        let loading = AtomicBool::new(false);
        let load = || {
            assert!(!loading.swap(true, SeqCst));
            let version = source.load(SeqCst);
            if version % 64 == 0 {
                yield_now();
            }
            loading.store(false, SeqCst);
            version
        };
        together(3, |thread| {
            for version in 1..=3000 {
                if thread == 0 {
                    source.store(version, SeqCst);
                    match version % 50 {
                        0 => rig.clear(),
                        1 => rig.retain(|_, _| false),
                        _ => _ = rig.remove(&1),
                    }
                    invalidated.store(version, SeqCst);
                }
                let least = invalidated.load(SeqCst);
                assert!(rig.get_or_insert_with(1, load) >= least);
            }
        });
    }
}
