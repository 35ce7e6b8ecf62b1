//! Lifetimes: how they start, what keeps or renews them, and that an expired entry is absent.

use std::sync::{Arc, Mutex};
use std::task::Poll::Ready;
use std::time::Duration;

use gentab::Cause::{Expired, Replaced};
use gentab::{Cache, Change, Clock, CounterError, Expiry, ManualClock, Outcome, Remaining};

use crate::support::Heard::{In, Out};
use crate::support::*;

type Call<R = ()> = fn(&Numbers) -> R;

/// Every call that can give the absent key 1 the value 7.
const CREATORS: [Call; 9] = [
    |cache| assert!(cache.insert(1, 7)),
    |cache| assert!(cache.insert_new(1, 7)),
    |mut cache| cache.extend([(1, 7)]),
    |cache| assert_eq!(cache.compute(1, |_| Change::Put(7)), Outcome::Inserted),
    |cache| assert_eq!(cache.update_counter_or(1, 2, 5), Ok(7)),
    |cache| assert_eq!(cache.get_or_insert_with(1, || 7), 7),
    |cache| assert_eq!(cache.try_get_or_insert_with(1, || Ok::<_, ()>(7)), Ok(7)),
    |cache| {
        assert_eq!(poll(&mut started(cache.get_or_insert_with_async(1, later(7)))), Ready(7));
    },
    |cache| {
        let load = cache.try_get_or_insert_with_async(1, later(Ok::<_, ()>(7)));
        assert_eq!(poll(&mut started(load)), Ready(Ok(7)));
    },
];

/// Every call that can meet key 1, and whether it did.
const FINDERS: [Call<bool>; 23] = [
    |cache| cache.get(&1).is_some(),
    |cache| cache.read(&1, |_| ()).is_some(),
    |cache| cache.pin().get(&1).is_some(),
    |cache| cache.peek(&1).is_some(),
    |cache| cache.pin().peek(&1).is_some(),
    |cache| cache.contains_key(&1),
    |cache| cache.remaining(&1).is_some(),
    |cache| cache.set_expiry(&1, Expiry::NEVER),
    |cache| cache.replace(1, 9),
    |cache| cache.update_counter(&1, 1) != Err(CounterError::NotFound),
    |cache| cache.increment(&1, 1).is_ok(),
    |cache| cache.decrement(&1, 1).is_ok(),
    |cache| cache.compute(1, |_| Change::Remove) == Outcome::Removed,
    |cache| cache.remove(&1),
    |cache| cache.take(&1).is_some(),
    |cache| cache.remove_if(&1, |_| true),
    |cache| cache.first().is_some(),
    |cache| cache.iter().count() == 1,
    |cache| cache.keys().count() == 1,
    |cache| cache.select(5, |_, _| Some(())).0.len() == 1,
    |cache| format!("{cache:?}") != "{}",
    |cache| cache.info().recent + cache.info().stale == 1,
    |cache| {
        let mut met = false;
        cache.retain(|_, _| !std::mem::replace(&mut met, true));
        met
    },
];

#[test]
fn an_entry_lives_until_its_deadline_and_no_longer() {
    for rig in rigs(|cache| cache.time_to_live(secs(10))) {
        rig.fill([1]);
        rig.clock.advance(secs(10) - Duration::from_nanos(1));
        assert_eq!(rig.get(&1), Some(1));
        assert_eq!(rig.remaining(&1), Some(Remaining::For(Duration::from_nanos(1))));
        rig.clock.advance(Duration::from_nanos(1));
        assert_eq!((rig.len(), rig.get(&1), rig.len()), (1, None, 0));
    }
}

#[test]
fn every_call_finds_an_expired_entry_absent_and_removes_it() {
    for rig in rigs(|cache| cache.time_to_live(secs(10))) {
        for (index, finds) in FINDERS.iter().enumerate() {
            rig.fill([1]);
            assert!(finds(&rig), "call {index}");
            rig.fill([1]);
            rig.pass(10);
            assert!(!finds(&rig), "call {index}");
            assert_eq!((rig.heard(), rig.len()), (vec![Out(1, 1, Expired)], 0), "call {index}");
        }
    }
}

#[test]
fn walks_and_evict_pass_over_expired_entries() {
    let walks: [Call<Vec<u64>>; 3] = [
        |cache| std::iter::successors(cache.first(), |key| cache.next(key)).collect(),
        |cache| {
            let (mut keys, mut rest) = cache.select(7, |&key, _| Some(key));
            while let Some(continuation) = rest {
                let (page, next) = cache.select_from(continuation, 7, |&key, _| Some(key));
                keys.extend(page);
                rest = next;
            }
            keys
        },
        |cache| {
            let popped: Vec<_> = std::iter::from_fn(|| Some(cache.evict()?.0)).collect();
            popped.into_iter().chain(cache.keys()).collect()
        },
    ];
    for walk in walks {
        for rig in rigs(|cache| cache.capacity(300)) {
            (0..300).for_each(|key| _ = rig.insert_with_ttl(key, 0, secs(1 + key % 2)));
            rig.pass(1);
            assert_eq!(sorted(walk(&rig)), sorted((1..300).step_by(2)));
            assert_eq!(rig.gone(Expired), sorted((0..300).step_by(2)));
        }
    }
}

#[test]
fn a_consumed_cache_yields_no_expired_entry() {
    for builder in builders() {
        let clock = ManualClock::new();
        let cache = builder.clock(clock.clone()).build();
        (0..100).for_each(|key| _ = cache.insert_with_ttl(key, (), secs(key)));
        clock.advance(secs(97));
        assert_eq!(sorted(cache), [(98, ()), (99, ())]);
    }
}

#[test]
fn every_way_in_gets_the_default_lifetime_even_over_an_expired_entry() {
    let defaults: [fn(Builder) -> Builder; 2] =
        [|cache| cache.time_to_live(secs(10)), |cache| cache.time_to_idle(secs(10))];
    for rig in defaults.into_iter().flat_map(rigs) {
        for (index, create) in CREATORS.iter().enumerate() {
            rig.clear();
            create(&rig);
            assert_eq!(rig.remaining(&1), left(10), "call {index}");
            rig.heard();
            rig.pass(13);
            create(&rig);
            assert_eq!(rig.remaining(&1), left(10), "call {index}");
            assert_eq!(rig.heard(), [Out(1, 7, Expired), In(1, 7)], "call {index}");
        }
    }
}

#[test]
fn an_insert_starts_the_lifetime_anew_and_other_writes_keep_it() {
    for rig in rigs(|cache| cache.time_to_live(secs(10))) {
        rig.insert_with_ttl(1, 1, secs(100));
        rig.pass(40);
        assert!(rig.replace(1, 2) && !rig.insert_new(1, 0));
        assert_eq!((rig.update_counter(&1, 1), rig.update_counter_or(1, 1, 0)), (Ok(3), Ok(4)));
        assert_eq!(rig.compute(1, |_| Change::Put(5)), Outcome::Replaced);
        assert_eq!((rig.get(&1), rig.remaining(&1)), (Some(5), left(60)));
        rig.insert(1, 6);
        assert_eq!(rig.remaining(&1), left(10));

        rig.insert_with_expiry(1, 7, Expiry::NEVER);
        assert!(rig.replace(1, 8) && rig.increment(&1, 1).is_ok());
        assert_eq!(rig.remaining(&1), Some(Remaining::Forever));
    }
}

#[test]
fn only_a_use_puts_off_the_idle_deadline() {
    let calls: [(Call, u64); 12] = [
        (|cache| _ = cache.get(&1), 10),
        (|cache| _ = cache.pin().get(&1), 10),
        (|cache| _ = cache.get_or_insert_with(1, || 0), 10),
        (|cache| _ = cache.increment(&1, 1), 10),
        (|cache| _ = cache.compute(1, |_| Change::Put(2)), 10),
        (|cache| _ = cache.insert(1, 2), 10),
        (|cache| _ = cache.peek(&1), 4),
        (|cache| _ = cache.contains_key(&1), 4),
        (|cache| _ = cache.replace(1, 2), 4),
        (|cache| _ = cache.insert_new(1, 2), 4),
        (|cache| _ = cache.iter().count(), 4),
        (|cache| cache.maintain(), 4),
    ];
    for rig in rigs(|cache| cache.time_to_idle(secs(10))) {
        for (index, (call, remaining)) in calls.iter().enumerate() {
            rig.fill([1]);
            rig.pass(6);
            call(&rig);
            assert_eq!(rig.remaining(&1), left(*remaining), "call {index}");
        }
    }
}

#[test]
fn uses_do_not_carry_an_entry_past_its_time_to_live() {
    for rig in rigs(|cache| cache.time_to_idle(secs(10)).time_to_live(secs(25))) {
        rig.fill([1]);
        for remaining in [10, 9, 1] {
            rig.pass(8);
            assert!(rig.get(&1).is_some() && rig.increment(&1, 1).is_ok());
            assert_eq!(rig.remaining(&1), left(remaining));
        }
        rig.pass(1);
        assert_eq!(rig.get(&1), None);
    }
}

#[test]
fn an_expiry_overrides_both_defaults() {
    for rig in rigs(|cache| cache.time_to_idle(secs(1)).time_to_live(secs(2))) {
        rig.insert_with_ttl(1, 1, secs(50));
        rig.insert_with_expiry(2, 2, Expiry::NEVER.or_idle(secs(30)));
        rig.insert_with_expiry(3, 3, Expiry::from_secs(40));
        rig.pass(20);
        assert_eq!([1, 2, 3].map(|key| rig.get(&key)), [Some(1), Some(2), Some(3)]);
        assert_eq!([1, 2, 3].map(|key| rig.remaining(&key)), [left(30), left(30), left(20)]);
    }
}

#[test]
fn zero_seconds_is_never_and_a_zero_duration_is_at_once() {
    for rig in rigs(|cache| cache.time_to_live(secs(1))) {
        rig.insert_with_expiry(1, 1, Expiry::from_secs(0));
        rig.fill([2]);
        rig.insert_with_ttl(2, 3, Duration::ZERO);
        assert_eq!(rig.get(&2), None);
        assert_eq!(rig.heard(), [Out(2, 2, Replaced), In(2, 3), Out(2, 3, Expired)]);
        rig.pass(1 << 32);
        assert_eq!(rig.remaining(&1), Some(Remaining::Forever));
    }
}

#[test]
fn set_expiry_lengthens_shortens_and_lifts_a_lifetime_in_silence() {
    for rig in rigs(|cache| cache.weigher(|_, &value| value)) {
        rig.fill(1..=3);
        assert!((1..=3).all(|key| rig.set_expiry(&key, Expiry::from_secs(10))));
        assert!(rig.set_expiry(&1, Expiry::from_secs(5)) && rig.set_expiry(&2, Expiry::NEVER));
        assert!(rig.set_expiry(&3, Expiry::from_secs(20)) && !rig.set_expiry(&4, Expiry::NEVER));
        assert_eq!((rig.heard(), rig.weight()), (vec![], 6));
        for (seconds, due) in [(5, vec![1]), (5, vec![]), (10, vec![3]), (1000, vec![])] {
            rig.pass(seconds);
            rig.maintain();
            assert_eq!(rig.gone(Expired), due);
        }
    }
}

#[test]
fn the_longest_duration_overflows_nowhere() {
    let max = Duration::MAX;
    for rig in rigs(|cache| cache.time_to_live(max).time_to_idle(max)) {
        rig.pass(5);
        rig.fill([0, 1]);
        rig.set_expiry(&1, Expiry::after(max).or_idle(max));
        rig.insert_with_ttl(2, 2, max);
        rig.insert_with_expiry(3, 3, Expiry::from_secs(u64::MAX));
        rig.insert_with_expiry(4, 4, Expiry::NEVER.or_idle(Duration::from_nanos(u64::MAX - 1)));
        _ = rig.try_get_or_insert_with_expiry(5, || Ok::<_, ()>((5, Expiry::after(max))));
        rig.insert_with_ttl(6, 6, secs(1 << 32));
        rig.clock.advance(max);
        rig.clock.advance(max);
        rig.maintain();
        assert_eq!(rig.gone(Expired), [6]);
        assert!((0..6).all(|key| rig.get(&key) == Some(key)));
        assert!((0..6).all(|key| rig.remaining(&key) == Some(Remaining::Forever)));
    }
    let cache = Cache::builder().clock(ClockFn(move || max)).time_to_live(secs(1)).build();
    cache.insert(1, 1);
    assert_eq!(cache.get(&1), Some(1));
}

#[test]
fn a_plain_cache_takes_lifetimes_from_the_system_clock() {
    let cache = Cache::new(10);
    cache.insert_with_ttl(1, 1, secs(3600));
    cache.insert_with_ttl(2, 2, Duration::from_nanos(1));
    until(|| !cache.contains_key(&2));
    assert!(cache.remaining(&1) > left(3000) && cache.remaining(&1) < left(3600));
}

#[test]
fn the_clock_is_not_read_where_nothing_expires() {
    for builder in builders() {
        let cache = builder.capacity(5).clock(ClockFn(|| panic!("the clock was read"))).build();
        for call in CREATORS {
            call(&cache);
            assert!(FINDERS[..13].iter().all(|finds| finds(&cache)));
        }
        (0..20).for_each(|key| _ = cache.insert(key, key));
        cache.maintain();
        assert_eq!(cache.iter().count(), 5);
    }
}

#[test]
fn a_write_that_outlasts_the_idle_deadline_starts_over() {
    for rig in rigs(|cache| cache.time_to_idle(secs(10))) {
        rig.fill([1]);
        let outcome = rig.compute(1, |old| {
            rig.pass(10);
            Change::Put(old.map_or(0, |old| old + 1))
        });
        assert_eq!((outcome, rig.heard()), (Outcome::Inserted, vec![Out(1, 1, Expired), In(1, 0)]));
    }
}

/// The clock plays another thread, which gets in between a call's look-up and its reading of the time.
#[test]
fn a_key_that_is_overwritten_in_time_is_never_absent() {
    for builder in builders() {
        let (time, armed) = (ManualClock::new(), Arc::new(Mutex::new(None::<Arc<Numbers>>)));
        let trap = Arc::clone(&armed);
        let clock = ClockFn(move || {
            let cache = trap.lock().unwrap().take();
            if let Some(cache) = cache {
                time.advance(secs(9));
                assert!(!cache.insert(1, 2));
                time.advance(secs(1));
            }
            time.now()
        });
        let cache = Arc::new(builder.time_to_live(secs(10)).clock(clock).build());
        for (index, finds) in FINDERS.iter().enumerate() {
            cache.insert(1, 1);
            *armed.lock().unwrap() = Some(Arc::clone(&cache));
            assert!(finds(&cache), "call {index}");
            assert!(armed.lock().unwrap().is_none());
        }
    }
}
