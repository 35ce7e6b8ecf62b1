//! Expiry: the clock, the lifetimes of entries, the timers that find those that are due, and the
//! thread that purges idle caches.

mod clock;
mod janitor;
mod lifetime;
mod timers;

pub use clock::{Clock, ManualClock};
pub(crate) use clock::{NEVER, Now, Time, nanos};
pub use janitor::Janitor;
pub(crate) use janitor::Maintain;
pub(crate) use lifetime::Lifetime;
pub use lifetime::{Expiry, Remaining};
pub(crate) use timers::Timers;
