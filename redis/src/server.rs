//! Redis as the calls see it: whichever link is up, within a timeout.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use redis::{Cmd, FromRedisValue, cmd};
use tokio::sync::watch;

use crate::link::{Link, Reply};
use crate::stats::Counter;
use crate::{Error, ErrorKind};

/// Removes a key in a way that its trackers hear of, even if it is absent.
const TOUCH: &str = "local found = redis.call('DEL', KEYS[1]) \
    redis.call('SET', KEYS[1], '') redis.call('DEL', KEYS[1]) return found";

/// Some 146 million years. The server refuses a deadline that overflows.
const MOST_MILLIS: u128 = 1 << 62;

pub(crate) enum State {
    /// Calls wait, since a connection is likely to come at once.
    Connecting,
    Up(Link),
    /// Calls fail with this.
    Down(Error),
}

pub(crate) struct Server {
    state: watch::Sender<State>,
    timeout: Duration,
    pub(crate) fetches: Counter,
    pub(crate) errors: Counter,
    /// Whether a write has met a replica. The server's name may lead to a new primary by now.
    pub(crate) is_demoted: AtomicBool,
}

pub(crate) async fn within<T>(
    timeout: Duration,
    exchange: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    tokio::time::timeout(timeout, exchange).await.unwrap_or_else(|_| {
        let message = format!("the server did not answer within {timeout:?}");
        Err(Error::new(ErrorKind::Timeout, message))
    })
}

impl Server {
    pub(crate) fn new(timeout: Duration) -> Self {
        let (fetches, errors, is_demoted) = Default::default();
        Self { state: watch::Sender::new(State::Connecting), timeout, fetches, errors, is_demoted }
    }

    pub(crate) fn gain(&self, link: Link) {
        self.state.send_replace(State::Up(link));
    }

    /// Gives up the link, unless it is to a cluster, whose other nodes may be well.
    pub(crate) fn lose(&self, next: State) {
        let is_refused =
            matches!(&next, State::Down(error) if error.kind() == ErrorKind::Authentication);
        if is_refused || !matches!(*self.state.borrow(), State::Up(Link::Cluster(_))) {
            self.state.send_replace(next);
        }
    }

    async fn link(&self) -> Result<Link, Error> {
        loop {
            let mut changes = match &*self.state.borrow() {
                State::Up(link) => return Ok(link.clone()),
                State::Down(error) => return Err(error.clone()),
                // While we hold the state, so no change is missed.
                State::Connecting => self.state.subscribe(),
            };
            let _ = changes.changed().await;
        }
    }

    async fn exchange<T>(
        &self,
        exchange: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        within(self.timeout, exchange).await.inspect_err(|_| self.errors.add(1))
    }

    pub(crate) async fn read(&self, keys: &[Vec<u8>]) -> Result<Vec<Reply>, Error> {
        self.fetches.add(keys.len());
        self.exchange(async {
            match self.link().await?.read(keys).await {
                // A read can be repeated, so a connection that is replaced at once fails none.
                Err(error) if error.is_connection_dropped() => self.link().await?.read(keys).await,
                result => result,
            }
            .map_err(Error::of_redis)
        })
        .await
    }

    async fn write<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Error> {
        let failed = |error: redis::RedisError| {
            self.is_demoted.fetch_or(error.code() == Some("READONLY"), Relaxed);
            Error::of_redis(error)
        };
        self.exchange(async { self.link().await?.run(command).await.map_err(failed) }).await
    }

    /// Returns whether it has written.
    pub(crate) async fn set(
        &self,
        key: &[u8],
        bytes: &[u8],
        lifetime: Option<Duration>,
        only_if_absent: bool,
    ) -> Result<bool, Error> {
        let millis = |time: Duration| ("PX", time.as_millis().clamp(1, MOST_MILLIS) as u64);
        let mut set = cmd("SET");
        set.arg(key).arg(bytes).arg(lifetime.map(millis)).arg(only_if_absent.then_some("NX"));
        self.write(&set).await
    }

    /// Returns whether the key was there.
    pub(crate) async fn remove(&self, key: &[u8]) -> Result<bool, Error> {
        if self.write(cmd("DEL").arg(key)).await? {
            return Ok(true);
        }
        // Another replica may be about to fill it with what its source had before this removal.
        match self.write(cmd("EVAL").arg(TOUCH).arg(1).arg(key)).await {
            Err(error) if error.kind() == ErrorKind::Forbidden => Ok(false),
            result => result,
        }
    }
}
