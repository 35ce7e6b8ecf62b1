//! A catalogue service whose database goes down and comes back, under tokio.
//!
//! Clients ask for the same few products throughout. While the database is down they are served the
//! values that the cache has, and the back-off keeps the queries few.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use gentab::{AsyncLoader, AsyncLoadingCache, Cache};
use tokio::task::JoinSet;
use tokio::time::sleep;

const UP: u8 = 0;
const REFUSING: u8 = 1;
const HANGING: u8 = 2;

static DATABASE: AtomicU8 = AtomicU8::new(UP);

/// The `Arc` makes a hit cheap to clone.
type Catalogue = AsyncLoadingCache<u32, Arc<str>, &'static str>;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Stands for a database, which has no product 0.
async fn query(id: u32) -> Result<Option<Arc<str>>, &'static str> {
    sleep(ms(10)).await;
    match DATABASE.load(Relaxed) {
        UP => Ok((id > 0).then(|| format!("product {id}").into())),
        REFUSING => Err("connection refused"),
        _ => std::future::pending().await,
    }
}

/// Makes fifty requests, and returns the errors.
async fn client(catalogue: Arc<Catalogue>, products: u32) -> Vec<String> {
    let mut errors = Vec::new();
    for request in 0..50 {
        errors.extend(catalogue.get(&(request % products)).await.err().map(|it| it.to_string()));
        sleep(ms(10)).await;
    }
    errors
}

#[tokio::main]
async fn main() {
    let catalogue = Cache::builder()
        .capacity(10_000)
        .time_to_live(Duration::from_secs(600))
        .refresh_after(ms(200))
        .refresh_jitter(ms(50))
        .absent_time_to_live(Duration::from_secs(30))
        .load_timeout(ms(100))
        .failure_backoff(ms(50))
        .max_failure_backoff(ms(200))
        .statistics(true)
        .build_async_loading(AsyncLoader::tokio(query));
    let catalogue = Arc::new(catalogue);

    println!("database  requests  errors  queries  reloads  failed");
    // Once it is down, clients also ask for a product that was never loaded.
    let phases =
        [("up", UP, 9), ("refusing", REFUSING, 10), ("hanging", HANGING, 10), ("back", UP, 10)];
    for (name, state, products) in phases {
        DATABASE.store(state, Relaxed);
        // Until the last back-off is over.
        sleep(ms(300)).await;
        let before = catalogue.stats().expect("statistics are on");
        let clients = (0..100).map(|_| client(Arc::clone(&catalogue), products));
        let errors = JoinSet::from_iter(clients).join_all().await.concat();
        let after = catalogue.stats().expect("statistics are on");
        println!(
            "{name:8}  {:8}  {:6}  {:7}  {:7}  {:6}  {}",
            after.hits() + after.misses - before.hits() - before.misses,
            errors.len(),
            after.loads - before.loads,
            after.refreshes - before.refreshes,
            after.failed_loads - before.failed_loads,
            errors.last().map_or("", String::as_str),
        );
    }

    // After a write to the database, remove the key: no load that is under way is then stored.
    catalogue.remove(&2);
    println!("loaded anew: {:?}", catalogue.get(&2).await);
}
