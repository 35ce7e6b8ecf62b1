//! The time until which local entries may be served.
//!
//! A heartbeat that was sent at `t` and answered shows that every invalidation from before `t` has been
//! applied, since both come in order on one connection. So it grants a lease until `t` plus the bound on
//! staleness. Each read checks the clock itself, so the bound holds even if no task of ours gets to run.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

/// The number of a connection, or of the set of connections to a cluster.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Term(u64);

pub(crate) struct Lease {
    origin: Instant,
    /// Nanoseconds after `origin`. Written only under the lock of `term`.
    end: AtomicU64,
    /// The one term that may extend it.
    term: Mutex<u64>,
}

impl Lease {
    pub(crate) fn new() -> Self {
        Self { origin: Instant::now(), end: AtomicU64::new(0), term: Mutex::new(0) }
    }

    #[inline]
    fn nanos(&self, time: Instant) -> u64 {
        time.duration_since(self.origin).as_nanos() as u64
    }

    #[inline]
    pub(crate) fn covers(&self, now: Instant) -> bool {
        self.nanos(now) < self.end.load(Acquire)
    }

    fn lock(&self) -> MutexGuard<'_, u64> {
        self.term.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn term(&self) -> Term {
        Term(*self.lock())
    }

    /// Moves the end, unless `term` is over. Returns whether it did.
    pub(crate) fn extend(&self, term: Term, end: Instant) -> bool {
        let present = self.lock();
        (*present == term.0).then(|| self.end.store(self.nanos(end), Release)).is_some()
    }

    /// Ends the lease and `term`, if that is not over already. Then `also` runs, before any later term begins.
    pub(crate) fn revoke(&self, term: Term, also: impl FnOnce()) {
        let mut present = self.lock();
        if *present == term.0 {
            *present += 1;
            self.end.store(0, Release);
            also();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_connection_that_is_lost_neither_extends_nor_ends_a_later_lease() {
        let (lease, now) = (Lease::new(), Instant::now());
        let (old, end) = (lease.term(), now + Duration::from_secs(1));
        assert!(!lease.covers(now) && lease.extend(old, end));
        assert!(lease.covers(now) && !lease.covers(end));
        lease.revoke(old, || ());
        assert!(!lease.extend(old, end) && !lease.covers(now));
        assert!(lease.extend(lease.term(), end));
        lease.revoke(old, || ());
        assert!(lease.covers(now));
    }
}
