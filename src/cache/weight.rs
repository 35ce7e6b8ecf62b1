//! Weighing entries, and their total.

use super::core::Core;
use crate::sync::{AtomicI64, AtomicU64, Relaxed, SeqCst, fence};

pub(super) type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u64 + Send + Sync>;

/// A weigher and its budget. An entry is weighed once, and its weight is its first note.
pub(crate) struct Scale<K, V> {
    pub(crate) weigher: Weigher<K, V>,
    max: AtomicU64,
}

impl<K, V> Scale<K, V> {
    pub(super) fn new(weigher: Weigher<K, V>, max: u64) -> Self {
        Self { weigher, max: AtomicU64::new(max) }
    }

    pub(super) fn max(&self) -> u64 {
        self.max.load(SeqCst)
    }

    pub(super) fn set_max(&self, max: u64) {
        self.max.store(max, SeqCst);
        // We see a racing writer's weight, or it sees this budget.
        fence(SeqCst);
    }

    pub(super) fn weigh(&self, (key, value): &(K, V), notes: &[AtomicU64]) {
        notes[0].store((self.weigher)(key, value), Relaxed);
    }

    /// Whether the entry with these notes is within the budget on its own.
    pub(super) fn fits(&self, notes: &[AtomicU64]) -> bool {
        notes[0].load(Relaxed) <= self.max()
    }
}

impl<K, V, S> Core<K, V, S> {
    /// Keeps the values that have left, but are not yet dropped, within a quarter of the budget.
    pub(super) fn limit_dead_weight(&self) {
        self.scale.as_ref().inspect(|scale| self.engine.limit_dead_weight(scale.max() / 4));
    }

    /// The weight in an entry's notes; zero without a weigher.
    #[inline]
    pub(super) fn weight_in<'a>(&self, notes: impl FnOnce() -> &'a [AtomicU64]) -> u64 {
        self.scale.as_ref().map_or(0, |_| notes()[0].load(Relaxed))
    }
}

/// A sum that may pass `u64::MAX` until the writer has evicted.
#[derive(Default)]
pub(super) struct Total {
    low: AtomicU64,
    carries: AtomicI64,
}

impl Total {
    fn add(&self, weight: u64) {
        if self.low.fetch_add(weight, SeqCst).checked_add(weight).is_none() {
            self.carries.fetch_add(1, SeqCst);
        }
    }

    pub(super) fn subtract(&self, weight: u64) {
        if self.low.fetch_sub(weight, SeqCst) < weight {
            self.carries.fetch_sub(1, SeqCst);
        }
    }

    pub(super) fn get(&self) -> u64 {
        if self.carries.load(SeqCst) > 0 { u64::MAX } else { self.low.load(SeqCst) }
    }

    pub(super) fn exceeds(&self, max: u64) -> bool {
        // Carries first: a removal that undoes one in between leaves the whole sum in `low`.
        self.carries.load(SeqCst) > 0 || self.low.load(SeqCst) > max
    }
}

/// Weight that is added before its entry can be seen, so that no removal takes the total below zero.
/// It is taken off again unless it is kept.
pub(super) struct Reservation<'a>(&'a Total, u64);

impl<'a> Reservation<'a> {
    pub(super) fn new(total: &'a Total, weight: u64) -> Self {
        total.add(weight);
        Self(total, weight)
    }

    #[inline]
    pub(super) fn keep(reservation: Option<Self>) {
        std::mem::forget(reservation);
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.0.subtract(self.1);
    }
}
