//! The interface between a cache and its policy.

use crate::engine::{Call, Entry};
use crate::events::Cause;
use crate::store::Usage;
use crate::sync::{AtomicU64, AtomicUsize, Relaxed, SeqCst};
use crate::weight::Weights;

/// What a cache must know of its policy beforehand.
#[derive(Clone, Copy)]
pub(crate) struct Traits {
    /// An entry is recent if its mark and the period differ in none of these bits of their difference.
    pub(crate) recency: u8,
    /// Whether each entry has a note for the policy, which an overwrite hands on.
    pub(crate) has_note: bool,
    /// Whether it hears of every use. If not, it hears of none that leaves mark and weight as they are.
    pub(crate) hears_all: bool,
}

/// A policy at work on one set of contents.
pub(crate) trait Evictor: Send + Sync {
    fn traits(&self) -> Traits;

    /// The same policy, for empty contents.
    fn renewed(&self) -> Box<dyn Evictor>;

    /// How many generations have ended by this period. Empty contents go on from there.
    fn flips(&self, _period: u64) -> u64 {
        0
    }

    /// The mark of a new key, asked for just before it is linked. Its weight is counted already.
    fn mark_new(&self, cx: &Context<'_>, _hash: u64, _notes: &[AtomicU64]) -> u8 {
        cx.stamp()
    }

    /// What a use in this period makes of a mark.
    fn mark_used(&self, period: u8, _mark: u8) -> u8 {
        period & 63
    }

    /// Counts a new key, has it [reported](Context::stored), and evicts what it displaces.
    fn on_insert<'g>(&self, cx: &Context<'g>, new: &Entry<'g>);

    fn on_read<'g>(&self, cx: &Context<'g>, entry: &Entry<'g>);

    /// `new` has taken the place of `old`. A call of [`fit`](Self::fit) follows the reports.
    fn on_replace<'g>(&self, _: &Context<'g>, _old: &Entry<'g>, _new: &Entry<'g>, _: Usage) {}

    /// Evicts what an overwrite with `new` displaces.
    fn fit<'g>(&self, cx: &Context<'g>, new: &Entry<'g>);

    /// Removes and reports `entry`, if it is still there.
    fn remove<'g>(&self, cx: &Context<'g>, mut entry: Entry<'g>, cause: Cause) -> bool {
        let removed = cx.take_out(&mut entry);
        if removed {
            cx.departed(&entry, cause);
        }
        removed
    }

    /// The next victim, which stays where it is.
    fn pick<'g>(&self, cx: &Context<'g>) -> Option<Entry<'g>>;

    /// Evicts some of what no longer fits after a limit has changed, and tells whether to call again.
    fn shrink(&self, cx: &Context<'_>) -> bool;

    /// Does the work that it has put off. If `trim`, it gives back memory that it no longer needs.
    fn catch_up(&self, _: &Context<'_>, _trim: bool) {}
}

/// Hears what a policy does.
pub(crate) trait Report {
    fn stored(&self, entry: &Entry<'_>);

    fn departed(&self, entry: &Entry<'_>, cause: Cause);

    /// For an entry that was taken out unseen, and so perhaps after its time.
    fn expelled(&self, entry: &Entry<'_>, cause: Cause);
}

/// What a policy may use during one call.
#[derive(Clone, Copy)]
pub(crate) struct Context<'g> {
    pub(crate) call: &'g Call<'g>,
    pub(crate) capacity: &'g AtomicUsize,
    pub(crate) weights: Weights<'g>,
    /// The policy's clock, against which marks are read.
    pub(crate) period: &'g AtomicU64,
    /// `None` if nothing takes note.
    pub(crate) report: Option<&'g dyn Report>,
}

impl<'g> Context<'g> {
    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.capacity.load(SeqCst)
    }

    /// Whether the capacity has room for an entry that may be evicted.
    pub(crate) fn has_room_for_one(&self) -> bool {
        self.capacity() > self.weights.exempt_len()
    }

    /// Whether a new key needs a victim.
    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.call.len() >= self.capacity()
    }

    /// Relaxed: a thread that marks a slot releases the period that it read with the slot. Load it
    /// after the mark that it is compared with, so that a later mark is not taken for an old one.
    #[inline]
    pub(crate) fn period(&self) -> u64 {
        self.period.load(Relaxed)
    }

    /// The period as a mark.
    #[inline]
    pub(crate) fn stamp(&self) -> u8 {
        self.period() as u8 & 63
    }

    /// The policy's note among an entry's notes.
    #[inline]
    pub(crate) fn note<'a>(&self, notes: &'a [AtomicU64]) -> &'a AtomicU64 {
        &notes[self.weights.notes()]
    }

    /// Takes `entry` out if it is still there, with its count and its weight.
    #[inline]
    pub(crate) fn take_out(&self, entry: &mut Entry<'_>) -> bool {
        let removed = entry.remove();
        if removed {
            self.weights.subtract(entry);
        }
        removed
    }

    #[inline]
    pub(crate) fn stored(&self, entry: &Entry<'_>) {
        self.report.inspect(|report| report.stored(entry));
    }

    #[inline]
    pub(crate) fn departed(&self, entry: &Entry<'_>, cause: Cause) {
        self.report.inspect(|report| report.departed(entry, cause));
    }

    #[inline]
    pub(crate) fn expelled(&self, entry: &Entry<'_>, cause: Cause) {
        self.report.inspect(|report| report.expelled(entry, cause));
    }
}
