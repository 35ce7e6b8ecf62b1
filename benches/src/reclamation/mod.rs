//! What other threads and a store's past cost its calls. Each figure is gentab against itself.

mod bystanders;
mod cases;
mod probe;
mod shrunk;

pub use cases::{Case, idle_cases, prompt_cases, stalled_cases};
pub use probe::Setup;
pub use shrunk::{Reading, SHRINKS, Shrink, Twins, drain_time};
