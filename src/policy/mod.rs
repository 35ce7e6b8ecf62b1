//! Eviction policies: which entry leaves when a cache is full.
//!
//! [`Policy`](crate::Policy) names the built-in ones. [`EvictionOrder`] is the trait behind the ordered ones,
//! and the way to bring your own.

pub(crate) mod adaptive;
pub(crate) mod ledger;
pub(crate) mod name;
mod order;
pub(crate) mod pending;

pub use name::ParsePolicyError;
pub use order::{EntryId, EvictionOrder};
