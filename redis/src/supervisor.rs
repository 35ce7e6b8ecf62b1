//! The task that keeps the lease: it sends heartbeats, and connects again when they fail.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use redis::{PushInfo, PushKind, Value};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::endpoint::{Endpoint, Listener};
use crate::lease::Term;
use crate::link::Link;
use crate::local::{Invalidate, Status};
use crate::server::State;
use crate::topology::Topology;
use crate::{Error, ErrorKind};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

pub(crate) struct Supervisor {
    pub(crate) endpoint: Endpoint,
    pub(crate) heartbeat: Duration,
    pub(crate) status: Arc<Status>,
    pub(crate) copies: Arc<dyn Invalidate>,
}

/// A link, for as long as its tracking is unbroken.
struct Session {
    link: Link,
    term: Term,
    lost: Arc<Notify>,
    /// What the last heartbeat saw, and when it was sent.
    last: Option<(Topology, Instant)>,
}

fn lost() -> Error {
    Error::new(ErrorKind::Connection, "the connection was lost")
}

impl Supervisor {
    /// Makes the first connection, and returns the task that carries on.
    pub(crate) async fn start(mut self) -> Result<impl Future<Output = ()>, Error> {
        let mut session = self.connect().await?;
        let first = match self.beat(&mut session).await {
            // A cluster with a node down still serves the others' keys.
            Err(error) if !matches!(error.kind(), ErrorKind::Connection | ErrorKind::Timeout) => {
                return Err(error);
            }
            result => result.map(|()| session),
        };
        Ok(self.run(first))
    }

    async fn run(mut self, mut attempt: Result<Session, Error>) {
        let mut pause = Duration::ZERO;
        loop {
            let error = match attempt {
                Err(error) => error,
                Ok(session) => {
                    let start = Instant::now();
                    let error = self.keep(session).await;
                    self.status.outages.add(1);
                    // A server that drops each connection at once gets no more of them than one that is down.
                    pause = if start.elapsed() > 4 * FIRST_PAUSE { Duration::ZERO } else { pause };
                    error
                }
            };
            self.status.lease.revoke(self.status.lease.term(), || ());
            self.copies.invalidate_all();
            self.status.server.lose(if pause.is_zero() {
                State::Connecting
            } else {
                State::Down(error.clone())
            });
            *self.status.failure() = Some(error);
            if !pause.is_zero() {
                // Or all replicas would return at the same moment.
                sleep(pause.mul_f64(0.5 + (RandomState::new().hash_one(0) % 512) as f64 / 1024.0))
                    .await;
            }
            pause = (2 * pause).clamp(FIRST_PAUSE, LONGEST_PAUSE);
            attempt = match self.connect().await {
                Ok(mut session) => self.beat(&mut session).await.map(|()| session),
                Err(error) => Err(error),
            };
        }
    }

    async fn connect(&mut self) -> Result<Session, Error> {
        let (term, lost) = (self.status.lease.term(), Arc::new(Notify::new()));
        let listener = listener(
            Arc::downgrade(&self.status),
            Arc::downgrade(&self.copies),
            term,
            Arc::clone(&lost),
        );
        let link = self.endpoint.connect(listener).await?;
        self.status.server.gain(link.clone());
        Ok(Session { link, term, lost, last: None })
    }

    /// Renews the lease until that fails.
    async fn keep(&mut self, mut session: Session) -> Error {
        loop {
            let spent = session.last.as_ref().map_or(Duration::ZERO, |(_, sent)| sent.elapsed());
            if timeout((self.heartbeat / 3).saturating_sub(spent), session.lost.notified())
                .await
                .is_ok()
            {
                return lost();
            }
            if self.status.server.is_demoted.swap(false, Relaxed) {
                return Error::new(ErrorKind::Server, "the server has become a read-only replica");
            }
            if let Err(error) = self.beat(&mut session).await {
                return error;
            }
        }
    }

    async fn beat(&mut self, session: &mut Session) -> Result<(), Error> {
        let sent = Instant::now();
        let end = session.last.as_ref().map_or(sent, |(_, sent)| *sent) + self.heartbeat;
        let answer = tokio::time::timeout_at(end.into(), session.link.beat()).await;
        let Some(answer) = answer.ok().filter(|_| Instant::now() < end) else {
            let message = format!("no heartbeat was answered for {:?}", self.heartbeat);
            return Err(Error::new(ErrorKind::Timeout, message));
        };
        let topology = answer.map_err(Error::of_redis)?;
        if session.last.as_ref().is_none_or(|(last, _)| *last != topology) {
            self.endpoint.learn(topology.addresses());
            topology.check()?;
            // Calls have the new link by now, so this overtakes every fetch that may be untracked.
            self.copies.invalidate_all();
        }
        session.last = Some((topology, sent));
        self.status.lease.extend(session.term, sent + self.heartbeat).then_some(()).ok_or_else(lost)
    }
}

/// It runs on the connection's own task, and so before any reply that follows.
fn listener(
    status: Weak<Status>,
    copies: Weak<dyn Invalidate>,
    term: Term,
    lost: Arc<Notify>,
) -> Listener {
    Arc::new(move |push: PushInfo| {
        let (status, copies) = status.upgrade().zip(copies.upgrade()).ok_or(())?;
        match (push.kind, push.data.first()) {
            (PushKind::Invalidate, Some(Value::Array(keys))) => {
                for key in keys {
                    match key {
                        Value::BulkString(key) => copies.invalidate(key),
                        _ => copies.invalidate_all(),
                    }
                }
                status.invalidations.add(keys.len());
            }
            // A flush names no key.
            (PushKind::Invalidate, _) => copies.invalidate_all(),
            (PushKind::Disconnection, _) => {
                status.lease.revoke(term, || status.server.lose(State::Connecting));
                lost.notify_one();
            }
            _ => {}
        }
        Ok::<(), ()>(())
    })
}
