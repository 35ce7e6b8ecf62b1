//! What a listener hears, and what it may do.

use std::sync::mpsc;
use std::thread;

use gentab::Cause::{Evicted, Expired, Explicit, Refused, Replaced};
use gentab::Change;

use crate::support::Heard::{Cleared, In, Out};
use crate::support::*;

#[test]
fn each_write_and_removal_is_heard_with_its_cause() {
    for rig in rigs(|cache| cache) {
        let overwrites: [&dyn Fn(); 4] = [
            &|| _ = rig.insert(1, 2),
            &|| _ = rig.replace(1, 2),
            &|| _ = rig.increment(&1, 1),
            &|| _ = rig.compute(1, |_| Change::Put(2)),
        ];
        for overwrite in overwrites {
            rig.fill([1]);
            overwrite();
            assert_eq!(rig.heard(), [Out(1, 1, Replaced), In(1, 2)]);
        }
        let removals: [&dyn Fn(); 5] = [
            &|| _ = rig.remove(&1),
            &|| _ = rig.take(&1),
            &|| _ = rig.remove_if(&1, |_| true),
            &|| _ = rig.compute(1, |_| Change::Remove),
            &|| rig.retain(|_, _| false),
        ];
        for remove in removals {
            rig.fill([1]);
            remove();
            remove();
            assert_eq!(rig.heard(), [Out(1, 1, Explicit)]);
        }
    }
}

#[test]
fn a_call_that_changes_nothing_is_not_heard() {
    for rig in rigs(|cache| cache) {
        rig.fill([1]);
        assert!(!rig.insert_new(1, 2) && !rig.replace(2, 2) && !rig.remove_if(&1, |_| false));
        assert!(rig.decrement(&1, 2).is_err() && rig.get(&1).is_some());
        assert_eq!(rig.try_get_or_insert_with(2, || Err(())), Err(()));
        assert_eq!(rig.heard(), []);
    }
}

#[test]
fn a_victim_is_heard_as_evicted_unless_it_had_expired() {
    for rig in rigs(|cache| cache.capacity(3)) {
        rig.fill(0..3);
        let (key, _) = rig.evict().unwrap();
        assert_eq!(rig.heard(), [Out(key, key, Evicted)]);
        rig.clear();
        rig.insert_with_ttl(1, 1, secs(1));
        rig.fill([2]);
        rig.pass(1);
        rig.set_capacity(0);
        let heard = rig.heard();
        assert!(heard.contains(&Out(1, 1, Expired)) && heard.contains(&Out(2, 2, Evicted)));
        rig.insert(3, 3);
        assert_eq!((heard.len(), rig.heard()), (2, vec![Out(3, 3, Refused)]));
    }
}

#[test]
fn a_clear_is_one_event() {
    for rig in rigs(|cache| cache.time_to_live(secs(1))) {
        rig.fill(0..100);
        rig.clear();
        rig.pass(1);
        rig.maintain();
        assert_eq!(rig.heard(), [Cleared]);
    }
}

#[test]
fn the_listener_runs_on_the_calling_thread_after_the_change() {
    for builder in builders() {
        let (sender, seen) = mpsc::channel();
        let rig = Rig::reacting(builder, move |cache, _| {
            sender.send((thread::current().id(), cache.peek(&1))).unwrap();
        });
        let caller = together(1, |_| (rig.insert(1, 5), rig.remove(&1), thread::current().id()).2);
        assert_eq!(Vec::from_iter(seen.try_iter()), [(caller[0], Some(5)), (caller[0], None)]);
    }
}

#[test]
fn the_listener_may_make_any_call_on_its_cache() {
    thread_local!(static INSIDE: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });
    let calls: [fn(&Numbers, u64); 11] = [
        |cache, key| _ = cache.get(&key),
        |cache, key| _ = cache.insert(key, 1),
        |cache, key| (0..5).for_each(|n| _ = cache.insert(1000 + key * 5 + n, 1)),
        |cache, key| _ = cache.remove(&key),
        |cache, key| _ = cache.update_counter_or(key, 1, 0),
        |cache, key| _ = cache.get_or_insert_with(key, || 1),
        |cache, _| _ = cache.evict(),
        |cache, key| cache.set_capacity(4 + key as usize % 5),
        |cache, _| cache.retain(|key, _| key % 3 > 0),
        |cache, _| cache.clear(),
        |cache, _| (cache.maintain(), cache.reclaim()).0,
    ];
    for (index, call) in calls.into_iter().enumerate() {
        for builder in builders() {
            let builder = builder.capacity(8).max_weight(20).weigher(|_, &value| value);
            let rig = Rig::reacting(builder.time_to_live(secs(20)), move |cache, heard| {
                if let (In(key, _) | Out(key, ..), false) = (heard, INSIDE.replace(true)) {
                    call(cache, key);
                    INSIDE.set(false);
                }
            });
            for step in 0..100 {
                match step % 3 {
                    0 => _ = rig.insert(step % 13, step % 7),
                    1 => _ = rig.get_or_insert_with(step % 13, || step % 7),
                    _ => rig.pass(step % 11),
                }
                // Still set if the call panicked.
                assert!(!INSIDE.get(), "call {index}");
            }
            INSIDE.set(true);
            let values: Vec<u64> = rig.iter().map(|(_, value)| value).collect();
            INSIDE.set(false);
            assert_eq!((rig.len(), rig.weight()), (values.len(), values.iter().sum()));
            assert!(rig.len() <= rig.capacity() && rig.weight() <= 20, "call {index}");
        }
    }
}

#[test]
fn a_listener_may_reload_a_key_that_a_load_finds_expired() {
    for builder in builders() {
        let rig = Rig::reacting(builder.time_to_live(secs(1)), |cache, heard| {
            if let Out(1, _, Expired) = heard {
                cache.get_or_insert_with(2, || 20);
            }
        });
        rig.fill([1]);
        rig.pass(1);
        assert_eq!(rig.get_or_insert_with(2, || unreachable!()), 20);
    }
}

#[test]
fn a_listener_that_panics_cuts_nothing_short() {
    for builder in builders() {
        let builder = builder.max_weight(10).weigher(|_, &value| value).time_to_live(secs(1));
        let rig = Rig::reacting(builder, |_, _| fail());
        (0..10).for_each(|key| _ = rig.get_or_insert_with(key, || 1));
        assert_eq!(rig.set_max_weight(4), Ok(()));
        assert_eq!((rig.gone(Evicted).len(), rig.len(), rig.weight()), (6, 4, 4));
        rig.pass(1);
        rig.maintain();
        assert_eq!((rig.gone(Expired).len(), rig.len(), rig.weight()), (4, 0, 0));
    }
}

#[test]
fn a_value_that_evict_returns_is_heard_as_evicted_though_its_time_ends_meanwhile() {
    struct Slow(gentab::ManualClock);
    impl Clone for Slow {
        fn clone(&self) -> Self {
            self.0.advance(secs(5));
            Self(self.0.clone())
        }
    }
    let (clock, (sender, causes)) = (gentab::ManualClock::new(), mpsc::channel());
    let builder = gentab::Cache::builder().policy(gentab::Policy::Fifo).clock(clock.clone());
    let cache = builder
        .listener(move |event| {
            if let gentab::Event::Removed { cause, .. } = event {
                sender.send(cause).unwrap();
            }
        })
        .build();
    cache.insert_with_ttl(1, Slow(clock), secs(1));
    assert!(cache.evict().is_some());
    assert_eq!(causes.try_iter().collect::<Vec<_>>(), [Evicted]);
}
