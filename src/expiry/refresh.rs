//! When an entry is due to be reloaded.

use super::clock::{Now, Time};
use crate::engine::{GOLDEN, Glimpse};
use crate::sync::{AtomicU64, Relaxed};

/// In the note, which is otherwise the time at which the entry is due: a reload has been started.
const STARTED: u64 = 1;

/// Marks the entry that a reload is for. An entry that has been written since has another.
#[derive(Clone, Copy)]
pub(crate) struct Reload(u64);

/// A cache's settings for reloads. Nothing is published through the note, so all is relaxed.
pub(crate) struct Refresh {
    pub(crate) after: u64,
    pub(crate) jitter: u64,
    /// Which of an entry's notes is ours.
    pub(crate) note: usize,
}

/// A note for the time `due`. Beyond 292 years that never comes.
fn noted(due: u64) -> u64 {
    due.saturating_mul(2) & !STARTED
}

impl Refresh {
    /// Schedules a new entry. One that only copies the value of another is due with that.
    pub(crate) fn schedule(
        &self,
        notes: &[AtomicU64],
        (hash, now): (u64, &Now<'_>),
        copied: Option<Glimpse<'_>>,
    ) {
        let anew = || {
            let random = (hash ^ now.get()).wrapping_mul(GOLDEN);
            let jitter = (u128::from(random) * u128::from(self.jitter)) >> 64;
            noted(now.get().saturating_add(self.after).saturating_add(jitter as u64))
        };
        let due = copied.map_or_else(anew, |old| self.of(old).load(Relaxed) & !STARTED);
        notes[self.note].store(due, Relaxed);
    }

    #[inline]
    fn of<'g>(&self, entry: Glimpse<'g>) -> &'g AtomicU64 {
        &entry.notes()[self.note]
    }

    /// Whether a read may leave `entry` be, as far as the coarse clock tells. That may be a tick behind.
    #[inline]
    pub(crate) fn can_wait(&self, entry: Glimpse<'_>, time: &Time) -> bool {
        let note = self.of(entry).load(Relaxed);
        note & STARTED != 0 || time.lower_bound().is_some_and(|now| now < note / 2)
    }

    /// Starts a reload if one is due. Of racing readers one does.
    pub(crate) fn start(&self, entry: Glimpse<'_>, now: &Now<'_>) -> Option<Reload> {
        let note = self.of(entry).load(Relaxed);
        let is_due = note & STARTED == 0 && now.has_reached(note / 2);
        let start = || self.of(entry).compare_exchange(note, note | STARTED, Relaxed, Relaxed);
        (is_due && start().is_ok()).then_some(Reload(note | STARTED))
    }

    pub(crate) fn is_for(&self, reload: Reload, entry: Glimpse<'_>) -> bool {
        self.of(entry).load(Relaxed) == reload.0
    }

    /// Makes `entry` due again, though not before `earliest`, if `reload` has left it as it was.
    pub(crate) fn retry(&self, reload: Reload, entry: Glimpse<'_>, earliest: u64) {
        let due = noted(earliest).max(reload.0 & !STARTED);
        let _ = self.of(entry).compare_exchange(reload.0, due, Relaxed, Relaxed);
    }
}
