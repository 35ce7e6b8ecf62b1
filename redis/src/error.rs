//! Why a call failed.

use std::fmt;
use std::sync::Arc;

use redis::RedisError;

/// The cause of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The URL is malformed, or names a database that the server lacks.
    Url,
    /// The options, or the settings of the local cache, cannot be used.
    Settings,
    /// The server could not be reached, or the connection was lost. A write may or may not have been made.
    Connection,
    /// The server did not answer in time. A write may or may not have been made.
    Timeout,
    /// The user name or password is wrong or missing.
    Authentication,
    /// The server does not speak RESP3, and so cannot send invalidations.
    NoResp3,
    /// The server lacks a command that is needed, or does not let this user run it.
    Forbidden,
    /// The key holds a list, a hash or another type that is not a string.
    WrongType,
    /// The key's value does not decode.
    Decode,
    /// The value does not encode.
    Encode,
    /// The server refused for another reason, such as being out of memory or read-only.
    Server,
}

/// A failed call. It never holds a password.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Arc<(ErrorKind, String)>);

impl Error {
    /// The cause.
    pub fn kind(&self) -> ErrorKind {
        self.0.0
    }

    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self(Arc::new((kind, message.to_string())))
    }

    pub(crate) fn for_key(kind: ErrorKind, key: &[u8], what: impl fmt::Display) -> Self {
        let shown: String = String::from_utf8_lossy(key).chars().take(100).collect();
        Self::new(kind, format_args!("the key {shown:?} {what}"))
    }

    /// Not a `From`, which would make the `redis` crate's version a part of our API.
    pub(crate) fn of_redis(error: RedisError) -> Self {
        use redis::ErrorKind as Kind;
        let text = match (error.code(), error.detail()) {
            (Some(code), Some(detail)) => format!("{code} {detail}"),
            _ => error.to_string(),
        };
        // The server repeats the arguments of a command that it does not know, and `HELLO`'s are secret.
        let text = text.split(", with args").next().unwrap_or_default();
        let unknown = text.contains("unknown command") || text.contains("unknown subcommand");
        // A cluster's nodes are quoted within another error.
        let refused = ["WRONGPASS", "NOAUTH"].iter().any(|code| text.contains(code));
        let (kind, what) = match (error.kind(), error.code()) {
            (Kind::RESP3NotSupported, _) | (_, Some("NOPROTO")) => return Self::no_resp3(),
            _ if unknown && text.to_uppercase().contains("HELLO") => return Self::no_resp3(),
            (kind, _) if refused || kind == Kind::AuthenticationFailed => {
                (ErrorKind::Authentication, "the user name or password is wrong or missing")
            }
            (_, code) if unknown || code == Some("NOPERM") => {
                (ErrorKind::Forbidden, "the server does not allow a command that is needed")
            }
            _ if text.contains("DB index") || text.contains("SELECT is not allowed") => {
                (ErrorKind::Url, "the URL's database is not there")
            }
            (Kind::InvalidClientConfig, _) => {
                (ErrorKind::Settings, "the connection cannot be set up")
            }
            _ if error.is_timeout() => (ErrorKind::Timeout, "the server did not answer in time"),
            (Kind::Parse, _) => {
                return Self::new(ErrorKind::Connection, "the peer does not answer as Redis does");
            }
            (Kind::Io | Kind::ClusterConnectionNotFound, _) => {
                (ErrorKind::Connection, "the connection failed")
            }
            _ => (ErrorKind::Server, "the server refused"),
        };
        Self::new(kind, format_args!("{what}: {text}"))
    }

    fn no_resp3() -> Self {
        let message =
            "the server does not speak RESP3 (`HELLO 3`); it takes Redis 6 or later, or Valkey";
        Self::new(ErrorKind::NoResp3, message)
    }

    /// For an error of the handshake, in which a server or a proxy may have repeated what it was sent.
    pub(crate) fn of_handshake(self, address: impl fmt::Display, password: Option<&str>) -> Self {
        let (ours, theirs) = self.0.1.split_once(": ").unwrap_or((&self.0.1, ""));
        // An echo may be cut short.
        let start = |password: &str| password.chars().take(8).collect::<String>();
        let shown =
            if password.is_some_and(|it| theirs.contains(&start(it))) { ours } else { &self.0.1 };
        Self::new(self.kind(), format_args!("{address}: {shown}"))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.1)
    }
}

impl std::error::Error for Error {}

/// Why [`get_or_load`](crate::NearCache::get_or_load) has no value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FillError<E> {
    /// Redis could not be read, or the value does not convert.
    Cache(Error),
    /// The source failed.
    Source(E),
}

impl<E> From<Error> for FillError<E> {
    fn from(error: Error) -> Self {
        Self::Cache(error)
    }
}

impl<E: fmt::Display> fmt::Display for FillError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cache(error) => error.fmt(f),
            Self::Source(error) => write!(f, "the source failed: {error}"),
        }
    }
}

impl<E: fmt::Debug + fmt::Display> std::error::Error for FillError<E> {}
