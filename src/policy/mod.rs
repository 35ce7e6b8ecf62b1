//! Eviction policies: which entry leaves when a cache is full.
//!
//! [`Policy`] names the built-in ones. [`EvictionOrder`] is the trait behind the ordered ones,
//! and the way to bring your own.
//!
//! [`Policy`]: crate::Policy

mod adaptive;
mod evictor;
mod generational;
pub(crate) mod name;
mod ordered;
mod room;

pub(crate) use evictor::{Context, Evictor, Report, Traits};
pub use name::ParsePolicyError;
pub use ordered::{EntryId, EvictionOrder};
pub(crate) use ordered::{MakeOrder, Queueing, Service};
