//! Under tokio, whose paused clock makes the times exact.

use std::sync::Arc;
use std::time::Duration;

use gentab::{AsyncLoader, AsyncLoadingCache, Cache, CacheBuilder, LoadError};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

const LOAD: Duration = Duration::from_millis(100);

fn slow(builder: CacheBuilder<String, usize>) -> Arc<AsyncLoadingCache<String, usize, u8>> {
    let load = |key: String| async move {
        sleep(LOAD).await;
        if key.is_empty() { Err(0) } else { Ok(Some(key.len())) }
    };
    Arc::new(builder.statistics(true).build_async_loading(AsyncLoader::tokio(load)))
}

#[tokio::test(start_paused = true)]
async fn twenty_callers_of_a_failing_load_take_the_time_of_one() {
    let (cache, start) = (slow(Cache::builder()), Instant::now());
    let caller = |cache: Arc<AsyncLoadingCache<_, _, _>>| async move { cache.get("").await };
    let callers = JoinSet::from_iter((0..20).map(|_| caller(Arc::clone(&cache))));
    assert_eq!(callers.join_all().await, vec![Err(LoadError::Source(Arc::new(0))); 20]);
    assert_eq!((start.elapsed(), cache.stats().unwrap().loads), (LOAD, 1));
}

#[tokio::test(start_paused = true)]
async fn the_first_load_lands_though_its_callers_time_out() {
    let cache = slow(Cache::builder());
    for _ in 0..2 {
        assert!(timeout(LOAD * 2 / 5, cache.get("key")).await.is_err());
    }
    sleep(LOAD).await;
    assert_eq!((cache.peek("key"), cache.stats().unwrap().loads), (Some(3), 1));
}

#[tokio::test(start_paused = true)]
async fn the_timeout_is_tokios_and_the_futures_are_send() {
    let (cache, start) = (slow(Cache::builder().load_timeout(LOAD / 2)), Instant::now());
    let keys = [(1, "a".to_owned()), (2, "b".to_owned())];
    let many = tokio::spawn(async move { cache.get_many(keys.iter().map(|it| &it.1)).await });
    assert_eq!((many.await.unwrap(), start.elapsed()), (Err(LoadError::TimedOut), LOAD / 2));
}
