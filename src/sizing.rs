//! Counting the entries, and keeping the directory at the size that suits them.

use crate::engine::{Call, Directory, Entry, LINE, SEGMENT, Spot, TINY};
use crate::sync::{Relaxed, SeqCst};

/// A dense segment with more entries than this keeps its directory from halving.
const CROWD: usize = 48;
/// The most segments that a write looks at to learn whether the directory may halve.
const SURVEY: usize = 64;

impl Call<'_> {
    /// The number of entries that have been counted.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.counter().load(SeqCst).max(0) as usize
    }

    /// Counts entries that were linked or, if negative, unlinked.
    #[inline]
    pub(crate) fn count(&self, change: i64) {
        self.resize_for(self.counter().fetch_add(change, SeqCst) + change);
    }

    /// Begins a resize if `len` entries call for one.
    #[inline]
    pub(crate) fn resize_for(&self, len: i64) {
        self.resize_after_survey(len.max(0) as u64, SURVEY);
    }

    #[inline]
    fn resize_after_survey(&self, len: u64, survey: usize) {
        let directory = self.directory();
        let most = (SEGMENT as u64) << directory.depth();
        if len > most {
            self.begin_resize(directory, true);
        } else if len * 4 < most
            && directory.depth() > self.floor()
            && (len <= CROWD as u64 || self.is_sparse(directory, survey))
        {
            self.begin_resize(directory, false);
        }
    }

    /// Whether no merge would pile up entries. Removal in hash order leaves the rest in a few cells,
    /// where the count says nothing of their density. The directory notes how far we have looked.
    #[cold]
    fn is_sparse(&self, directory: &Directory, survey: usize) -> bool {
        if directory.is_filling() {
            return false;
        }
        let (first, cells) = (directory.notes()[0].load(Relaxed) as usize, 1 << directory.depth());
        let end = first.saturating_add(survey).min(cells);
        let next = (first..end).find(|&cell| self.spot(directory.hash_at(cell)).is_crowded());
        let next = next.unwrap_or(end);
        if next != first {
            directory.notes()[0].store(next as u64, Relaxed);
        }
        next == cells
    }

    /// Takes a resize that is under way a little further. Inserts and removals do this in passing.
    #[inline]
    pub(crate) fn help_resize(&self) {
        if self.directory().is_filling() {
            self.fill_some();
        }
    }

    #[cold]
    fn fill_some(&self) {
        // More than one cell where so few entries are left that their removal would not see it done.
        let more =
            if TINY { 0 } else { (16 << self.directory().depth()) / (self.len() as u64 + 16) };
        (0..=more).all(|_| self.fill_next());
    }

    /// Brings the directory to the size that suits the count.
    pub(crate) fn finish_resize(&self) {
        // Bounded, so that other writers cannot keep us here.
        for _ in 0..32 {
            self.resize_after_survey(self.len() as u64, usize::MAX);
            if !self.directory().is_filling() {
                return;
            }
            (0..=2_usize << self.directory().depth()).all(|_| self.fill_next());
        }
    }
}

impl Spot<'_> {
    /// Whether it has many entries, and was built for far more than usual or for ones that cluster.
    fn is_crowded(&self) -> bool {
        let (homes, reach) = self.shape();
        (homes * LINE > 16 * CROWD || reach * LINE > 2 * CROWD) && self.len() > CROWD
    }
}

impl Entry<'_> {
    /// Takes this entry out if it is still there, and counts that.
    #[inline]
    pub(crate) fn remove(&mut self) -> bool {
        self.call().help_resize();
        let removed = self.unlink(|_| true);
        if removed {
            self.call().count(-1);
        }
        removed
    }
}
