//! An async read-through cache in front of a slow database, under tokio.

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use gentab::{Cache, Expiry};
use tokio::task::JoinSet;

/// `None` is a product that does not exist. The `Arc` makes a hit cheap to clone.
type Product = Option<Arc<str>>;

struct Catalogue {
    cache: Cache<u32, Product>,
    queries: AtomicU32,
}

impl Catalogue {
    /// Stands for a database, whose very first query fails.
    async fn query(&self, id: u32) -> io::Result<Product> {
        let first = self.queries.fetch_add(1, Relaxed) == 0;
        tokio::time::sleep(Duration::from_millis(20)).await;
        if first {
            return Err(io::ErrorKind::TimedOut.into());
        }
        Ok((id < 4).then(|| format!("product {id}").into()))
    }

    async fn product(&self, id: u32) -> io::Result<Product> {
        let load = async {
            let product = self.query(id).await?;
            // Remember for only a short while that something is missing.
            let seconds = if product.is_some() { 600 } else { 30 };
            Ok((product, Expiry::from_secs(seconds)))
        };
        self.cache.try_get_or_insert_with_expiry_async(id, load).await
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let cache = Cache::builder().capacity(10_000).build();
    let catalogue = Arc::new(Catalogue { cache, queries: AtomicU32::new(0) });

    let mut requests = JoinSet::new();
    for request in 0..1000 {
        let catalogue = Arc::clone(&catalogue);
        requests.spawn(async move { catalogue.product(request % 5).await });
    }
    let failed = requests.join_all().await.iter().filter(|result| result.is_err()).count();

    // Only the caller whose query failed saw the error. One that waited for it tried again.
    let queries = catalogue.queries.load(Relaxed);
    println!("1000 requests for 5 products: {queries} queries, {failed} error");
    assert_eq!((queries, failed), (6, 1));

    // After a write to the database, remove the key: a load that is under way is then not stored.
    catalogue.cache.remove(&2);
    println!("loaded anew: {:?}", catalogue.product(2).await?);
    Ok(())
}
