//! Two replicas of a shop that see each other's writes. It starts a `redis-server` of its own.

#[path = "../tests/near/server.rs"]
mod server;

use std::convert::Infallible;
use std::error::Error;
use std::time::{Duration, Instant};

use gentab_redis::{Cache, Json, NearCache};
use serde::{Deserialize, Serialize};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Product {
    cents: u32,
}

type Shop = NearCache<Json<Product>>;

async fn database() -> Result<Product, Infallible> {
    println!("the database is asked");
    Ok(Product { cents: 350 })
}

/// Reads, as a busy replica would, until the other's write shows.
async fn watch(name: &str, shop: &Shop, expected: Option<&Product>) -> Result<(), Box<dyn Error>> {
    let start = Instant::now();
    while shop.get("tea").await?.as_deref() != expected {
        if start.elapsed() > Duration::from_secs(10) {
            return Err("the write never showed".into());
        }
        tokio::task::yield_now().await;
    }
    println!("{name} sees {expected:?} after {:.0?}", start.elapsed());
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let server = server::Server::start(&[]);
    let east = Shop::connect(&server.url(), Cache::builder().capacity(10_000)).await?;
    let west = Shop::connect(&server.url(), Cache::builder().capacity(10_000)).await?;

    let hour = Some(Duration::from_secs(3600));
    for _ in 0..1000 {
        east.get_or_load("tea", hour, database()).await?;
        west.get_or_load("tea", hour, database()).await?;
    }

    println!("east lowers the price");
    east.set("tea", &Product { cents: 299 }, hour).await?;
    watch("west", &west, Some(&Product { cents: 299 })).await?;

    println!("west removes the product");
    west.remove("tea").await?;
    watch("east", &east, None).await?;

    for (name, stats) in [("east", east.stats()), ("west", west.stats())] {
        println!(
            "{name}: {} local hits, {} keys fetched, {} invalidations",
            stats.hits, stats.fetches, stats.invalidations
        );
    }
    Ok(())
}
