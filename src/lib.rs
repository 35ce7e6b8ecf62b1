//! A lock-free, ETS-like table and the bounded cache built on it.

#![deny(unsafe_code)]

#[cfg(feature = "manager")]
pub mod manager;
#[cfg(feature = "persistent")]
pub mod persistent;
pub mod policy;
#[cfg(feature = "snapshot")]
pub mod snapshot;
