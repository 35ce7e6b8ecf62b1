//! The near cache's calls.

use std::fmt;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gentab::{CacheBuilder, DefaultState};
use tokio::task::AbortHandle;

use crate::endpoint::Endpoint;
use crate::local::{Invalidate, Local, Status};
use crate::server::Server;
use crate::supervisor::Supervisor;
use crate::{Codec, Entry, Error, ErrorKind, FillError, Options, Stats};

/// Keys of a Redis server or cluster, with local copies that the server keeps coherent.
///
/// `C` says what the values are: [`Raw`](crate::Raw) bytes, `Json` or your own [`Codec`]. Clones share one
/// cache and its connections, which close with the last of them. See [the crate](crate) for an example.
pub struct NearCache<C: Codec, S = DefaultState> {
    local: Arc<Local<C, S>>,
    supervisor: Arc<Running>,
}

struct Running {
    task: AbortHandle,
    address: String,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Forgets a key when a write of it ends, also by an error or by being dropped.
struct Writing<'a>(&'a dyn Invalidate, &'a [u8]);

impl Drop for Writing<'_> {
    fn drop(&mut self) {
        self.0.invalidate(self.1);
    }
}

fn encode<C: Codec>(key: &[u8], value: &C::Value) -> Result<Vec<u8>, Error> {
    C::encode(value).map_err(|error| {
        Error::for_key(
            ErrorKind::Encode,
            key,
            format_args!("was given a value that does not encode: {error}"),
        )
    })
}

impl<C: Codec, S: BuildHasher + Send + Sync + 'static> NearCache<C, S> {
    /// Connects to the server at `url`, or to the cluster that it is in, with the default [`Options`].
    ///
    /// The URL is `redis[s]://[[user]:password@]host[:port][/database]`. `local` describes this replica's
    /// cache, and should have a capacity or a `max_weight`. A task on the present tokio runtime keeps the
    /// connection from then on.
    ///
    /// # Errors
    /// If the URL or the settings are wrong, or the server is out of reach, refuses the user or cannot
    /// track keys.
    pub async fn connect(
        url: &str,
        local: CacheBuilder<Vec<u8>, Entry<C::Value>, S>,
    ) -> Result<Self, Error> {
        Self::connect_with(url, local, Options::new()).await
    }

    /// [`connect`](Self::connect) with options.
    ///
    /// # Errors
    /// As for `connect`.
    pub async fn connect_with(
        url: &str,
        local: CacheBuilder<Vec<u8>, Entry<C::Value>, S>,
        options: Options,
    ) -> Result<Self, Error> {
        options.check()?;
        let (heartbeat, status) =
            (options.heartbeat, Arc::new(Status::new(Server::new(options.timeout))));
        let endpoint = Endpoint::new(url, options)?;
        let (address, local) =
            (endpoint.address(), Arc::new(Local::new(local, Arc::clone(&status))?));
        let supervisor = Supervisor { endpoint, heartbeat, status, copies: local.clone() };
        let task = tokio::spawn(supervisor.start().await?).abort_handle();
        Ok(Self { local, supervisor: Arc::new(Running { task, address }) })
    }

    /// The value of `key`, or `None` if Redis has none.
    ///
    /// A local hit is ready at once: it takes no lock and does no I/O. Callers that miss the same key share
    /// one round trip. While the cache [is not coherent](Self::is_coherent), each call reads from Redis.
    ///
    /// # Errors
    /// If Redis cannot be read, or the key is of another type, or its value does not decode.
    #[inline]
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Arc<C::Value>>, Error> {
        self.local.get(key.as_ref()).await
    }

    /// [`get`](Self::get) for each of `keys`, in their order. Those that miss take one round trip together.
    ///
    /// # Errors
    /// The first error among the keys.
    #[doc(alias = "mget")]
    pub async fn get_many<K: AsRef<[u8]>>(
        &self,
        keys: &[K],
    ) -> Result<Vec<Option<Arc<C::Value>>>, Error> {
        let keys: Vec<_> = keys.iter().map(K::as_ref).collect();
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        self.local.get_many(&keys).await?.into_iter().collect()
    }

    /// Writes `value` to Redis, for ever or for a `lifetime`, which counts in whole milliseconds and is at
    /// least one. The next read of the key fetches it from there.
    ///
    /// # Errors
    /// If the value does not encode, or Redis cannot be written.
    pub async fn set(
        &self,
        key: impl AsRef<[u8]>,
        value: &C::Value,
        lifetime: Option<Duration>,
    ) -> Result<(), Error> {
        let key = key.as_ref();
        let (bytes, _writing) = (encode::<C>(key, value)?, Writing(&*self.local, key));
        self.local.status.server.set(key, &bytes, lifetime, false).await.map(drop)
    }

    /// Deletes `key` from Redis, and returns whether it was there. Even if it was not, this overtakes every
    /// replica's [load](Self::get_or_load) of it.
    ///
    /// # Errors
    /// If Redis cannot be written.
    #[doc(alias("del", "invalidate"))]
    pub async fn remove(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        let writing = Writing(&*self.local, key.as_ref());
        self.local.status.server.remove(writing.1).await
    }

    /// The value of `key`. If Redis has none, this awaits `source` and stores its value for `lifetime`.
    ///
    /// It never overwrites a write that came meanwhile, but returns that value instead. After a removal, or
    /// if Redis refuses the write, it returns the source's value without storing it. This replica's callers
    /// of one key share a load; if it fails or is dropped, the next runs its own. The timeout does not
    /// cover the source.
    ///
    /// ```no_run
    /// # async fn render(page: &str) -> std::io::Result<Vec<u8>> { Ok(page.into()) }
    /// # async fn serve(pages: gentab_redis::NearCache<gentab_redis::Raw>) -> Result<(), Box<dyn std::error::Error>> {
    /// let hour = std::time::Duration::from_secs(3600);
    /// let page = pages.get_or_load("home", Some(hour), render("home")).await?;
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    /// As for [`get`](Self::get), in which case the source is left alone; or if the source fails, or its
    /// value does not encode.
    pub async fn get_or_load<T: Into<Arc<C::Value>>, E>(
        &self,
        key: impl AsRef<[u8]>,
        lifetime: Option<Duration>,
        source: impl Future<Output = Result<T, E>>,
    ) -> Result<Arc<C::Value>, FillError<E>> {
        let key = key.as_ref();
        if let Some(value) = self.local.get(key).await? {
            return Ok(value);
        }
        let fill = self.fill(key, lifetime, source);
        Box::pin(self.local.source_loads.try_get_or_insert_with_ref_async(key, fill)).await
    }

    async fn fill<T: Into<Arc<C::Value>>, E>(
        &self,
        key: &[u8],
        lifetime: Option<Duration>,
        source: impl Future<Output = Result<T, E>>,
    ) -> Result<Arc<C::Value>, FillError<E>> {
        let fill = self.local.begin_fill(key);
        if let Some(value) = self.local.get(key).await? {
            return Ok(value);
        }
        let value = source.await.map_err(FillError::Source)?.into();
        let bytes = encode::<C>(key, &value)?;
        match self.local.look_again(key).await {
            Ok(None) if !fill.is_overtaken() => {}
            newer => return Ok(newer.ok().flatten().unwrap_or(value)),
        }
        let _writing = Writing(&*self.local, key);
        if self.local.status.server.set(key, &bytes, lifetime, true).await != Ok(false) {
            return Ok(value);
        }
        Ok(self.local.look_again(key).await.ok().flatten().unwrap_or(value))
    }

    /// Whether local copies are being served just now. If not, the cache is connecting again, and reads go
    /// to Redis or fail.
    pub fn is_coherent(&self) -> bool {
        self.local.status.lease.covers(Instant::now())
    }

    /// Why coherence was last lost, or why the last attempt to regain it failed.
    pub fn last_failure(&self) -> Option<Error> {
        self.local.status.failure().clone()
    }

    /// The number of local entries, those for absent keys included.
    pub fn local_len(&self) -> usize {
        self.local.entries.len()
    }

    /// The counts since the connect.
    pub fn stats(&self) -> Stats {
        self.local.stats()
    }
}

impl<C: Codec, S> Clone for NearCache<C, S> {
    fn clone(&self) -> Self {
        Self { local: Arc::clone(&self.local), supervisor: Arc::clone(&self.supervisor) }
    }
}

impl<C: Codec, S: BuildHasher + Send + Sync + 'static> fmt::Debug for NearCache<C, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NearCache")
            .field("address", &self.supervisor.address)
            .field("is_coherent", &self.is_coherent())
            .field("local_len", &self.local_len())
            .finish_non_exhaustive()
    }
}
