//! The connection to one node of a cluster, which notes the redirects that the `redis` crate follows.
//!
//! While a slot migrates, `ASK` sends some reads to its next owner. That node tracks them, but would never
//! hear of the key again if the migration were called off. So such a reply must not be kept.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster_async::Connect;
use redis::{Arg, AsyncConnectionConfig, Cmd, IntoConnectionInfo, Pipeline, RedisFuture, Value};

/// For the whole process, since the crate makes these connections with nothing of ours.
static REDIRECTS: AtomicU64 = AtomicU64::new(0);

/// If it is the same after a read as before, that read was answered by the slot's owner.
pub(crate) fn redirects() -> u64 {
    REDIRECTS.load(SeqCst)
}

#[derive(Clone)]
pub(crate) struct Node(MultiplexedConnection);

impl Connect for Node {
    fn connect_with_config<'a, T>(info: T, config: AsyncConnectionConfig) -> RedisFuture<'a, Self>
    where
        T: IntoConnectionInfo + Send + 'a,
    {
        Box::pin(async { MultiplexedConnection::connect_with_config(info, config).await.map(Self) })
    }
}

impl ConnectionLike for Node {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        if matches!(command.args_iter().next(), Some(Arg::Simple(b"ASKING"))) {
            REDIRECTS.fetch_add(1, SeqCst);
        }
        self.0.req_packed_command(command)
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        pipeline: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        self.0.req_packed_commands(pipeline, offset, count)
    }

    fn get_db(&self) -> i64 {
        self.0.get_db()
    }
}
