//! The near cache against a plain `GET` and against the `redis` crate's own cache, on two threads.
//!
//! Keys have 21 bytes and values 64. Each contender has one connection to a server on loopback, and one turn
//! in each round. A ratio is the median of the rounds' ratios, with the quartiles. The rates are those of that round.

#[path = "../tests/near/server.rs"]
mod server;

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use gentab::Event;
use gentab_redis::{Cache, NearCache, Raw};
use rand::prelude::*;
use redis::aio::MultiplexedConnection;
use redis::caching::CacheConfig;
use redis::{AsyncCommands, AsyncConnectionConfig, Client};

const ROUNDS: usize = 81;
const TURN: Duration = Duration::from_millis(20);
const HOT: usize = 5000;
const ALL: usize = 200_000;

#[derive(Clone)]
enum Reader {
    Near(NearCache<Raw>),
    Redis(MultiplexedConnection),
}

impl Reader {
    async fn get(&mut self, key: &str) {
        let length = match self {
            Self::Near(cache) => cache.get(key).await.unwrap().map(|it| it.len()),
            Self::Redis(connection) => {
                connection.get::<_, Option<Vec<u8>>>(key).await.unwrap().map(|it| it.len())
            }
        };
        assert_eq!(black_box(length), Some(64));
    }
}

/// A reader, and how far it has come through the keys.
struct Contender(Reader, Arc<AtomicUsize>);

impl Contender {
    fn new(reader: Reader) -> Self {
        Self(reader, Arc::default())
    }

    /// Reads a second, by so many tasks.
    async fn rate(&self, keys: &Arc<Vec<String>>, tasks: usize, batch: usize) -> f64 {
        let (start, before) = (Instant::now(), self.1.load(Relaxed));
        let task = |_| {
            let (mut reader, cursor, keys) =
                (self.0.clone(), Arc::clone(&self.1), Arc::clone(keys));
            tokio::spawn(async move {
                while start.elapsed() < TURN {
                    let first = cursor.fetch_add(batch, Relaxed);
                    for index in first..first + batch {
                        reader.get(&keys[index % keys.len()]).await;
                    }
                    // Hits are always ready, and would keep the connections' tasks from running.
                    if batch > 1 {
                        tokio::task::yield_now().await;
                    }
                }
            })
        };
        futures_util::future::try_join_all((0..tasks).map(task)).await.unwrap();
        (self.1.load(Relaxed) - before) as f64 / start.elapsed().as_secs_f64()
    }
}

async fn compare(name: &str, keys: &Arc<Vec<String>>, sides: [(&Contender, usize, usize); 2]) {
    let mut rounds = Vec::new();
    for round in 0..=ROUNDS {
        let mut rates = [0.0; 2];
        for side in [round % 2, 1 - round % 2] {
            let (contender, tasks, batch) = sides[side];
            rates[side] = contender.rate(keys, tasks, batch).await;
        }
        // The first round warms up.
        rounds.extend((round > 0).then_some((rates[0] / rates[1], rates)));
    }
    rounds.sort_by(|a, b| a.0.total_cmp(&b.0));
    let ((ratio, [ours, theirs]), low, high) =
        (rounds[ROUNDS / 2], rounds[ROUNDS / 4].0, rounds[3 * ROUNDS / 4].0);
    println!(
        "| {name} | {:.0} / {:.0} | {ratio:.2}x [{low:.2}-{high:.2}] |",
        ours / 1e3,
        theirs / 1e3
    );
}

/// From just before another client sends its write until the local copy is gone.
async fn invalidation_delay(url: &str, mut writer: MultiplexedConnection) {
    let (sender, mut removals) = tokio::sync::mpsc::unbounded_channel();
    let local = Cache::builder().listener(move |event| {
        if let Event::Removed { .. } = event {
            sender.send(Instant::now()).unwrap();
        }
    });
    let (cache, mut delays) = (NearCache::<Raw>::connect(url, local).await.unwrap(), Vec::new());
    for number in 0..10_000 {
        cache.get("watched").await.unwrap();
        let start = Instant::now();
        writer.set::<_, _, ()>("watched", number).await.unwrap();
        delays.push(removals.recv().await.unwrap() - start);
    }
    delays.sort();
    println!(
        "\nFrom a write to its invalidation: median {:.0?}, 99th percentile {:.0?}",
        delays[5000], delays[9900]
    );
}

async fn run(url: String) {
    let client = Client::open(format!("{url}/?protocol=resp3")).unwrap();
    let config = AsyncConnectionConfig::new().set_response_timeout(Some(Duration::from_secs(2)));
    let mut plain = client.get_multiplexed_async_connection_with_config(&config).await.unwrap();
    let config =
        config.set_cache_config(CacheConfig::new().set_size((2 * HOT).try_into().unwrap()));
    let theirs = client.get_multiplexed_async_connection_with_config(&config).await.unwrap();
    let near =
        async || NearCache::<Raw>::connect(&url, Cache::builder().capacity(2 * HOT)).await.unwrap();

    let mut all: Vec<_> = (0..ALL).map(|number| format!("user:{number:016}")).collect();
    all.shuffle(&mut StdRng::seed_from_u64(0));
    for keys in all.chunks(1000) {
        plain
            .mset::<_, _, ()>(&Vec::from_iter(keys.iter().map(|key| (key, [7_u8; 64].to_vec()))))
            .await
            .unwrap();
    }
    let (hot, all) = (Arc::new(all[..HOT].to_vec()), Arc::new(all));
    let (warm, cold) = (near().await, near().await);
    let [mut hits, misses] =
        [&warm, &cold].map(|cache| Contender::new(Reader::Near(cache.clone())));
    let [get, mut cache_aio] =
        [&plain, &theirs].map(|connection| Contender::new(Reader::Redis(connection.clone())));
    for key in hot.iter() {
        hits.0.get(key).await;
        cache_aio.0.get(key).await;
    }

    println!("| 2 threads | thousand reads a second | times as fast |\n|---|--:|--:|");
    compare("hit, against `GET` by 2 tasks", &hot, [(&hits, 2, 1000), (&get, 2, 1)]).await;
    compare("hit, against `GET` by 64 tasks", &hot, [(&hits, 2, 1000), (&get, 64, 1)]).await;
    compare("hit, against `cache-aio`", &hot, [(&hits, 2, 1000), (&cache_aio, 2, 1000)]).await;
    assert_eq!(
        (warm.stats().fetches, theirs.get_cache_statistics().unwrap().miss),
        (HOT as u64, HOT)
    );
    compare("miss, against `GET`, 2 tasks", &all, [(&misses, 2, 1), (&get, 2, 1)]).await;
    compare("miss, against `GET`, 64 tasks", &all, [(&misses, 64, 1), (&get, 64, 1)]).await;
    compare("miss, against `cache-aio`, 2 tasks", &all, [(&misses, 2, 1), (&cache_aio, 2, 1)])
        .await;
    let stats = cold.stats();
    assert!(stats.hits * 100 < stats.misses && stats.bypasses == 0, "{stats:?}");
    invalidation_delay(&url, plain).await;
}

#[tokio::main(worker_threads = 2)]
async fn main() {
    let server = server::Server::start(&[]);
    tokio::spawn(run(server.url())).await.unwrap();
}
