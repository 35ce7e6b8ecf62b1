//! Blocking loads. A miss in the statistics tells that a caller has arrived.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::Poll::Ready;
use std::thread;

use gentab::{Cache, Change, Expiry};

use crate::support::*;

fn misses(cache: &Numbers) -> u64 {
    cache.stats().unwrap().misses
}

#[test]
fn a_result_is_stored_and_an_error_is_not() {
    for rig in rigs(|cache| cache) {
        assert_eq!(rig.try_get_or_insert_with(1, || Err("down")), Err("down"));
        assert_eq!(panic_of(|| rig.get_or_insert_with(1, || fail())), "as planned");
        assert!(rig.is_empty());
        assert_eq!(rig.try_get_or_insert_with(1, || Ok::<_, ()>(5)), Ok(5));
        assert_eq!(rig.get_or_insert_with(1, || unreachable!()), 5);
    }
}

#[test]
fn a_loader_sets_a_lifetime_that_counts_from_its_end() {
    for rig in rigs(|cache| cache.time_to_live(secs(5))) {
        let loaded = rig.try_get_or_insert_with_expiry(1, || {
            rig.pass(100);
            Ok::<_, ()>((7, Expiry::from_secs(30)))
        });
        assert_eq!((loaded, rig.remaining(&1)), (Ok(7), left(30)));
    }
}

#[test]
fn callers_share_one_load() {
    for rig in rigs(|cache| cache) {
        let load = |thread| {
            until(|| misses(&rig) == 6);
            thread
        };
        let values = together(6, |thread| rig.get_or_insert_with(1, || load(thread)));
        assert_eq!((values, rig.stats().unwrap().loads), (vec![rig.get(&1).unwrap(); 6], 1));
    }
}

#[test]
fn after_a_failure_or_a_panic_one_waiter_takes_over() {
    for rig in rigs(|cache| cache) {
        let loads = AtomicU64::new(0);
        let load = || {
            until(|| misses(&rig) == 6);
            match loads.fetch_add(1, SeqCst) {
                0 => fail(),
                1 => Err("down"),
                later => Ok(later),
            }
        };
        let call = || rig.try_get_or_insert_with(1, load);
        let results =
            together(6, |_| std::panic::catch_unwind(std::panic::AssertUnwindSafe(call)).ok());
        let ok = Some(Ok(2));
        assert_eq!(sorted(results), [None, ok, ok, ok, ok, Some(Err("down"))]);
    }
}

#[test]
fn a_load_that_a_write_overtakes_is_returned_but_not_stored() {
    type Write = fn(&Numbers);
    let writes: [(Write, Option<u64>); 11] = [
        (|cache| _ = cache.remove(&1), None),
        (|cache| _ = cache.take(&1), None),
        (|cache| cache.clear(), None),
        (|cache| cache.retain(|&key, _| key != 1), None),
        (|cache| _ = cache.replace(1, 9), None),
        (|cache| _ = cache.compute(1, |_| Change::Remove), None),
        (|cache| _ = cache.insert_with_ttl(1, 9, secs(0)), None),
        (|cache| _ = (cache.insert(1, 9), cache.set_capacity(0), cache.set_capacity(9)), None),
        (|cache| _ = cache.insert(1, 9), Some(9)),
        (|cache| _ = cache.insert_new(1, 9), Some(9)),
        (|cache| _ = cache.update_counter_or(1, 9, 0), Some(9)),
    ];
    for (index, (write, stored)) in writes.into_iter().enumerate() {
        for rig in rigs(|cache| cache) {
            let load = || (together(1, |_| write(&rig)), 5).1;
            assert_eq!(
                (rig.get_or_insert_with(1, load), rig.get(&1)),
                (5, stored),
                "write {index}"
            );
            assert!(!rig.heard().contains(&Heard::In(1, 5)));
            assert_eq!(rig.get_or_insert_with(1, || 6), stored.unwrap_or(6));
            assert!(rig.contains_key(&1));
        }
    }
}

/// The weigher runs after the loader has returned, and before its result is stored.
#[test]
fn a_removal_at_the_last_moment_still_overtakes_a_load() {
    for builder in builders() {
        let armed = Arc::new(Mutex::new(None::<Arc<Numbers>>));
        let trap = Arc::clone(&armed);
        let weigher = move |key: &u64, _: &u64| {
            trap.lock().unwrap().take().inspect(|cache| _ = together(1, |_| cache.remove(key)));
            1
        };
        let cache = Arc::new(builder.weigher(weigher).build());
        *armed.lock().unwrap() = Some(Arc::clone(&cache));
        assert_eq!(
            (cache.get_or_insert_with(1, || 5), cache.get(&1), cache.weight()),
            (5, None, 0)
        );
    }
}

#[test]
fn a_slow_load_neither_holds_up_nor_yields_to_other_keys() {
    for rig in rigs(|cache| cache) {
        let others = |_| {
            for key in 2..100 {
                assert_eq!(rig.get_or_insert_with(key, || key), key);
                assert!(!rig.insert(key, 0) && rig.remove(&key));
            }
            assert_eq!(rig.get(&1), None);
            rig.maintain();
        };
        rig.get_or_insert_with(1, || together(1, others).len() as u64);
        assert_eq!(rig.get(&1), Some(1));
    }
}

#[test]
fn keys_with_one_hash_load_apart() {
    #[derive(PartialEq, Eq)]
    struct Colliding(u8);
    impl std::hash::Hash for Colliding {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }
    let cache = Cache::new(10);
    let load = |key| started(cache.get_or_insert_with_async(Colliding(key), later(key)));
    let mut loads = [0, 1, 2].map(load);
    cache.remove(&Colliding(1));
    assert_eq!(loads.each_mut().map(poll), [0, 1, 2].map(Ready));
    assert_eq!([0, 1, 2].map(|key| cache.get(&Colliding(key))), [Some(0), None, Some(2)]);
}

#[test]
fn a_loader_may_load_other_keys() {
    fn fibonacci(cache: &Numbers, n: u64) -> u64 {
        let load = || if n < 2 { n } else { fibonacci(cache, n - 1) + fibonacci(cache, n - 2) };
        cache.get_or_insert_with(n, load)
    }
    for rig in rigs(|cache| cache) {
        assert_eq!(together(3, |_| fibonacci(&rig, 50)), [12_586_269_025; 3]);
        assert_eq!(rig.stats().unwrap().loads, 51);
    }
}

#[test]
fn a_loader_that_loads_its_own_key_fails_at_once() {
    let cache = Numbers::new(10);
    let own = || cache.get_or_insert_with(1, || 0);
    let loaders: [&dyn Fn() -> u64; 4] =
        [&own, &|| cache.get_or_insert_with(2, own), &|| (cache.remove(&1), own()).1, &|| {
            (cache.clear(), own()).1
        }];
    for loader in loaders {
        assert!(panic_of(|| cache.get_or_insert_with(1, loader)).contains("its own key"));
    }
    assert_eq!(cache.get_or_insert_with(1, || 3), 3);
}

#[test]
fn a_blocking_caller_shares_an_async_load() {
    for rig in rigs(|cache| cache) {
        let mut load = started(rig.get_or_insert_with_async(1, later(5)));
        thread::scope(|scope| {
            let waiter = scope.spawn(|| rig.get_or_insert_with(1, || unreachable!()));
            until(|| misses(&rig) == 2);
            assert_eq!((poll(&mut load), waiter.join().unwrap()), (Ready(5), 5));
        });
    }
}

/// A cache with no settings has a short way for inserts.
#[test]
fn an_insert_into_a_plain_cache_overtakes_a_load_and_ends_a_lifetime() {
    let cache = Cache::new(10);
    let load = || (cache.insert(1, 9), cache.set_capacity(0), cache.set_capacity(10), 5).3;
    assert_eq!((cache.get_or_insert_with(1, load), cache.get(&1)), (5, None));

    let cache = Cache::new(10);
    (0..2).for_each(|key| _ = cache.insert_with_ttl(key, 0, secs(key * 3600)));
    assert!(cache.insert_new(0, 1) && !cache.insert(1, 1));
    assert_eq!([0, 1].map(|key| cache.remaining(&key)), [Some(gentab::Remaining::Forever); 2]);
}
