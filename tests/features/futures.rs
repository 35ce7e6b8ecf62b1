//! Async loads, polled by hand so that each order of events is exact, and under tokio.

use std::cell::Cell;
use std::future::pending;
use std::hash::{Hash, Hasher};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::task::Poll::{Pending, Ready};
use std::task::{Context, Wake, Waker};

use gentab::{Cache, Expiry};

use crate::support::*;

#[derive(Default)]
struct Bell(AtomicU64);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

async fn unused() -> u64 {
    unreachable!("this caller is not to load")
}

#[test]
fn waiters_share_a_result_even_if_it_is_not_kept() {
    for rig in [0, 10].into_iter().flat_map(|len| rigs(move |cache| cache.capacity(len))) {
        let mut loader = started(rig.get_or_insert_with_async(1, later(5)));
        let mut waiters = [(); 3].map(|()| started(rig.get_or_insert_with_async(1, unused())));
        assert_eq!(poll(&mut loader), Ready(5));
        assert_eq!(waiters.each_mut().map(poll), [Ready(5); 3]);
    }
}

#[test]
fn only_the_last_waker_of_a_living_waiter_is_kept_and_woken() {
    let cache = Cache::new(10);
    let mut loader = started(cache.get_or_insert_with_async(1, later(5)));
    let [mut stays, mut leaves] =
        [(); 2].map(|()| Box::pin(cache.get_or_insert_with_async(1, unused())));
    let bells = [(); 3].map(|()| Arc::new(Bell::default()));
    for (index, bell) in bells.iter().enumerate() {
        let (waiter, waker) =
            (if index < 2 { &mut stays } else { &mut leaves }, Waker::from(bell.clone()));
        assert_eq!(waiter.as_mut().poll(&mut Context::from_waker(&waker)), Pending);
    }
    drop(leaves);
    assert_eq!(bells.each_ref().map(Arc::strong_count), [1, 2, 1]);
    assert_eq!(poll(&mut loader), Ready(5));
    assert_eq!(bells.each_ref().map(|bell| bell.0.load(SeqCst)), [0, 1, 0]);
}

#[test]
fn a_waiter_takes_over_from_a_dropped_loader_a_thousand_times_running() {
    for rig in rigs(|cache| cache) {
        let bell = Arc::new(Bell::default());
        let waker = Waker::from(Arc::clone(&bell));
        let mut loader = started(rig.get_or_insert_with_async(1, pending()));
        let mut patient = started(rig.get_or_insert_with_async(1, later(5)));
        for round in 1..=1000 {
            let mut next = Box::pin(rig.get_or_insert_with_async(1, pending()));
            assert_eq!(next.as_mut().poll(&mut Context::from_waker(&waker)), Pending);
            loader = next;
            assert_eq!((poll(&mut loader), poll(&mut patient)), (Pending, Pending));
            assert_eq!((bell.0.load(SeqCst), rig.stats().unwrap().loads), (round, round + 1));
        }
        drop(loader);
        assert_eq!([poll(&mut patient), poll(&mut patient)], [Pending, Ready(5)]);
    }
}

#[test]
fn a_waiter_takes_over_from_a_loader_that_fails_or_panics() {
    let cache = Cache::new(10);
    let mut failing = started(cache.try_get_or_insert_with_async(1, later(Err("down"))));
    let mut panicking = started(cache.get_or_insert_with_async(1, async {
        later(()).await;
        fail()
    }));
    let mut last = started(cache.get_or_insert_with_async(1, async { 5 }));
    assert_eq!(poll(&mut failing), Ready(Err("down")));
    assert_eq!((poll(&mut panicking), poll(&mut last)), (Pending, Pending));
    panic_of(|| poll(&mut panicking));
    assert_eq!(poll(&mut last), Ready(5));
}

#[test]
fn a_caller_that_comes_after_a_removal_does_not_get_the_older_load() {
    let removals: [fn(&Numbers); 2] = [|cache| _ = cache.remove(&1), |cache| cache.clear()];
    for remove in removals {
        for rig in rigs(|cache| cache) {
            let mut old = started(rig.get_or_insert_with_async(1, later(5)));
            let mut before = started(rig.get_or_insert_with_async(1, unused()));
            remove(&rig);
            let mut after = started(rig.get_or_insert_with_async(1, async { 6 }));
            assert_eq!((poll(&mut old), rig.get(&1)), (Ready(5), None));
            assert_eq!((poll(&mut after), poll(&mut before)), (Ready(6), Ready(5)));
            assert_eq!(rig.get(&1), Some(6));
        }
    }
}

#[test]
fn an_async_loader_sets_a_lifetime() {
    for rig in rigs(|cache| cache.time_to_live(secs(5))) {
        let load = later(Ok::<_, ()>((7, Expiry::from_secs(30))));
        let mut load = started(rig.try_get_or_insert_with_expiry_async(1, load));
        rig.pass(100);
        assert_eq!((poll(&mut load), rig.remaining(&1)), (Ready(Ok(7)), left(30)));
    }
}

#[test]
fn an_async_loader_that_loads_its_own_key_fails_at_once_on_any_thread() {
    let cache = Numbers::new(10);
    let own = async { cache.get_or_insert_with_async(later(1).await, unused()).await };
    let mut load = started(cache.get_or_insert_with_async(1, own));
    let message = std::thread::scope(|scope| scope.spawn(|| panic_of(|| poll(&mut load))).join());
    assert!(message.unwrap().contains("its own key"));
    assert_eq!(cache.get_or_insert_with(1, || 3), 3);
}

#[test]
fn a_future_is_not_many_times_the_size_of_its_loader() {
    async fn large<T>(value: T) -> T {
        std::hint::black_box(later([0_u8; 4096]).await);
        value
    }
    let (cache, most) = (Numbers::new(10), 2 * size_of_val(&large(0_u64)) + 512);
    let sizes = [
        size_of_val(&cache.get_or_insert_with_async(1, large(1))),
        size_of_val(&cache.try_get_or_insert_with_async(1, large(Ok::<_, ()>(1)))),
        size_of_val(&cache.try_get_or_insert_with_expiry_async(1, large(Err(())))),
    ];
    assert!(sizes.iter().all(|&size| size <= most), "{sizes:?}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn tasks_load_each_key_once_and_hold_results_across_awaits() {
    for builder in builders() {
        let cache = Arc::new(builder.statistics(true).build());
        let task = |cache: Arc<Cache<String, String>>| async move {
            for key in (0..50).map(|key| key.to_string()) {
                let value = cache.get_or_insert_with_async(key.clone(), later(key.clone())).await;
                tokio::task::yield_now().await;
                cache.insert(key.clone(), value.clone());
                assert_eq!(value, key);
            }
        };
        let tasks: Vec<_> = (0..16).map(|_| tokio::spawn(task(Arc::clone(&cache)))).collect();
        for task in tasks {
            task.await.unwrap();
        }
        assert_eq!(cache.stats().unwrap().loads, 50);
    }
}

/// All keys collide, so each look-up compares its key with the resident 0. That ends the load.
#[test]
fn a_load_that_ends_during_any_look_up_of_a_caller_is_not_run_again() {
    thread_local!(static ON_LOOK_UP: Cell<Option<Box<dyn FnMut()>>> = const { Cell::new(None) });
    struct Key(u8);
    impl Eq for Key {}
    impl PartialEq for Key {
        fn eq(&self, other: &Self) -> bool {
            if let Some(mut hook) = (self.0 != other.0).then(|| ON_LOOK_UP.take()).flatten() {
                hook();
                ON_LOOK_UP.set(Some(hook));
            }
            self.0 == other.0
        }
    }
    impl Hash for Key {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }
    for ends_at in 0..5 {
        let cache = Arc::new(Cache::new(10));
        cache.insert(Key(0), 0);
        let (shared, mut look_ups) = (Arc::clone(&cache), 0..);
        let mut loader =
            started(async move { shared.get_or_insert_with_async(Key(1), later(5)).await });
        ON_LOOK_UP.set(Some(Box::new(move || {
            if look_ups.next() == Some(ends_at) {
                assert_eq!(poll(&mut loader), Ready(5));
            }
        })));
        let mut caller = Box::pin(cache.get_or_insert_with_async(Key(1), unused()));
        let result = poll(&mut caller);
        let mut hook = ON_LOOK_UP.take().unwrap();
        (0..5).for_each(|_| hook());
        assert_eq!(if result.is_ready() { result } else { poll(&mut caller) }, Ready(5));
    }
}

#[test]
fn the_callers_of_a_failing_source_are_polled_a_few_times_each() {
    for callers in [200, 1000] {
        let (cache, polls, loads) = (Numbers::new(10), Cell::new(0), Cell::new(0));
        let load = || async {
            loads.set(loads.get() + 1);
            later(Err(())).await
        };
        let mut tasks = Vec::from_iter((0..callers).map(|_| {
            (Box::pin(cache.try_get_or_insert_with_async(1, load())), Arc::new(Bell(1.into())))
        }));
        // One at a time, so that each failure comes before the next poll.
        while let Some(at) = tasks.iter().rposition(|(_, bell)| bell.0.swap(0, SeqCst) > 0) {
            let (task, bell) = &mut tasks[at];
            let waker = Waker::from(Arc::clone(bell));
            polls.set(polls.get() + 1);
            if polls.get() == 1 {
                // The first loader is still busy when the others come.
                let mut first = tasks.remove(at);
                assert!(first.0.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
                tasks.insert(0, first);
            } else if task.as_mut().poll(&mut Context::from_waker(&waker)).is_ready() {
                drop(tasks.remove(at));
            }
        }
        assert_eq!((tasks.len(), loads.get()), (0, callers));
        assert!(polls.get() <= 4 * callers + 16 * 16, "{} polls of {callers}", polls.get());
    }
}

#[test]
fn the_turn_passes_over_waiters_that_are_dropped_or_were_abandoned_before_the_first_failure() {
    let cache = Numbers::new(10);
    type Waiter<'a> = (Pin<Box<dyn Future<Output = Result<u64, ()>> + 'a>>, Arc<Bell>);
    let waiter = || -> Waiter<'_> {
        (Box::pin(cache.try_get_or_insert_with_async(1, later(Err(())))), Arc::default())
    };
    let poll_with = |(task, bell): &mut Waiter<'_>| {
        bell.0.store(0, SeqCst);
        task.as_mut().poll(&mut Context::from_waker(&Waker::from(Arc::clone(bell))))
    };
    for others in [0, 20] {
        let mut all = [(); 6].map(|()| waiter());
        let mut others = Vec::from_iter((0..others).map(|_| waiter()));
        assert!(all.iter_mut().chain(&mut others).all(|waiter| poll_with(waiter).is_pending()));
        let [mut first, _idle, _also_idle, mut second, mut dropped, mut third] = all;
        assert_eq!(poll_with(&mut first), Ready(Err(())));
        for woken in [&mut second, &mut dropped, &mut third].into_iter().chain(&mut others) {
            assert_eq!((woken.1.0.load(SeqCst), poll_with(woken)), (1, Pending));
        }
        assert_eq!(poll_with(&mut second), Ready(Err(())));
        // Of a few waiters, all are woken each time.
        let woken = |waiter: &Waiter<'_>| waiter.1.0.load(SeqCst) == 1;
        assert_eq!((woken(&dropped), woken(&third)), (true, others.is_empty()));
        drop(dropped);
        assert!(woken(&third) && !others.iter().any(woken));
    }
}

#[test]
fn a_task_waits_for_a_blocking_loader_that_runs_its_runtime() {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let cache = Arc::new(Numbers::builder().statistics(true).build());
    let shared = Arc::clone(&cache);
    let task = runtime.spawn(async move { shared.get_or_insert_with_async(1, unused()).await });
    let load = async {
        while cache.stats().unwrap().misses < 2 {
            tokio::task::yield_now().await;
        }
        5
    };
    assert_eq!(cache.get_or_insert_with(1, || runtime.block_on(load)), 5);
    assert_eq!(runtime.block_on(task).unwrap(), 5);
}

#[test]
fn any_number_of_loads_keep_to_their_keys() {
    let cache = Numbers::new(5000);
    let load = |key, value| started(cache.get_or_insert_with_async(key, later(value)));
    let mut loaders = Vec::from_iter((0..2000).map(|key| load(key, key)));
    let mut waiters = Vec::from_iter((0..2000).map(|key| load(key, 0)));
    (0..2000).step_by(2).for_each(|key| _ = cache.remove(&key));
    for callers in [&mut loaders, &mut waiters] {
        assert!(callers.iter_mut().zip(0..).all(|(caller, key)| poll(caller) == Ready(key)));
    }
    assert_eq!(sorted(cache.keys()), Vec::from_iter((1..2000).step_by(2)));
}

#[test]
fn each_call_has_a_form_with_a_borrowed_key() {
    let cache = Cache::<String, u8>::builder().clock(gentab::ManualClock::new()).build();
    let brief = Ok::<_, ()>((1, Expiry::from_secs(30)));
    assert_eq!(cache.try_get_or_insert_with_ref("a", || Err("down")), Err("down"));
    assert_eq!(cache.get_or_insert_with_ref("a", || 1), 1);
    assert_eq!(cache.try_get_or_insert_with_ref("b", || Ok::<_, ()>(1)), Ok(1));
    assert_eq!(cache.try_get_or_insert_with_expiry_ref("c", || brief), Ok(1));
    let mut d = started(cache.get_or_insert_with_ref_async("d", later(1)));
    let mut e = started(cache.try_get_or_insert_with_ref_async("e", later(Ok::<_, ()>(1))));
    let mut f = started(cache.try_get_or_insert_with_expiry_ref_async("f", later(brief)));
    let mut waiter = started(cache.get_or_insert_with_async("d".to_owned(), later(2)));
    assert_eq!([poll(&mut d), poll(&mut waiter)], [Ready(1); 2]);
    assert_eq!([poll(&mut e), poll(&mut f)], [Ready(Ok(1)); 2]);
    assert_eq!(["c", "f"].map(|key| cache.remaining(key)), [left(30); 2]);
    assert_eq!((cache.get_or_insert_with_ref("a", || 2), cache.len()), (1, 6));
}
