//! Expiry: the clock, the lifetimes of entries, the timers that find those that are due, the
//! thread that purges idle caches, and the times of reloads.

mod clock;
mod janitor;
mod lifetime;
mod refresh;
mod timers;

pub use clock::{Clock, ManualClock};
pub(crate) use clock::{NEVER, Now, Time, nanos};
pub use janitor::Janitor;
pub(crate) use janitor::Maintain;
pub(crate) use lifetime::Lifetime;
pub use lifetime::{Expiry, Remaining};
pub(crate) use refresh::{Refresh, Reload};
pub(crate) use timers::Timers;
