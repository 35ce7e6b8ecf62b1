//! The weights of entries: their budget, and their total. An entry's weight is its first note.

use std::sync::Arc;

use crate::engine::Entry;
use crate::exempt::{Exempt, Exempted, Reserved, Share};
use crate::sync::{AtomicI64, AtomicU64, Relaxed, SeqCst, fence};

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
    exempted: Exempted,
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

/// The limit for which a victim is needed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Need {
    Count,
    Weight,
}

/// What the entries of one set of contents take of the limits.
#[derive(Clone, Copy)]
pub(crate) struct Weights<'a> {
    /// Without one, every entry weighs nothing.
    pub(crate) budget: Option<&'a Budget>,
    /// `None` if every entry may be evicted.
    pub(crate) exempt: Option<&'a Exempt>,
    pub(crate) total: &'a Total,
}

impl<'a> Weights<'a> {
    /// How many notes an entry has for its weight.
    #[inline]
    pub(crate) fn notes(self) -> usize {
        self.budget.is_some().into()
    }

    /// Whether an overwrite can change what an entry takes, or whether it may be evicted.
    #[inline]
    pub(crate) fn vary(self) -> bool {
        self.budget.is_some() || self.exempt.is_some()
    }

    #[inline]
    pub(crate) fn max(self) -> u64 {
        self.budget.map_or(u64::MAX, Budget::max)
    }

    #[inline]
    pub(crate) fn in_notes<'n>(self, notes: impl FnOnce() -> &'n [AtomicU64]) -> u64 {
        self.budget.map_or(0, |_| notes()[0].load(Relaxed))
    }

    #[inline]
    pub(crate) fn of(self, entry: &Entry<'_>) -> u64 {
        self.in_notes(|| entry.glimpse().notes())
    }

    #[inline]
    pub(crate) fn is_exempt(self, entry: &Entry<'_>) -> bool {
        self.exempt.is_some_and(|exempt| exempt.holds_for(entry.glimpse().notes()))
    }

    /// Whether `entry` must not be evicted for this `need`, or would not help it.
    #[inline]
    pub(crate) fn spares(self, entry: &Entry<'_>, need: Need) -> bool {
        self.is_exempt(entry) || need == Need::Weight && self.of(entry) == 0
    }

    #[inline]
    pub(crate) fn exempt_len(self) -> usize {
        self.exempt.map_or(0, |_| self.total.exempted.len())
    }

    #[inline]
    fn exempt_weight(self) -> u64 {
        self.exempt.map_or(0, |_| self.total.exempted.weight())
    }

    /// The budget that is left to entries that may be evicted.
    pub(crate) fn room(self) -> u64 {
        self.max().saturating_sub(self.exempt_weight())
    }

    /// Whether the total is over the budget, and not by exempt entries alone.
    #[inline]
    pub(crate) fn exceed(self) -> bool {
        self.budget.is_some_and(|budget| self.total.exceeds(budget.max().max(self.exempt_weight())))
    }

    /// Takes an unlinked entry off the totals. This comes before anything that may panic.
    #[inline]
    pub(crate) fn subtract(self, entry: &Entry<'_>) {
        if self.vary() {
            self.subtract_fully(entry);
        }
    }

    #[inline(never)]
    fn subtract_fully(self, entry: &Entry<'_>) {
        self.total.subtract(self.of(entry));
        self.total.exempted.subtract(self.exempt_share(entry));
    }

    fn exempt_share(self, entry: &Entry<'_>) -> Share {
        if self.is_exempt(entry) { [1, self.of(entry)] } else { [0; 2] }
    }

    /// [`Exempted::reserve`], for an entry with these `notes` that is to take the place of `old`.
    pub(crate) fn reserve_exempt(
        self,
        old: Option<&Entry<'_>>,
        notes: &[AtomicU64],
        limits: Share,
    ) -> Option<Reserved<'a>> {
        let new = ([1, self.in_notes(|| notes)], self.exempt?.holds_for(notes));
        self.total.exempted.reserve(old.map_or([0; 2], |old| self.exempt_share(old)), new, limits)
    }

    /// Readies the total for a weight of `before` to become `after`.
    #[inline]
    pub(crate) fn reserve(self, before: u64, after: u64) -> Reservation<'a> {
        if after > before {
            self.total.add(after - before);
        }
        Reservation { total: self.total, before, after }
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
