//! Caches that are given their loader once.
//!
//! Each call of a loader is a [job](job::Job), which shares its outcome with all who wait, and the caller
//! that started it is one of those. The two caches differ only in where a job runs.

mod asynchronous;
mod blocking;
mod error;
mod job;
mod negative;
mod shared;
mod workers;

pub use asynchronous::{AsyncLoader, AsyncLoadingCache, LoadTask};
pub use blocking::{Loader, LoadingCache};
pub use error::LoadError;

/// A value, the source's word that it has none, or why there is no answer.
type Answer<V, E> = Result<Option<V>, LoadError<E>>;
