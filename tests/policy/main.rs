//! The eviction policies, against naive references and under races.

mod adaptive;
mod exiting;
mod features;
mod long_life;
mod names;
mod ordered;
mod orders;
#[cfg(feature = "persistent")]
mod persistent;
mod queue;
mod races;
mod reference;
mod support;
