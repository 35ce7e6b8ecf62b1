//! The contenders and loads that `compare` and the criterion benchmarks share.
//!
//! A [`Contender`] builds a [`Store`], a [`Workload`] holds the keys of one [`Load`], and a
//! [`Runner`] drives the one with the other, a batch of calls at a time. The rows of
//! [`service`] and [`reclamation`] have stores and keys of their own, and the same runner.

mod contender;
mod load;
mod payload;
pub mod reclamation;
mod runner;
pub mod service;
mod store;

pub use contender::{CACHES, Contender, Hasher, MAPS};
pub use load::{BATCH, CAPACITY, Load, Workload};
pub use payload::{Integers, Payload, Strings};
pub use runner::{Job, Loaded, Place, Runner, Throughput, on_threads};
pub use store::{Latencies, Store};
