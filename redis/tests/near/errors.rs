//! Each fault has its kind and names its cause, and none shows a password.

use std::time::Duration;

use gentab_redis::{Cache, Error, ErrorKind, Options};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::{Near, Server, connect, ms, patient, read, until, until_it_reads, warm};

const SECRET: &str = "hunter2-hunter2";

#[track_caller]
fn check(error: Error, kind: ErrorKind, cause: &str) {
    let shown = format!("{error} {error:?}");
    assert!(error.kind() == kind && shown.contains(cause) && !shown.contains("hunter"), "{shown}");
}

async fn refusal(url: &str, options: Options) -> Error {
    Near::connect_with(url, Cache::builder(), options).await.unwrap_err()
}

fn url(user: &str, password: &str, port: u16) -> String {
    format!("redis://{user}:{password}@127.0.0.1:{port}")
}

#[tokio::test]
async fn a_wrong_url() {
    let server = Server::start(&["--requirepass", SECRET]);
    let right = url("", SECRET, server.port);
    for (url, cause) in [
        (String::new(), "redis[s]://"),
        (right.replace("redis://", ""), "redis[s]://"),
        (right.replace("redis://", "http://"), "redis[s]://"),
        (format!("{right}0000"), "redis[s]://"),
        (format!("{right}/first"), "database"),
        (format!("{right}/99"), "database"),
        (format!("redis://127.0.0.1:{}#{SECRET}@127.0.0.1:{0}", server.port), "%23"),
        (url("", "hunter2/hunter2", server.port), "%2F"),
    ] {
        check(refusal(&url, patient()).await, ErrorKind::Url, cause);
    }
}

#[tokio::test]
async fn wrong_settings() {
    let server = Server::start(&[]);
    let url = server.url();
    check(
        refusal(&url, Options::new().heartbeat(Duration::ZERO)).await,
        ErrorKind::Settings,
        "heartbeat",
    );
    check(
        refusal(&url, Options::new().timeout(Duration::MAX)).await,
        ErrorKind::Settings,
        "timeout",
    );
    check(refusal(&url, patient().seed(&url)).await, ErrorKind::Settings, "for a cluster");
    check(
        Near::connect(&url, Cache::builder().max_weight(1)).await.unwrap_err(),
        ErrorKind::Settings,
        "weigher",
    );
}

#[tokio::test]
async fn a_wrong_or_missing_password() {
    let mut server = Server::start(&["--requirepass", SECRET]);
    for url in [url("", "hunter3", server.port), url("nobody", SECRET, server.port), server.url()] {
        check(refusal(&url, patient()).await, ErrorKind::Authentication, "password");
    }
    let right = url("", SECRET, server.port);
    let cache = connect(&format!(" {right}/3\n"), patient()).await;
    assert_eq!(warm(&cache, "key").await, None);
    let shown = format!("{cache:?} {:?}", Options::new().seed(&right));
    assert!(shown.contains(&server.port.to_string()) && !shown.contains("hunter"), "{shown}");

    server.kill();
    check(refusal(&right, patient()).await, ErrorKind::Connection, "refused");
}

#[tokio::test]
async fn a_server_without_resp3_or_tracking() {
    let server = Server::start(&["--rename-command", "HELLO", ""]);
    check(refusal(&url("", SECRET, server.port), patient()).await, ErrorKind::NoResp3, "RESP3");
    check(refusal(&server.url(), patient()).await, ErrorKind::NoResp3, "RESP3");

    let server = Server::start(&[]);
    server.run(&format!("ACL SETUSER app on >{SECRET} ~* +hello +ping +get +pttl +set +del"));
    let app = url("app", SECRET, server.port);
    check(refusal(&app, patient()).await, ErrorKind::Forbidden, "client|tracking");
    // The least that the manual asks for.
    server.run("ACL SETUSER app +client|tracking");
    let cache = connect(&app, patient()).await;
    cache.set("key", "value", None).await.unwrap();
    assert!(warm(&cache, "key").await.is_some());
    assert_eq!((cache.remove("key").await, cache.remove("key").await), (Ok(true), Ok(false)));
}

#[tokio::test]
async fn a_peer_that_is_not_redis() {
    let echo =
        format!("-ERR cannot proxy 'HELLO 3 AUTH default {}...'\r\n", &SECRET[..9]).repeat(3);
    for (answer, kind, cause) in [
        ("HTTP/1.1 400 Bad Request\r\n\r\n", ErrorKind::Connection, "127.0.0.1"),
        (&"-NOPROTO unsupported protocol version\r\n".repeat(3), ErrorKind::NoResp3, "RESP3"),
        (&echo, ErrorKind::Server, "refused"),
        ("", ErrorKind::Timeout, "within 1s"),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = url("", SECRET, listener.local_addr().unwrap().port());
        let (error, _peer) = tokio::join!(refusal(&url, Options::new().timeout(ms(1000))), async {
            let (mut peer, _) = listener.accept().await.unwrap();
            assert!(peer.read(&mut [0; 1000]).await.unwrap() > 0);
            peer.write_all(answer.as_bytes()).await.map(|()| peer)
        });
        check(error, kind, cause);
    }
}

#[tokio::test]
async fn a_key_of_another_type_or_a_value_that_does_not_decode() {
    let server = Server::start(&[]);
    let cache = connect(&server.url(), patient()).await;
    server.run("RPUSH list item");
    server.run("SETBIT binary 0 1");
    server.run("SET good value");
    for (key, kind, cause) in
        [("list", ErrorKind::WrongType, "another type"), ("binary", ErrorKind::Decode, "utf-8")]
    {
        check(cache.get_many(&["good", key]).await.unwrap_err(), kind, key);
        check(cache.get(key).await.unwrap_err(), kind, cause);
        assert!(cache.get_or_load(key, None, async { Ok::<_, ()>("loaded") }).await.is_err());
        server.run(&format!("SET {key} mended"));
        until_it_reads(&cache, key, Some("mended")).await;
    }
    assert_eq!((read(&cache, "good").await.unwrap(), cache.stats().fetches), ("value".into(), 5));
}

#[tokio::test]
async fn a_full_server_refuses_writes_but_loses_no_load() {
    let server = Server::start(&[]);
    let cache = connect(&server.url(), patient()).await;
    server.run("CONFIG SET maxmemory 1");
    check(cache.set("key", "value", None).await.unwrap_err(), ErrorKind::Server, "OOM");
    assert_eq!(
        &*cache.get_or_load("key", None, async { Ok::<_, ()>("loaded") }).await.unwrap(),
        "loaded"
    );
    assert_eq!((cache.remove("key").await, cache.stats().errors), (Ok(false), 2));
}

#[tokio::test]
async fn a_password_that_has_changed_is_named_until_it_is_back() {
    let server = Server::start(&[]);
    server.run(&format!("ACL SETUSER app on >{SECRET} ~* +@all"));
    let cache = connect(&url("app", SECRET, server.port), patient()).await;
    server.run("ACL SETUSER app resetpass >other");
    server.run("CLIENT KILL USER app");
    until("it is refused", async || {
        cache.get("key").await.is_err_and(|it| it.kind() == ErrorKind::Authentication)
    })
    .await;
    check(cache.last_failure().unwrap(), ErrorKind::Authentication, "password");
    server.run(&format!("ACL SETUSER app >{SECRET}"));
    assert_eq!(warm(&cache, "key").await, None);
}
