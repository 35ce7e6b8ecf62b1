//! A lock-free, ETS-like table and the bounded cache built on it.

#![deny(unsafe_code)]

#[macro_use]
mod api;
mod cache;
mod compute;
mod counter;
#[allow(unsafe_code)]
mod engine;
mod hasher;
mod key;
#[cfg(feature = "manager")]
pub mod manager;
#[cfg(feature = "persistent")]
pub mod persistent;
pub mod policy;
#[cfg(feature = "serde")]
mod serde_impl;
#[cfg(feature = "snapshot")]
pub mod snapshot;
mod store;
mod sync;
mod table;
mod walk;

pub use cache::*;
pub use compute::{Change, Outcome};
pub use counter::{Counter, CounterError};
pub use hasher::{DefaultHasher, DefaultState};
pub use key::{Lookup, Pair};
#[cfg(feature = "persistent")]
pub use persistent::PersistentLru;
pub use policy::Policy;
pub use table::{PinnedTable, Table};
pub use walk::{Continuation, IntoIter, Iter, Keys};
