//! The eviction policies, against naive references and under races.

mod names;
mod orders;
#[cfg(feature = "persistent")]
mod persistent;
mod reference;
