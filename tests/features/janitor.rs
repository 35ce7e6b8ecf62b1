//! The background thread: what it does, and when it ends.

use std::cell::RefCell;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::thread::{self, ThreadId};
use std::time::Duration;

use gentab::{Cache, Event, Janitor, ManualClock};

use crate::support::*;

fn eager() -> Janitor {
    Janitor::new(Duration::ZERO)
}

/// A cache with one expired entry, whose listener calls `on_expiry`.
fn overdue(builder: Builder, on_expiry: impl Fn() + Send + Sync + 'static) -> Numbers {
    let listener = move |event: Event<'_, _, _>| {
        if let Event::Removed { .. } = event {
            on_expiry();
        }
    };
    let cache = builder.listener(listener).build();
    cache.insert_with_ttl(1, 1, Duration::ZERO);
    cache
}

/// A watched cache, the thread that purged it, and a channel that closes when that thread ends.
fn watched(janitor: &Janitor) -> (Numbers, ThreadId, Receiver<()>) {
    thread_local!(static LIFELINES: RefCell<Vec<Sender<()>>> = const { RefCell::new(Vec::new()) });
    let (report, reports) = mpsc::channel();
    let cache = overdue(Cache::builder(), move || {
        let (lifeline, end) = mpsc::channel();
        LIFELINES.with_borrow_mut(|lifelines| lifelines.push(lifeline));
        report.send((thread::current().id(), end)).unwrap();
    });
    janitor.watch(&cache).unwrap();
    let (thread, end) = reports.recv_timeout(PATIENCE).unwrap();
    (cache, thread, end)
}

fn ends(lifeline: &Receiver<()>) -> bool {
    lifeline.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Disconnected)
}

#[test]
fn an_idle_cache_is_purged_and_its_values_dropped() {
    for builder in builders() {
        let (clock, value) = (ManualClock::new(), Arc::new(()));
        let cache = builder.time_to_live(secs(5)).clock(clock.clone()).build();
        (0..100).for_each(|key| _ = cache.insert(key, Arc::clone(&value)));
        eager().watch(&cache).unwrap();
        clock.advance(secs(5));
        until(|| Arc::strong_count(&value) == 1);
        assert!(cache.is_empty());
    }
}

#[test]
fn one_thread_serves_many_caches_ends_with_the_last_and_starts_again() {
    let janitor = eager();
    let (first, thread, lifeline) = watched(&janitor);
    let (second, same, _) = watched(&janitor);
    drop(first);
    let (third, still, _) = watched(&janitor);
    assert!(thread == same && thread == still && thread != thread::current().id());
    drop((second, third));
    assert!(ends(&lifeline));

    let (fourth, other, lifeline) = watched(&janitor);
    assert_ne!(other, thread);
    drop(janitor);
    assert_eq!(fourth.into_iter().count(), 0);
    assert!(ends(&lifeline));
}

#[test]
fn a_drop_never_waits_for_the_period_and_leaves_no_value_behind() {
    let value = Arc::new(());
    for janitor in [eager(), Janitor::new(Duration::MAX)] {
        for _ in 0..100 {
            let cache = Cache::new(10);
            cache.insert_with_ttl(1, Arc::clone(&value), Duration::ZERO);
            janitor.watch(&cache).unwrap();
            janitor.watch(&cache).unwrap();
            thread::yield_now();
            drop(cache);
            assert_eq!(Arc::strong_count(&value), 1);
        }
    }
}

#[test]
fn a_drop_waits_for_a_purge_that_is_under_way() {
    let (step, steps) = mpsc::channel();
    let (purged, dropping) = (step.clone(), Arc::new(std::sync::Barrier::new(2)));
    let inside = Arc::clone(&dropping);
    let cache = overdue(Cache::builder(), move || {
        inside.wait();
        (0..100).for_each(|_| thread::yield_now());
        purged.send("purged").unwrap();
    });
    eager().watch(&cache).unwrap();
    dropping.wait();
    drop(cache);
    step.send("dropped").unwrap();
    assert_eq!(Vec::from_iter(steps.try_iter()), ["purged", "dropped"]);
}

#[test]
fn a_listener_may_drop_its_own_cache_on_the_janitors_thread() {
    for builder in builders() {
        let janitor = eager();
        let (other, _, lifeline) = watched(&janitor);
        let owner = Arc::new(Mutex::new(None));
        let shared = Arc::clone(&owner);
        let cache = overdue(builder, move || drop(shared.lock().unwrap().take()));
        janitor.watch(owner.lock().unwrap().insert(cache)).unwrap();
        drop(other);
        assert!(ends(&lifeline));
        assert_eq!(Arc::strong_count(&owner), 1);
    }
}

#[test]
fn a_panic_in_one_cache_does_not_end_the_care_of_the_others() {
    let janitor = eager();
    let (called, calls) = mpsc::channel();
    let clock = ClockFn(move || match thread::current().name() {
        Some("gentab-janitor") => {
            _ = called.send(());
            fail()
        }
        _ => Duration::ZERO,
    });
    let broken = overdue(Cache::builder().clock(clock), || {});
    janitor.watch(&broken).unwrap();
    calls.recv_timeout(PATIENCE).unwrap();
    assert!(watched(&janitor).0.is_empty());
}
