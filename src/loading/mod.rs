//! Loads in flight: who runs the one load of a key, who waits for it, and how writes overtake it.

mod flight;
mod queue;
mod runner;

pub(crate) use flight::{Caller, Claim, Flights, Forget, Hashing, Role, Turn, Waiter};
pub(crate) use queue::block_on;
pub(crate) use runner::Runner;
