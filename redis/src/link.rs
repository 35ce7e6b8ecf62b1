//! The commands, on a connection to a server or to a cluster.

use std::collections::HashMap;
use std::pin::pin;
use std::time::{Duration, Instant};

use futures_util::future::{Either, select, try_join, try_join_all};
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{MultipleNodeRoutingInfo, RoutingInfo};
use redis::{Cmd, FromRedisValue, Pipeline, RedisResult, Value, cmd};

use crate::node::{Node, redirects};
use crate::topology::Topology;
use crate::{Error, ErrorKind};

#[derive(Clone)]
pub(crate) enum Link {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection<Node>),
}

/// What the server had for one key.
pub(crate) struct Reply {
    /// The error is that of a key of another type.
    pub(crate) bytes: Result<Option<Vec<u8>>, Error>,
    /// Counted from before the request, so it is never late.
    pub(crate) deadline: Option<Instant>,
}

impl Reply {
    /// From the answers to `GET` and `PTTL`. They need no transaction, since a write between the two
    /// invalidates the key.
    fn new(key: &[u8], sent: Instant, value: Value, millis: Value) -> RedisResult<Self> {
        let bytes = match value {
            Value::BulkString(bytes) => Ok(Some(bytes)),
            Value::ServerError(error) if error.code() == "WRONGTYPE" => {
                Err(Error::for_key(ErrorKind::WrongType, key, "holds another type than a string"))
            }
            other => Ok(parse(other)?),
        };
        let deadline = match parse::<i64>(millis)? {
            _ if matches!(bytes, Ok(None)) => None,
            -1 => None,
            // Below zero, it has gone since the `GET`.
            millis => sent.checked_add(Duration::from_millis(millis.try_into().unwrap_or(0))),
        };
        Ok(Self { bytes, deadline })
    }
}

fn parse<T: FromRedisValue>(value: Value) -> RedisResult<T> {
    Ok(T::from_redis_value(value.extract_error()?)?)
}

fn on_key(name: &str, key: &[u8]) -> Cmd {
    let mut command = Cmd::with_capacity(2, name.len() + key.len());
    command.arg(name).arg(key);
    command
}

pub(crate) fn tracking_on() -> Cmd {
    cmd("CLIENT").arg("TRACKING").arg("ON").take()
}

impl Link {
    pub(crate) async fn run<T: FromRedisValue>(&mut self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Single(connection) => command.query_async(connection).await,
            Self::Cluster(connection) => command.query_async(connection).await,
        }
    }

    /// Reads `keys` in one round trip to each node, which tracks them from then on.
    pub(crate) async fn read(&mut self, keys: &[Vec<u8>]) -> RedisResult<Vec<Reply>> {
        let sent = Instant::now();
        match self {
            Self::Single(connection) => {
                let mut pipeline = Pipeline::with_capacity(2 * keys.len());
                for key in keys {
                    pipeline.add_command(on_key("GET", key)).add_command(on_key("PTTL", key));
                }
                let mut answers =
                    connection.req_packed_commands(&pipeline, 0, 2 * keys.len()).await?.into_iter();
                let mut next = || answers.next().unwrap_or(Value::Nil);
                keys.iter().map(|key| Reply::new(key, sent, next(), next())).collect()
            }
            // One by one, since a redirect during a migration holds for a single command.
            Self::Cluster(connection) => {
                let ask = |command: Cmd| {
                    let mut connection = connection.clone();
                    async move { connection.req_packed_command(&command).await }
                };
                let reads = keys.iter().map(|key| {
                    let answers = try_join(ask(on_key("GET", key)), ask(on_key("PTTL", key)));
                    async move {
                        answers
                            .await
                            .and_then(|(value, millis)| Reply::new(key, sent, value, millis))
                    }
                });
                let before = redirects();
                let mut replies = try_join_all(reads).await?;
                if redirects() != before {
                    replies.iter_mut().for_each(|reply| reply.deadline = Some(sent));
                }
                Ok(replies)
            }
        }
    }

    /// One heartbeat. Once it returns, the invalidations from before it began have been handled.
    pub(crate) async fn beat(&mut self) -> RedisResult<Topology> {
        let Self::Cluster(connection) = self else {
            return self.run::<()>(&cmd("PING")).await.map(|()| Topology::default());
        };
        // Replicas are not waited for, but would close a connection that is idle.
        let (mut all, nodes) =
            (connection.clone(), RoutingInfo::MultiNode((MultipleNodeRoutingInfo::AllNodes, None)));
        match select(pin!(all.route_command(cmd("PING"), nodes)), pin!(survey(connection))).await {
            Either::Left((_, survey)) => survey.await,
            Either::Right((topology, _)) => topology,
        }
    }
}

/// Turns tracking on in each primary.
async fn survey(connection: &ClusterConnection<Node>) -> RedisResult<Topology> {
    // The numbers come first, so a connection that is made after them shows as a change next time.
    // The cluster's task passes invalidations on apart from replies, and has caught up by the second step.
    let connections = on_primaries::<i64>(connection, cmd("CLIENT").arg("ID").take()).await?;
    let tracking = on_primaries::<()>(connection, tracking_on());
    let views = on_primaries::<String>(connection, cmd("CLUSTER").arg("NODES").take());
    let (tracking, views) = try_join(tracking, views).await?;
    let views = views
        .into_iter()
        .filter(|(node, _)| connections.contains_key(node) && tracking.contains_key(node));
    let views: Vec<_> = views.map(|(_, view)| view).collect();
    Ok(Topology::new(connections, views))
}

/// The answers by address. A primary to which there is no connection is left out.
async fn on_primaries<T: FromRedisValue>(
    connection: &ClusterConnection<Node>,
    command: Cmd,
) -> RedisResult<HashMap<String, T>> {
    let routing = RoutingInfo::MultiNode((MultipleNodeRoutingInfo::AllMasters, None));
    parse(connection.clone().route_command(command, routing).await?)
}
