//! Where the server is, and how to connect to it.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{TryFutureExt, select_ok};
use redis::aio::{AsyncPushSender, MultiplexedConnection};
use redis::cluster::ClusterClientBuilder;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo,
    ProtocolVersion, Value, cmd,
};

use crate::link::{Link, tracking_on};
use crate::server::within;
use crate::{Error, ErrorKind, Options};

/// Hears invalidations, and the loss of a connection.
pub(crate) type Listener = Arc<dyn AsyncPushSender>;

pub(crate) struct Endpoint {
    /// The URL's node, and then the other seeds.
    seeds: Vec<ConnectionInfo>,
    /// The nodes that the cluster has named.
    learnt: BTreeSet<(String, u16)>,
    is_cluster: bool,
    options: Options,
}

impl Endpoint {
    pub(crate) fn new(url: &str, options: Options) -> Result<Self, Error> {
        let urls = std::iter::once(url).chain(options.seeds.iter().map(String::as_str));
        let seeds = urls.map(|url| with_tls(parse(url)?, &options)).collect::<Result<_, _>>()?;
        Ok(Self { seeds, learnt: BTreeSet::new(), is_cluster: false, options })
    }

    pub(crate) fn address(&self) -> String {
        self.seeds[0].addr().to_string()
    }

    pub(crate) fn learn(&mut self, nodes: BTreeSet<(String, u16)>) {
        self.learnt = nodes;
    }

    /// A link to a server that tracks what is read, or to a cluster whose nodes do after a heartbeat.
    pub(crate) async fn connect(&mut self, listener: Listener) -> Result<Link, Error> {
        if !self.is_cluster {
            let attempts = self.seeds.iter().map(|seed| Box::pin(self.greet(seed, &listener)));
            let (connection, _) = select_ok(attempts).await?;
            if connection.is_some() && self.seeds.len() > 1 {
                return Err(Error::new(
                    ErrorKind::Settings,
                    "a `seed` is for a cluster, but this server is in none",
                ));
            }
            if let Some(connection) = connection {
                return Ok(Link::Single(connection));
            }
        }
        self.is_cluster = true;
        // Nodes that are silent cost a timeout as seeds, and another once the cluster has named them.
        let link = self.connect_to_cluster(listener).map_err(Error::of_redis);
        within(3 * self.options.timeout, link).await.map_err(|error| explain(error, &self.seeds[0]))
    }

    /// The connection to `seed` unless that is in a cluster.
    async fn greet(
        &self,
        seed: &ConnectionInfo,
        listener: &Listener,
    ) -> Result<Option<MultiplexedConnection>, Error> {
        let greeting = async {
            let config = AsyncConnectionConfig::new()
                .set_connection_timeout(None)
                .set_response_timeout(None);
            let config = config.set_push_sender(Arc::clone(listener));
            let client = Client::open(seed.clone())?;
            let mut connection =
                client.get_multiplexed_async_connection_with_config(&config).await?;
            let hello: HashMap<String, Value> =
                cmd("HELLO").arg(3).query_async(&mut connection).await?;
            if matches!(hello.get("mode"), Some(Value::BulkString(mode)) if mode == b"cluster") {
                return Ok(None);
            }
            tracking_on().exec_async(&mut connection).await?;
            Ok(Some(connection))
        };
        let greeting = greeting.map_err(Error::of_redis);
        within(self.options.timeout, greeting).await.map_err(|error| explain(error, seed))
    }

    async fn connect_to_cluster(&self, listener: Listener) -> redis::RedisResult<Link> {
        let learnt = self.learnt.iter().cloned().map(|(host, port)| {
            self.seeds[0].clone().set_addr(match self.seeds[0].addr().clone() {
                ConnectionAddr::TcpTls { insecure, tls_params, .. } => {
                    ConnectionAddr::TcpTls { host, port, insecure, tls_params }
                }
                _ => ConnectionAddr::Tcp(host, port),
            })
        });
        let learnt = learnt.filter(|node| self.seeds.iter().all(|seed| seed.addr() != node.addr()));
        let timeout = self.options.timeout;
        let builder = ClusterClientBuilder::new(self.seeds.iter().cloned().chain(learnt))
            .connection_timeout(timeout)
            .response_timeout(timeout)
            .overall_response_timeout(None)
            .min_retry_wait(10)
            .max_retry_wait((timeout / 8).max(Duration::from_millis(20)).as_millis() as u64)
            .tcp_settings(self.seeds[0].tcp_settings().clone())
            .push_sender(listener);
        #[cfg(feature = "tls")]
        let builder =
            self.options.certificates.iter().cloned().fold(builder, ClusterClientBuilder::certs);
        Ok(Link::Cluster(builder.build()?.get_async_generic_connection().await?))
    }
}

fn explain(error: Error, seed: &ConnectionInfo) -> Error {
    error.of_handshake(seed.addr(), seed.redis_settings().password())
}

/// Its errors never repeat the URL, which may hold a password.
fn parse(url: &str) -> Result<ConnectionInfo, Error> {
    let wrong = |cause: &str| {
        let form = "redis[s]://[[user]:password@]host[:port][/database]";
        Error::new(ErrorKind::Url, format_args!("the URL is not of the form {form}: {cause}"))
    };
    let url = url.trim();
    let (scheme, rest) = url.split_once("://").unwrap_or(("", url));
    // Or a part of the password would be taken for the host, and shown in errors.
    if !scheme.ends_with("unix")
        && rest.find(['/', '?', '#']).is_some_and(|end| rest[end..].contains('@'))
    {
        return Err(wrong("in a password, write `/` as %2F, `?` as %3F and `#` as %23"));
    }
    let info = url.into_connection_info().map_err(|error| wrong(&error.to_string()))?;
    let settings = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP3);
    let tcp = info.tcp_settings().clone().set_nodelay(true);
    Ok(info.set_redis_settings(settings).set_tcp_settings(tcp))
}

#[cfg(not(feature = "tls"))]
fn with_tls(info: ConnectionInfo, _: &Options) -> Result<ConnectionInfo, Error> {
    Ok(info)
}

#[cfg(feature = "tls")]
fn with_tls(info: ConnectionInfo, options: &Options) -> Result<ConnectionInfo, Error> {
    let is_tls = matches!(info.addr(), ConnectionAddr::TcpTls { .. });
    if is_tls {
        // rustls panics if a program links two providers and has picked none. One that it has picked stays.
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
        let _ = rustls::crypto::ring::default_provider().install_default();
    }
    let unusable = |cause: &dyn std::fmt::Display| {
        Error::new(ErrorKind::Settings, format_args!("the certificates cannot be used: {cause}"))
    };
    match options.certificates.clone() {
        None => Ok(info),
        Some(_) if !is_tls => Err(unusable(&"the URL does not begin with rediss://")),
        Some(certificates) => match Client::build_with_tls(info, certificates) {
            Ok(client) => Ok(client.get_connection_info().clone()),
            Err(error) => Err(unusable(&error)),
        },
    }
}
