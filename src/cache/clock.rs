//! Where a cache gets the time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

/// A source of monotonic time for expiry. The default is [`Instant`].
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

/// The system's monotonic time, since it was first asked for.
#[inline]
pub(super) fn system_time() -> Duration {
    #[cfg(not(gentab_shim))]
    static ORIGIN: crate::engine::Lazy<Instant> = crate::engine::Lazy::EMPTY;
    #[cfg(gentab_shim)]
    static ORIGIN: std::sync::OnceLock<Instant> = std::sync::OnceLock::new();
    ORIGIN.get_or_init(Instant::now).elapsed()
}
