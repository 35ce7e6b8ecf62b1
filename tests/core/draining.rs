//! Draining with `first` and `remove` is linear, and `first` stays right.

use std::collections::BTreeSet;
use std::sync::mpsc;
use std::thread;

use gentab::{Cache, Change, Policy, Table};
use rand::prelude::*;

use crate::support::{COMPARISONS, Counted, HASHES};

/// A full table, and its keys in walking order.
fn filled(len: u64) -> (Table<u64, u64>, Vec<u64>) {
    let table: Table<_, _> = (0..len).map(|key| (key, 0)).collect();
    let order = table.keys().collect();
    (table, order)
}

#[test]
fn each_step_hashes_and_compares_a_few_keys() {
    const KEYS: u64 = 50_000;
    const STRETCH: u64 = 1000;
    macro_rules! drain {
        ($map:expr) => {
            let mut map = $map;
            map.extend((0..KEYS).map(|key| (Counted(key), ())));
            // By stretches, so that a slow end cannot hide in the mean.
            for left in (0..KEYS / STRETCH).rev().map(|n| n * STRETCH) {
                HASHES.set(0);
                COMPARISONS.set(0);
                (0..STRETCH).for_each(|_| assert!(map.remove(&map.first().unwrap())));
                let work = [HASHES.get() / STRETCH, COMPARISONS.get() / STRETCH];
                assert!(work[0] < 32 && work[1] < 4, "{work:?} a step, with {left} left");
            }
            assert_eq!(map.first(), None);
        };
    }
    drain!(Table::new());
    for policy in [Policy::Generational, Policy::Adaptive, Policy::Lru] {
        drain!(Cache::builder().capacity(KEYS as usize).policy(policy).build());
    }
}

#[test]
fn first_finds_a_key_put_back_into_the_drained_part() {
    for len in [5, 300, 10_000] {
        let (table, order) = filled(len);
        let mut rng = StdRng::seed_from_u64(len);
        let mut present: BTreeSet<_> = (0..order.len()).collect();
        // It drains through every halving, grows back behind the front, and drains again.
        for puts_in_ten in [2, 9, 2] {
            for _ in 0..2 * len {
                assert_eq!(table.first(), present.first().map(|&rank| order[rank]));
                if rng.random_ratio(puts_in_ten, 10) {
                    let front = present.first().map_or(order.len(), |&rank| rank + 1);
                    let rank =
                        rng.random_range(0..if puts_in_ten > 5 { order.len() } else { front });
                    match rng.random_range(0..4) {
                        0 => _ = table.insert(order[rank], 0),
                        1 => _ = table.insert_new(order[rank], 0),
                        2 => _ = table.compute(order[rank], |_| Change::Put(0)),
                        _ => _ = table.update_counter_or(order[rank], 1, 0),
                    }
                    present.insert(rank);
                } else if let Some(rank) = present.pop_first() {
                    assert!(table.remove(&order[rank]));
                }
            }
        }
        table.clear();
        assert_eq!(table.first(), None);
        table.insert(order[0], 0);
        assert_eq!(table.first(), Some(order[0]));
    }
}

#[test]
fn first_finds_a_key_that_a_cache_has_loaded_into_the_drained_part() {
    for &policy in Policy::ALL {
        let mut cache = Cache::builder().capacity(2000).policy(policy).build();
        cache.extend((0..2000).map(|key| (key, ())));
        let mut drained = Vec::new();
        while let Some(key) = cache.first() {
            assert!(cache.remove(&key));
            drained.push(key);
            let back = drained[drained.len() / 2];
            cache.get_or_insert_with(back, || ());
            assert_eq!(cache.first(), Some(back), "{policy}");
            assert!(cache.remove(&back));
        }
        assert_eq!(drained.len(), 2000);
    }
}

#[test]
fn first_finds_a_key_that_another_thread_has_put_back() {
    let (table, order) = filled(3000);
    let (table, (requests, requested), (replies, replied)) =
        (&table, mpsc::channel(), mpsc::channel());
    thread::scope(|scope| {
        scope
            .spawn(move || requested.iter().try_for_each(|key| replies.send(table.insert(key, 0))));
        let requests = requests;
        for (rank, key) in order.iter().enumerate() {
            assert!(table.first() == Some(*key) && table.remove(key));
            let back = order[rank / 2];
            requests.send(back).unwrap();
            assert!(replied.recv().unwrap());
            assert!(table.first() == Some(back) && table.remove(&back));
        }
    });
}

#[test]
fn a_racing_drain_never_hides_a_key() {
    for _ in 0..5 {
        let (table, order) = filled(10_000);
        // These come before all others, and only this thread writes them.
        let own = &order[..500];
        own.iter().for_each(|key| assert!(table.remove(key)));
        let is_own: BTreeSet<_> = own.iter().collect();
        thread::scope(|scope| {
            let drain = scope.spawn(|| {
                for key in &order[500..] {
                    let first = table.first().unwrap();
                    assert!(first == *key || is_own.contains(&first));
                    assert!(table.remove(key));
                }
            });
            for key in own.iter().cycle().take_while(|_| !drain.is_finished()) {
                assert!(table.insert(*key, 0));
                assert_eq!(table.first(), Some(*key));
                assert!(table.remove(key));
            }
        });
        assert_eq!(table.first(), None);
    }
}
