//! Where a cache gets the time.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

/// The deadline, or the duration, that is never reached.
pub(crate) const NEVER: u64 = u64::MAX;

/// How far behind the coarse clock is taken to be at most, in nanoseconds. It ticks every few
/// milliseconds.
const LAG: u64 = 1_000_000_000;

/// A source of monotonic time for expiry. The default is that of [`Instant`](std::time::Instant).
pub trait Clock: Send + Sync + 'static {
    /// The time since some fixed moment. It never goes back.
    fn now(&self) -> Duration;
}

/// A clock that moves only when it is told to, for tests. Its clones share one time.
///
/// ```
/// use std::time::Duration;
/// use gentab::{Cache, ManualClock};
///
/// let clock = ManualClock::new();
/// let cache = Cache::builder().time_to_live(Duration::from_secs(60)).clock(clock.clone()).build();
/// cache.insert("token", 1);
/// clock.advance(Duration::from_secs(60));
/// assert_eq!(cache.get("token"), None);
/// ```
#[derive(Clone, Debug, Default)]
pub struct ManualClock(Arc<AtomicU64>);

impl ManualClock {
    /// A clock that stands at zero.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// Moves the time on. It stops at about 584 years.
    pub fn advance(&self, by: Duration) {
        let _ = self.0.fetch_update(SeqCst, SeqCst, |now| Some(now.saturating_add(nanos(by))));
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Duration {
        Duration::from_nanos(self.0.load(SeqCst))
    }
}

/// Saturates, so that anything beyond 584 years is "never".
#[inline]
pub(crate) fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// A cache's clock, in nanoseconds. `None` is the system's.
#[derive(Clone, Default)]
pub(crate) struct Time(pub(crate) Option<Arc<dyn Clock>>);

impl Time {
    /// The present moment, of which nothing is read yet.
    #[inline]
    pub(crate) fn now(&self) -> Now<'_> {
        Now { time: self, exact: Cell::new(NEVER) }
    }

    /// Whether it must be followed to the nanosecond, as a test's clock must.
    #[inline]
    pub(crate) fn is_custom(&self) -> bool {
        self.0.is_some()
    }

    /// A time that has come, if there is a cheap way to name one.
    #[inline]
    pub(super) fn lower_bound(&self) -> Option<u64> {
        if self.is_custom() { None } else { system::coarse() }
    }

    /// A time that has not yet come, if there is a cheap way to name one.
    #[inline]
    pub(super) fn upper_bound(&self) -> Option<u64> {
        Some(self.lower_bound()? + LAG)
    }
}

/// The moment of one operation. The exact clock is read when it is first needed, and then no more.
pub(crate) struct Now<'t> {
    pub(super) time: &'t Time,
    exact: Cell<u64>,
}

impl Now<'_> {
    /// The time, which is always before [`NEVER`].
    pub(crate) fn get(&self) -> u64 {
        if self.exact.get() == NEVER {
            let now = self.time.0.as_ref().map_or_else(system::exact, |clock| nanos(clock.now()));
            self.exact.set(now.min(NEVER - 1));
        }
        self.exact.get()
    }

    /// Whether `deadline` has come. The coarse clock settles it for any that is not near.
    pub(crate) fn has_reached(&self, deadline: u64) -> bool {
        let is_far = || self.time.upper_bound().is_some_and(|bound| bound < deadline);
        deadline != NEVER && !(self.exact.get() == NEVER && is_far()) && self.get() >= deadline
    }
}

/// The clock of `Instant`, and its coarse twin, which costs a fifth as much.
#[cfg(all(any(target_os = "linux", target_os = "android"), not(gentab_shim)))]
mod system {
    use rustix::time::{ClockId, clock_gettime};

    #[inline]
    fn read(clock: ClockId) -> u64 {
        let time = clock_gettime(clock);
        time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
    }

    pub(super) fn exact() -> u64 {
        read(ClockId::Monotonic)
    }

    #[inline]
    pub(super) fn coarse() -> Option<u64> {
        Some(read(ClockId::MonotonicCoarse))
    }
}

#[cfg(not(all(any(target_os = "linux", target_os = "android"), not(gentab_shim))))]
mod system {
    use std::time::Instant;

    /// The time since it was first asked for.
    pub(super) fn exact() -> u64 {
        #[cfg(not(gentab_shim))]
        static ORIGIN: crate::engine::Lazy<Instant> = crate::engine::Lazy::EMPTY;
        #[cfg(gentab_shim)]
        static ORIGIN: std::sync::OnceLock<Instant> = std::sync::OnceLock::new();
        super::nanos(ORIGIN.get_or_init(Instant::now).elapsed())
    }

    pub(super) fn coarse() -> Option<u64> {
        None
    }
}
