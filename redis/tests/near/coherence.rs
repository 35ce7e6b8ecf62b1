//! Writes of this replica and of others, on a connection that is well.

use std::time::Instant;

use crate::proxy::{Mode, Proxy};
use crate::{Server, connect, ms, patient, read, until, until_it_reads, warm};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_replica_reads_its_own_writes_beside_other_readers() {
    let server = Server::start(&[]);
    let cache = connect(&server.url(), patient()).await;
    let other = cache.clone();
    let reader = tokio::spawn(async move {
        loop {
            read(&other, "key").await;
            tokio::task::yield_now().await;
        }
    });
    for value in (0..1000).map(|number| number.to_string()) {
        cache.set("key", &value, None).await.unwrap();
        assert_eq!(read(&cache, "key").await, Some(value));
        cache.remove("key").await.unwrap();
        assert_eq!(read(&cache, "key").await, None);
    }
    reader.abort();
}

#[tokio::test]
async fn a_write_forgets_the_copy_even_if_its_reply_never_comes() {
    let server = Server::start(&[]);
    let proxy = Proxy::to(server.port).await;
    let cache = connect(&proxy.url(), patient()).await;
    warm(&cache, "key").await;
    proxy.set(Mode::HoldReplies);
    tokio::select! {
        _ = cache.set("key", "new", None) => panic!("the reply is held"),
        () = until("it is written", async || server.ask("GET key").is_some()) => {}
    }
    assert_eq!(cache.local_len(), 0);
}

#[tokio::test]
async fn each_change_by_another_client_removes_the_copy() {
    let server = Server::start(&[]);
    let cache = connect(&server.url(), patient()).await;
    for (change, value) in [
        ("SET key new", Some("new")),
        ("APPEND key er", Some("older")),
        ("DEL key", None),
        ("PEXPIRE key 1", None),
        ("RENAME key other", None),
        ("FLUSHDB", None),
        ("FLUSHALL ASYNC", None),
    ] {
        server.run("SET key old");
        until_it_reads(&cache, "key", Some("old")).await;
        assert_eq!(warm(&cache, "key").await.unwrap(), "old");
        server.run(change);
        until_it_reads(&cache, "key", value).await;
        assert_eq!(warm(&cache, "key").await.as_deref(), value, "{change}");
    }
    assert!(cache.stats().outages == 0 && cache.stats().invalidations >= 7);
}

#[tokio::test]
async fn a_reply_that_its_invalidation_has_overtaken_is_not_kept() {
    for (change, value) in [("SET key new", Some("new")), ("FLUSHALL", None)] {
        for mode in [Mode::PushesFirst, Mode::HoldReplies] {
            let server = Server::start(&[]);
            let proxy = Proxy::to(server.port).await;
            let cache = connect(&proxy.url(), patient()).await;
            server.run("SET key old");
            warm(&cache, "witness").await;
            proxy.set(mode);
            let (first, ()) = tokio::join!(read(&cache, "key"), async {
                until("the server has replied", async || {
                    server.calls("pttl") == 2 && proxy.holds_bytes()
                })
                .await;
                server.run(change);
                server.run("SET witness changed");
                if mode == Mode::PushesFirst {
                    until("the invalidation has come", async || cache.local_len() == 0).await;
                }
                proxy.set(Mode::Forward);
            });
            assert_eq!(first.unwrap(), "old");
            until_it_reads(&cache, "witness", Some("changed")).await;
            assert_eq!(read(&cache, "key").await.as_deref(), value);
        }
    }
}

#[tokio::test]
async fn a_copy_ends_with_its_key_though_the_server_says_nothing() {
    let server = Server::start(&["--enable-debug-command", "local"]);
    server.run("DEBUG SET-ACTIVE-EXPIRE 0");
    let cache = connect(&server.url(), patient()).await;
    server.run("SET one value PX 1500");
    server.run("SET many value PX 1500");
    let expired = Instant::now() + ms(1502);
    assert!(warm(&cache, "one").await.is_some() && warm(&cache, "many").await.is_some());
    tokio::time::sleep_until(expired.into()).await;
    assert_eq!((cache.local_len(), cache.stats().invalidations), (2, 0));
    assert_eq!(
        (read(&cache, "one").await, cache.get_many(&["many"]).await),
        (None, Ok(vec![None]))
    );
    assert_eq!((cache.stats().hits, cache.stats().misses), (2, 4));
}

#[tokio::test]
async fn a_slow_reply_does_not_lengthen_a_life() {
    let server = Server::start(&["--enable-debug-command", "local"]);
    server.run("DEBUG SET-ACTIVE-EXPIRE 0");
    let proxy = Proxy::to(server.port).await;
    let cache = connect(&proxy.url(), patient()).await;
    server.run("SET key value PX 1500");
    proxy.set(Mode::HoldReplies);
    let (early, late) = tokio::join!(read(&cache, "key"), async {
        tokio::time::sleep(ms(1502)).await;
        tokio::join!(biased; read(&cache, "key"), async { proxy.set(Mode::Forward) }).0
    });
    assert_eq!((early.as_deref(), late), (Some("value"), None));
}

#[tokio::test]
async fn a_load_gives_way_to_a_write_or_a_removal() {
    let server = Server::start(&[]);
    let (cache, other) =
        (connect(&server.url(), patient()).await, connect(&server.url(), patient()).await);
    let heard =
        async |before| until("it is heard", async || cache.stats().invalidations > before).await;
    for (key, left) in
        [("written", Some("newer")), ("deleted", None), ("removed", None), ("own", None)]
    {
        let source = async {
            let before = cache.stats().invalidations;
            match key {
                "written" => server.run("SET written newer"),
                "deleted" => _ = (server.run("SET deleted newer"), server.run("DEL deleted")),
                "removed" => _ = other.remove(key).await.unwrap(),
                _ => _ = cache.remove(key).await.unwrap(),
            }
            heard(before).await;
            Ok::<_, ()>("loaded")
        };
        assert_eq!(*cache.get_or_load(key, None, source).await.unwrap(), *left.unwrap_or("loaded"));
        assert_eq!(server.ask(&format!("GET {key}")).as_deref(), left, "{key}");
    }
}

#[tokio::test]
async fn a_load_gives_way_to_a_write_that_it_has_not_heard_of() {
    let server = Server::start(&[]);
    let proxy = Proxy::to(server.port).await;
    let cache = connect(&proxy.url(), patient()).await;
    let source = async {
        proxy.set(Mode::HoldSets);
        Ok::<_, ()>("loaded")
    };
    let (value, ()) = tokio::join!(cache.get_or_load("key", None, source), async {
        until("the fill is on its way", async || proxy.holds_bytes()).await;
        server.run("SET key newer");
        proxy.set(Mode::Forward);
    });
    assert_eq!((&*value.unwrap(), server.calls("set")), ("newer", 2));
    assert_eq!(server.ask("GET key").unwrap(), "newer");
}

#[tokio::test]
async fn a_load_gives_way_to_a_removal_whose_invalidation_is_held_up() {
    let server = Server::start(&[]);
    let proxy = Proxy::to(server.port).await;
    let (cache, other) =
        (connect(&proxy.url(), patient()).await, connect(&server.url(), patient()).await);
    let source = async {
        proxy.set(Mode::HoldReplies);
        other.remove("key").await.map(|_| "loaded")
    };
    let (value, ()) = tokio::join!(cache.get_or_load("key", None, source), async {
        until("the load has ended", async || server.calls("get") > 1 || server.calls("set") > 1)
            .await;
        proxy.set(Mode::Forward);
    });
    assert_eq!((&*value.unwrap(), server.ask("GET key")), ("loaded", None));
}
