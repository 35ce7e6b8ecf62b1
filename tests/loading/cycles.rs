//! Loaders that load.

use std::sync::{Arc, Barrier, Weak};
use std::task::Poll::Ready;

use gentab::{AsyncLoader, AsyncLoadingCache, Cache, LoadError, Loader, LoadingCache};

use crate::rig::Tasks;
use crate::support::*;

type Nested = LoadingCache<u64, u64, String>;

fn nested(
    builder: Builder,
    load: impl Fn(&Nested, u64) -> Result<Option<u64>, LoadError<String>> + Send + Sync + 'static,
) -> Arc<Nested> {
    Arc::new_cyclic(|cache: &Weak<Nested>| {
        let cache = cache.clone();
        let load =
            move |&key: &u64| load(&cache.upgrade().unwrap(), key).map_err(|e| e.to_string());
        builder.build_loading(Loader::new(load))
    })
}

fn is_cycle<T>(result: Result<T, LoadError<String>>) -> bool {
    result.is_err_and(|error| error.to_string().ends_with(&LoadError::<u8>::Cycle.to_string()))
}

/// With a timeout, each loader has a thread of its own.
fn both_ways() -> [Builder; 2] {
    [Cache::builder(), Cache::builder().load_timeout(PATIENCE)]
}

#[test]
fn a_loader_may_load_other_keys() {
    for builder in both_ways() {
        let cache = nested(builder.statistics(true), |cache, n| match n {
            0 | 1 => Ok(Some(n)),
            _ => Ok(cache.get_many(&[n - 1, n - 2])?.into_iter().sum()),
        });
        assert_eq!(together(3, |_| cache.get(&30)), vec![Ok(Some(832_040)); 3]);
        assert_eq!(cache.stats().unwrap().loads, 31);
    }
}

#[test]
fn a_loader_that_needs_its_own_key_fails() {
    for length in 1..4 {
        for builder in both_ways() {
            assert!(is_cycle(
                nested(builder, move |cache, n| cache.get(&((n + 1) % length))).get(&0)
            ));
        }
    }
    let cache = nested(Cache::builder(), |cache, n| Ok(Some(cache.get_or_insert_with(n, || 0))));
    assert_eq!(cache.get(&0), Err(LoadError::Panicked));
    let cache = nested(Cache::builder(), |_, n| Ok(Some(n)));
    assert_eq!(cache.try_get_or_insert_with(0, || cache.get(&0).map(|_| 0)), Err(LoadError::Cycle));
}

#[test]
fn loaders_on_several_threads_that_need_each_other_fail() {
    for threads in [2, 3] {
        for builder in both_ways() {
            let all_loading = Barrier::new(threads as usize);
            let first = std::sync::atomic::AtomicU64::new(0);
            let cache = nested(builder.failure_backoff(PATIENCE), move |cache, n| {
                if first.fetch_add(1, std::sync::atomic::Ordering::SeqCst) < threads {
                    all_loading.wait();
                }
                cache.get(&((n + 1) % threads))
            });
            assert!(together(threads, |key| cache.get(&key)).into_iter().all(is_cycle));
        }
    }
}

#[test]
fn tasks_that_need_each_other_fail_and_those_that_share_a_third_do_not() {
    type Nested = AsyncLoadingCache<u64, u64, String>;
    let tasks = Tasks::default();
    let cache = Arc::new_cyclic(|cache: &Weak<Nested>| {
        let cache = cache.clone();
        Cache::builder().build_async_loading(AsyncLoader::new(tasks.spawner(), move |key: u64| {
            let cache = cache.upgrade().unwrap();
            async move {
                let Some(needed) = [1, 0, 4, 4].get(key as usize) else {
                    return later(Ok(Some(7))).await;
                };
                cache.get(needed).await.map_err(|error| error.to_string())
            }
        }))
    });
    let mut callers = [&0, &1, &2, &3].map(|key| started(cache.get(key)));
    assert!((0..10).any(|_| tasks.run() == 0), "a load is still waiting");
    let [Ready(zero), Ready(one), two, three] = callers.each_mut().map(poll) else { panic!() };
    assert!(is_cycle(zero) && is_cycle(one));
    assert_eq!((two, three), (Ready(Ok(Some(7))), Ready(Ok(Some(7)))));
}

#[test]
fn a_cycle_is_seen_after_a_job_has_taken_over_from_a_callers_own_loader() {
    let tasks = Tasks::default();
    let cache = Arc::new_cyclic(|cache: &Weak<AsyncLoadingCache<u64, u64, String>>| {
        let cache = cache.clone();
        Cache::builder().build_async_loading(AsyncLoader::new(tasks.spawner(), move |key: u64| {
            let cache = cache.upgrade().unwrap();
            async move { cache.get(&(1 - key)).await.map_err(|error| error.to_string()) }
        }))
    });
    let own = started(cache.get_or_insert_with_async(0, std::future::pending()));
    let mut callers = [&0, &1].map(|key| started(cache.get(key)));
    tasks.run();
    drop(own);
    assert!(poll(&mut callers[0]).is_pending());
    assert!((0..10).any(|_| tasks.run() == 0), "a load is still waiting");
    assert!(callers.iter_mut().all(|caller| matches!(poll(caller).map(is_cycle), Ready(true))));
}

#[test]
fn a_listener_that_asks_for_the_key_that_its_thread_is_loading_fails() {
    let (clock, heard) = (gentab::ManualClock::new(), Arc::new(std::sync::Mutex::new(None)));
    let cache = Arc::new_cyclic(|cache: &Weak<Nested>| {
        let (one, two, heard, time) =
            (cache.clone(), cache.clone(), Arc::clone(&heard), clock.clone());
        let builder = Cache::builder().clock(clock.clone()).listener(move |event| {
            if let gentab::Event::Removed { .. } = event {
                *heard.lock().unwrap() = Some(one.upgrade().unwrap().get(&0));
            }
        });
        builder.build_loading(Loader::new(move |&key| {
            time.advance(secs(1));
            Ok(if key == 0 { two.upgrade().unwrap().get(&1).unwrap() } else { Some(7) })
        }))
    });
    cache.insert_with_ttl(9, 9, secs(1));
    assert_eq!(cache.get(&0), Ok(Some(7)));
    assert_eq!(*heard.lock().unwrap(), Some(Err(LoadError::Cycle)));
}
