//! Memory follows the contents, and the table owns its garbage.
//!
//! The allocator counts bytes for the whole process, so the tests take turns.

use std::alloc::System;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Waker};
use std::thread;
use std::time::Duration;

use gentab::{Cache, Expiry, ManualClock, Pair, Table};

#[global_allocator]
static HEAP: cap::Cap<System> = cap::Cap::new(System, usize::MAX);

fn turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Bytes allocated since this call, by whoever.
fn meter() -> impl Fn() -> usize {
    Table::<u8, u8>::new().reclaim();
    let start = HEAP.allocated();
    move || HEAP.allocated().saturating_sub(start)
}

#[test]
fn an_empty_cache_is_under_two_kib_whatever_its_capacity() {
    let _turn = turn();
    let used = meter();
    let caches: Vec<Cache<u64, u64>> = (0..10_000).map(|_| Cache::new(usize::MAX / 2)).collect();
    assert!(caches.iter().all(|cache| cache.get(&1).is_none()));
    assert!(used() / caches.len() < 2048, "{} bytes each", used() / caches.len());
    caches.iter().for_each(|mut cache| cache.extend((0..10).map(|key| (key, key))));
    assert!(used() / caches.len() < 4096, "{} bytes each", used() / caches.len());
}

#[test]
fn memory_shrinks_after_mass_removal() {
    let _turn = turn();
    let used = meter();
    let table: Table<u64, u64> = (0..200_000).map(|key| (key, key)).collect();
    let full = used();
    (0..200_000).filter(|key| key % 1000 != 0).for_each(|key| assert!(table.remove(&key)));
    assert!(used() < full / 4, "{} of {full} bytes without `reclaim`", used());
    table.reclaim();
    assert!(used() < full / 25, "{} of {full} bytes", used());
    table.clear();
    table.reclaim();
    assert!(used() < full / 100, "{} of {full} bytes", used());
}

#[test]
fn places_between_lasting_entries_are_used_again() {
    let _turn = turn();
    let used = meter();
    let table = Table::new();
    for round in 0..40_u64 {
        let keys = round * 10_000..(round + 1) * 10_000;
        keys.clone().for_each(|key| assert!(table.insert(key, key)));
        keys.filter(|key| key % 20 != 0).for_each(|key| assert!(table.remove(&key)));
    }
    assert!(used() < 30_000 * 64, "{} bytes", used());
}

#[test]
fn overwrites_from_many_threads_level_off() {
    const WRITES: usize = 8 * 40_000;
    let _turn = turn();
    let (used, peak, cache) = (meter(), AtomicUsize::new(0), Cache::new(64));
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                for n in 0..WRITES / 8 {
                    cache.insert(n % 64, Vec::<u8>::with_capacity(4096));
                    peak.fetch_max(used(), Relaxed);
                }
            });
        }
    });
    assert!(peak.load(Relaxed) < WRITES * 4096 / 4, "{peak:?} bytes at the peak");
    // What those threads left behind is freed by the writes of another.
    (0..5000).for_each(|n| _ = cache.insert(n % 64, Vec::with_capacity(4096)));
    assert!(used() < 1000 * 4096, "{} bytes", used());
}

#[test]
fn reclaim_drops_what_an_idle_thread_removed() {
    let _turn = turn();
    let (table, value, step) = (Table::new(), Arc::new(()), Barrier::new(2));
    table.insert(1, Arc::clone(&value));
    let owners = thread::scope(|scope| {
        scope.spawn(|| {
            table.remove(&1);
            step.wait();
            step.wait();
        });
        step.wait();
        table.reclaim();
        let owners = Arc::strong_count(&value);
        step.wait();
        owners
    });
    assert_eq!(owners, 1);
}

#[test]
fn a_reference_outlives_another_table_and_its_own_removal() {
    let _turn = turn();
    let (kept, dropped, value) = (Table::new(), Table::new(), Arc::new(7));
    kept.insert(1, Arc::clone(&value));
    let pinned = kept.pin();
    let reference = pinned.get(&1).unwrap();
    (0..1000).for_each(|key| _ = dropped.insert(key % 10, Arc::clone(&value)));
    dropped.clear();
    drop(dropped);
    kept.remove(&1);
    kept.reclaim();
    assert_eq!((**reference, Arc::strong_count(&value)), (7, 2));
    drop(pinned);
    kept.reclaim();
    assert_eq!(Arc::strong_count(&value), 1);
}

#[test]
fn drop_frees_everything_at_any_stage_of_a_resize() {
    let _turn = turn();
    let (used, value) = (meter(), Arc::new(()));
    for len in (760..790).chain([0, 1, 5000]) {
        for left in (185..195).chain([len]) {
            let table: Table<_, _> = (0..len).map(|key| (key, Arc::clone(&value))).collect();
            (left..len).for_each(|key| assert!(table.remove(&key)));
            drop(table);
            assert_eq!(Arc::strong_count(&value), 1);
        }
    }
    // The epoch collector keeps a few bags of its own.
    assert!(used() < 512 * 1024, "{} bytes", used());
}

/// Runs `step` a million times, and checks that memory never grows by much.
fn assert_flat(mut step: impl FnMut(u64)) {
    let used = meter();
    for n in 0..1_000_000 {
        step(n);
        assert!(used() < 1 << 20, "{} bytes after {n} steps", used());
    }
}

#[test]
fn rewriting_one_deadline_leaves_memory_flat() {
    let _turn = turn();
    let cache = Cache::new(100);
    assert_flat(|n| match n % 2 {
        0 => _ = cache.insert_with_ttl(1, n, Duration::from_secs(1000 + n)),
        _ => assert!(cache.set_expiry(&1, Expiry::from_secs(2_000_000 - n))),
    });
}

#[test]
fn failed_and_cancelled_loads_leave_memory_flat() {
    let _turn = turn();
    let (cache, mut context) = (Cache::<u64, u64>::new(100), Context::from_waker(Waker::noop()));
    let load = |key| Box::pin(cache.get_or_insert_with_async(key, std::future::pending()));
    let mut endless = load(u64::MAX);
    assert!(endless.as_mut().poll(&mut context).is_pending());
    assert_flat(|n| match n % 3 {
        0 => assert_eq!(cache.try_get_or_insert_with(n, || Err(())), Err(())),
        1 => assert!(load(n).as_mut().poll(&mut context).is_pending()),
        _ => assert!(load(u64::MAX).as_mut().poll(&mut context).is_pending()),
    });
}

#[test]
fn maintain_returns_the_memory_of_expired_entries() {
    let _turn = turn();
    let (used, clock, life) = (meter(), ManualClock::new(), Duration::from_secs(1));
    let cache = Cache::builder().time_to_live(life).clock(clock.clone()).build();
    (0..200_000_u64).for_each(|key| _ = cache.insert(key, key));
    let full = used();
    clock.advance(life);
    cache.maintain();
    assert!(used() < full / 10, "{} of {full} bytes", used());
}

#[test]
fn a_borrowed_tuple_look_up_allocates_nothing() {
    let _turn = turn();
    let cache = Cache::new(10);
    cache.insert((String::from("users"), String::from("ada")), 7);
    let allocated = |_| {
        let before = HEAP.total_allocated();
        assert_eq!(cache.get(&Pair("users", "ada")), Some(7));
        assert!(!cache.contains_key(&Pair("orders", "ada")));
        HEAP.total_allocated() - before
    };
    // The least, since the test harness allocates now and then.
    assert_eq!((0..100).map(allocated).min(), Some(0));
}

#[test]
fn a_loader_holds_no_pin() {
    let _turn = turn();
    let (cache, value) = (Cache::new(10), Arc::new(()));
    let remove_and_reclaim = || {
        cache.insert(0, Arc::clone(&value));
        cache.remove(&0);
        cache.reclaim();
        assert_eq!(Arc::strong_count(&value), 1);
        Arc::new(())
    };
    cache.get_or_insert_with(1, remove_and_reclaim);
    let load = std::pin::pin!(cache.get_or_insert_with_async(2, async { remove_and_reclaim() }));
    assert!(load.poll(&mut Context::from_waker(Waker::noop())).is_ready());
}

#[test]
fn a_load_that_nobody_waits_for_allocates_only_what_an_insert_does() {
    let _turn = turn();
    let (cache, next) = (Cache::<String, u64>::new(1000), std::cell::Cell::new(0));
    let allocated = |call: &dyn Fn(&str)| {
        let once = |_| {
            let key = format!("{:010}", next.replace(next.get() + 1));
            let before = HEAP.total_allocated();
            call(&key);
            HEAP.total_allocated() - before
        };
        // The median, since now and then the table grows, or the test harness allocates.
        let mut all = Vec::from_iter((0..99).map(once));
        *all.select_nth_unstable(49).1
    };
    let poll = |key: &str| {
        let load = std::pin::pin!(cache.get_or_insert_with_ref_async(key, async { 1 }));
        assert!(load.poll(&mut Context::from_waker(Waker::noop())).is_ready());
    };
    assert_eq!(allocated(&|key| _ = cache.get_or_insert_with_ref(key, || 1)), 10);
    assert_eq!(allocated(&poll), 10);
    assert_eq!(allocated(&|key| _ = cache.try_get_or_insert_with_ref(key, || Err(()))), 10);
    assert_eq!(allocated(&|_| _ = cache.get_or_insert_with_ref("0000000000", || 1)), 0);
}
