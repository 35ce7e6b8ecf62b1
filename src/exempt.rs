//! The entries that are never evicted, and the part of the limits that they take.
//!
//! A write is let in only if it fits beside them, and one that adds to them reserves its share first. So
//! they never exceed a limit unless that is lowered, and a refusal needs no search.

use crate::sync::{AtomicU64, Relaxed, SeqCst};

/// Which of an entry's notes says whether it is exempt.
pub(crate) struct Exempt(pub(crate) usize);

/// A number of entries, and their weight.
pub(crate) type Share = [u64; 2];

impl Exempt {
    pub(crate) fn mark(&self, notes: &[AtomicU64], exempt: bool) {
        notes[self.0].store(exempt.into(), Relaxed);
    }

    #[inline]
    pub(crate) fn holds_for(&self, notes: &[AtomicU64]) -> bool {
        notes[self.0].load(Relaxed) != 0
    }
}

/// The share of all exempt entries. `SeqCst`: an evictor sees a reservation, or its maker sees that
/// evictor's newcomer.
#[derive(Default)]
pub(crate) struct Exempted([AtomicU64; 2]);

impl Exempted {
    pub(crate) fn len(&self) -> usize {
        self.0[0].load(SeqCst) as usize
    }

    pub(crate) fn weight(&self) -> u64 {
        self.0[1].load(SeqCst)
    }

    pub(crate) fn subtract(&self, share: Share) {
        for (sum, part) in self.0.iter().zip(share).filter(|&(_, part)| part > 0) {
            sum.fetch_sub(part, SeqCst);
        }
    }

    /// Lets an entry of `size` take the place of one that had the share `before`, if it fits within
    /// `limits` beside the other exempt entries. An exempt one that does not grow always does.
    pub(crate) fn reserve(
        &self,
        before: Share,
        (size, exempt): (Share, bool),
        limits: Share,
    ) -> Option<Reserved<'_>> {
        let mut reserved = Reserved { total: self, before, after: [0; 2] };
        for (at, sum) in self.0.iter().enumerate() {
            let fits = |sum: u64| {
                let needed = sum.saturating_sub(before[at]).checked_add(size[at]);
                needed.is_some_and(|needed| needed <= limits[at])
            };
            match (exempt, size[at].saturating_sub(before[at])) {
                (false, _) if !fits(sum.load(SeqCst)) => return None,
                (false, _) => continue,
                (true, 0) => {}
                (true, more) => {
                    let grown = |sum: u64| sum.checked_add(more).filter(|_| fits(sum));
                    sum.fetch_update(SeqCst, SeqCst, grown).ok()?;
                }
            }
            reserved.after[at] = size[at];
        }
        Some(reserved)
    }
}

/// What has been added for a write. It is taken off again unless the write is committed.
pub(crate) struct Reserved<'a> {
    total: &'a Exempted,
    before: Share,
    after: Share,
}

impl Reserved<'_> {
    #[inline]
    pub(crate) fn commit(mut self) {
        (self.before, self.after) = (self.after, self.before);
    }
}

impl Drop for Reserved<'_> {
    #[inline]
    fn drop(&mut self) {
        let ([len, weight], before) = (self.after, self.before);
        self.total.subtract([len.saturating_sub(before[0]), weight.saturating_sub(before[1])]);
    }
}
