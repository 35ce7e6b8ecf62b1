//! Three replicas under random writes and faults. `GENTAB_ROUNDS=n` tries `n` seeds.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use gentab_redis::Options;
use rand::prelude::*;
use tokio::time::sleep;

use crate::proxy::{Mode, Proxy};
use crate::{Near, PATIENCE, Server, connect, ms, until, warm};

const KEYS: usize = 12;
const HEARTBEAT: Duration = Duration::from_millis(400);

/// A write or a read, with when it began and ended.
#[derive(Clone, Debug)]
struct Call {
    key: usize,
    value: Option<String>,
    start: Instant,
    end: Instant,
}

/// How long before `read` began its value had surely been replaced. `None` if nobody wrote it.
fn staleness(read: &Call, writes: &[Call]) -> Option<Duration> {
    let writes = || writes.iter().filter(|write| write.key == read.key);
    let sources = writes().filter(|write| write.value == read.value && write.start <= read.end);
    let replaced =
        |source: &Call| writes().filter(|next| next.start > source.end).map(|next| next.end).min();
    sources
        .map(|source| replaced(source).map_or(Duration::ZERO, |at| read.start.duration_since(at)))
        .min()
}

async fn keep_reading(cache: Near, seed: u64, done: Arc<AtomicBool>) -> Vec<Call> {
    let (mut random, mut reads) = (StdRng::seed_from_u64(seed), Vec::new());
    while !done.load(Relaxed) {
        let (keys, start) = ([(); 2].map(|()| random.random_range(0..KEYS)), Instant::now());
        let names = keys.map(|key| key.to_string());
        let values = match random.random_bool(0.7) {
            true => cache.get(&names[0]).await.map(|value| vec![value]),
            false => cache.get_many(&names).await,
        };
        for (key, value) in keys.into_iter().zip(values.unwrap_or_default()) {
            reads.push(Call {
                key,
                value: value.as_deref().map(String::from),
                start,
                end: Instant::now(),
            });
        }
        sleep(ms(1)).await;
    }
    reads
}

async fn run(seed: u64) {
    let (mut random, mut server) = (StdRng::seed_from_u64(seed), Server::start(&[]));
    let (mut proxies, mut replicas, mut readers, done) =
        (vec![], vec![], vec![], Arc::new(AtomicBool::new(false)));
    let emptied =
        |start| (0..KEYS).map(move |key| Call { key, value: None, start, end: Instant::now() });
    let mut writes: Vec<_> = emptied(Instant::now()).collect();
    for _ in 0..3 {
        let proxy = Proxy::to(server.port).await;
        let cache =
            connect(&proxy.url(), Options::new().heartbeat(HEARTBEAT).timeout(ms(1000))).await;
        readers.push(tokio::spawn(keep_reading(cache.clone(), random.random(), Arc::clone(&done))));
        proxies.push(proxy);
        replicas.push(cache);
    }

    let mut stalled = None;
    for step in 0..1200 {
        let (key, replica, start) =
            (random.random_range(0..KEYS), random.random_range(0..3), Instant::now());
        let (name, value, choice) =
            (key.to_string(), step.to_string(), random.random_range(0..300));
        // A stall lasts for some heartbeats, and begins with a warm cache.
        if step % 200 == 0 {
            proxies.iter().for_each(|proxy| proxy.set(Mode::Forward));
            stalled = Some(replica).filter(|_| step % 400 == 0);
            if stalled.is_some() {
                for key in 0..KEYS {
                    warm(&replicas[replica], &key.to_string()).await;
                }
                proxies[replica]
                    .set(*[Mode::Stall, Mode::HoldReplies].choose(&mut random).unwrap());
            }
            continue;
        }
        let cache =
            Some(&replicas[replica]).filter(|it| stalled != Some(replica) && it.is_coherent());
        let (value, is_certain) = match (choice, cache) {
            (0..2, _) => {
                if choice == 0 {
                    server.restart()
                } else {
                    server.run("FLUSHALL")
                }
                writes.extend(emptied(start));
                continue;
            }
            (2..4, _) if stalled.is_none() => {
                server.run("CLIENT KILL TYPE normal");
                continue;
            }
            (..100, Some(cache)) => {
                (Some(value.clone()), cache.set(&name, &value, None).await.is_ok())
            }
            (..130, Some(cache)) => (None, cache.remove(&name).await.is_ok()),
            (..170, Some(cache)) => {
                let loaded = cache.get_or_load(&name, None, async { Ok::<_, ()>(&*value) }).await;
                if loaded.as_deref() != Ok(&value) {
                    continue;
                }
                (Some(value.clone()), server.ask(&format!("GET {key}")) == Some(value))
            }
            (..200, _) => (None, server.try_run::<()>(&format!("DEL {key}")).is_ok()),
            _ => (Some(value.clone()), server.try_run::<()>(&format!("SET {key} {value}")).is_ok()),
        };
        // A write that failed may land at any time, and proves nothing about the ones before it.
        let end = Instant::now() + if is_certain { Duration::ZERO } else { 100 * PATIENCE };
        writes.push(Call { key, value, start, end });
        sleep(ms(4)).await;
    }
    proxies.iter().for_each(|proxy| proxy.set(Mode::Forward));
    until("all are coherent", async || replicas.iter().all(Near::is_coherent)).await;
    sleep(HEARTBEAT).await;
    done.store(true, Relaxed);

    let mut worst = Duration::ZERO;
    for (cache, reader) in replicas.iter().zip(readers) {
        for read in reader.await.unwrap() {
            let staleness = staleness(&read, &writes);
            assert!(
                staleness.is_some_and(|it| it <= HEARTBEAT),
                "seed {seed}: {read:?} is {staleness:?} stale"
            );
            worst = worst.max(staleness.unwrap());
        }
        for key in (0..KEYS).map(|key| key.to_string()) {
            assert_eq!(warm(cache, &key).await, server.ask(&format!("GET {key}")), "seed {seed}");
        }
        assert!(cache.stats().hits > 0 && cache.stats().invalidations > 0);
    }
    assert!(
        replicas.iter().any(|it| it.stats().outages > 0) && !worst.is_zero(),
        "no fault had an effect"
    );
    println!("seed {seed}: the stalest read was {worst:?} old");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_read_is_older_than_the_bound_and_all_copies_end_equal() {
    for seed in 0..std::env::var("GENTAB_ROUNDS").map_or(1, |rounds| rounds.parse().unwrap()) {
        run(seed).await;
    }
}

#[test]
fn the_checker_sees_a_stale_read_and_an_invented_one() {
    let origin = Instant::now();
    let call = |value: &str, at| Call {
        key: 0,
        value: Some(value.into()),
        start: origin + ms(at),
        end: origin + ms(at + 1),
    };
    let writes = [call("old", 0), call("new", 10)];
    let found = [("old", 5), ("old", 511), ("new", 511), ("new", 5)]
        .map(|(it, at)| staleness(&call(it, at), &writes));
    assert_eq!(found, [Some(ms(0)), Some(ms(500)), Some(ms(0)), None]);
}
