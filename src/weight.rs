//! The weights of entries: their budget, and their total. An entry's weight is its first note.

use std::sync::Arc;

use crate::engine::Entry;
use crate::sync::{AtomicI64, AtomicU64, Relaxed, SeqCst, fence};

pub(crate) type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u64 + Send + Sync>;

/// The most that a cache's entries may weigh together.
pub(crate) struct Budget(pub(crate) Arc<AtomicU64>);

impl Budget {
    pub(crate) fn new(max: u64) -> Self {
        Self(Arc::new(AtomicU64::new(max)))
    }

    #[inline]
    pub(crate) fn max(&self) -> u64 {
        self.0.load(SeqCst)
    }

    pub(crate) fn set_max(&self, max: u64) {
        self.0.store(max, SeqCst);
        // We see a racing writer's weight, or it sees this budget.
        fence(SeqCst);
    }
}

/// A sum that may pass `u64::MAX` until the writer has evicted.
#[derive(Default)]
pub(crate) struct Total {
    low: AtomicU64,
    carries: AtomicI64,
}

impl Total {
    fn add(&self, weight: u64) {
        if self.low.fetch_add(weight, SeqCst).checked_add(weight).is_none() {
            self.carries.fetch_add(1, SeqCst);
        }
    }

    fn subtract(&self, weight: u64) {
        if weight > 0 && self.low.fetch_sub(weight, SeqCst) < weight {
            self.carries.fetch_sub(1, SeqCst);
        }
    }

    pub(crate) fn get(&self) -> u64 {
        if self.carries.load(SeqCst) > 0 { u64::MAX } else { self.low.load(SeqCst) }
    }

    fn exceeds(&self, max: u64) -> bool {
        // Carries first: a removal that undoes one in between leaves the whole sum in `low`.
        self.carries.load(SeqCst) > 0 || self.low.load(SeqCst) > max
    }
}

/// The budget and the total of one set of contents. Without a budget, every entry weighs nothing.
#[derive(Clone, Copy)]
pub(crate) struct Weights<'a>(pub(crate) Option<&'a Budget>, pub(crate) &'a Total);

impl<'a> Weights<'a> {
    /// How many notes an entry has for its weight.
    #[inline]
    pub(crate) fn notes(self) -> usize {
        self.0.is_some().into()
    }

    #[inline]
    pub(crate) fn max(self) -> u64 {
        self.0.map_or(u64::MAX, Budget::max)
    }

    #[inline]
    pub(crate) fn in_notes<'n>(self, notes: impl FnOnce() -> &'n [AtomicU64]) -> u64 {
        self.0.map_or(0, |_| notes()[0].load(Relaxed))
    }

    #[inline]
    pub(crate) fn of(self, entry: &Entry<'_>) -> u64 {
        self.in_notes(|| entry.glimpse().notes())
    }

    /// Whether the total is over the budget.
    #[inline]
    pub(crate) fn exceed(self) -> bool {
        self.0.is_some_and(|budget| self.1.exceeds(budget.max()))
    }

    /// Takes an unlinked entry's weight off the total. This comes before anything that may panic.
    #[inline]
    pub(crate) fn subtract(self, entry: &Entry<'_>) {
        self.1.subtract(self.of(entry));
    }

    /// Readies the total for a weight of `before` to become `after`.
    #[inline]
    pub(crate) fn reserve(self, before: u64, after: u64) -> Reservation<'a> {
        if after > before {
            self.1.add(after - before);
        }
        Reservation { total: self.1, before, after }
    }
}

/// Weight is added before its entry can be seen, so that no removal takes the total below zero. It is
/// taken off again unless the change is committed.
pub(crate) struct Reservation<'a> {
    total: &'a Total,
    before: u64,
    after: u64,
}

impl Reservation<'_> {
    #[inline]
    pub(crate) fn commit(mut self) {
        (self.before, self.after) = (self.after, self.before);
    }
}

impl Drop for Reservation<'_> {
    #[inline]
    fn drop(&mut self) {
        self.total.subtract(self.after.saturating_sub(self.before));
    }
}
