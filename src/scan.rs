//! Going through the slots in hash order.

use crate::engine::{Call, Entry, Spot, TAG_BITS, acquire_absences, quietly};

impl Call<'_> {
    /// Visits the entries from the hash `from` on, as far as `lines` home lines of one segment go,
    /// and returns the hash at which to go on. Entries of one hash are visited by one call, in the
    /// order in which their keys were inserted; otherwise the order within a call is arbitrary.
    #[inline]
    pub(crate) fn scan<'g>(
        &'g self,
        from: u64,
        lines: usize,
        visit: impl FnMut(Entry<'g>),
    ) -> Option<u64> {
        self.spot(from).scan(from, lines, visit)
    }

    /// Visits every entry.
    pub(crate) fn scan_all<'g>(&'g self, visit: &mut dyn FnMut(Entry<'g>)) {
        let mut from = Some(0);
        while let Some(hash) = from {
            from = self.scan(hash, usize::MAX, &mut *visit);
        }
    }

    /// The hash from `from` on at which a [`scan`](Self::scan) first finds something. Empty segments
    /// are shut on the way, so that no later search pays for them.
    pub(crate) fn seek(&self, mut from: u64) -> Option<u64> {
        loop {
            from = self.directory().skip_shut(from)?;
            let spot = self.spot(from);
            if let Some(entry) = spot.least(None) {
                return Some(spot.hash_of(entry.tag()).max(from));
            }
            acquire_absences();
            if self.directory().depth() > 0 && spot.len() == 0 {
                self.shut(&spot);
            }
            from = spot.end()?;
        }
    }

    /// Unlinks the entries of cleared contents one by one, so that their values need not wait for
    /// other calls. A call that then finds its key gone counts as having come just after the `clear`,
    /// and so must not link it here. What a race or a panic in `Hash` leaves goes with the contents.
    pub(crate) fn unlink_all<'g>(&'g self, unlinked: &dyn Fn(&Entry<'g>)) {
        quietly(|| {
            self.scan_all(&mut |mut entry| _ = entry.unlink(|_| true).then(|| unlinked(&entry)))
        });
    }
}

impl<'g> Spot<'g> {
    /// [`Call::scan`], where this is the spot of `from`.
    #[inline]
    pub(crate) fn scan(
        &self,
        from: u64,
        lines: usize,
        mut visit: impl FnMut(Entry<'g>),
    ) -> Option<u64> {
        let end = self.home().saturating_add(lines.max(1)).min(self.shape().0);
        let (tags, aligned) = (self.tag()..self.tag_of_line(end), self.hash_of(self.tag()) == from);
        for at in self.home()..self.rows() {
            let row = self.row(at);
            for entry in row.live(None).filter_map(|index| row.entry(index)) {
                let tag = entry.tag();
                if tags.contains(&tag) && (tag > tags.start || aligned || entry.hash() >= from) {
                    visit(entry);
                }
            }
            if at + 1 >= end && !row.is_full() {
                break;
            }
        }
        acquire_absences();
        if tags.end >> TAG_BITS == 0 { Some(self.hash_of(tags.end)) } else { self.end() }
    }

    /// How many entries the segment has.
    pub(crate) fn len(&self) -> usize {
        (0..self.rows()).map(|at| self.row(at).live(None).count()).sum()
    }

    /// An entry with the least tag from this one on, but for those whose mark is `except`.
    pub(crate) fn least(&self, except: Option<u8>) -> Option<Entry<'g>> {
        let mut least: Option<Entry<'g>> = None;
        for row in (self.home()..self.rows()).map(|at| self.row(at)) {
            for entry in row.live(except).filter_map(|index| row.entry(index)) {
                if entry.tag() >= self.tag() && least.is_none_or(|it| entry.tag() < it.tag()) {
                    least = Some(entry);
                }
            }
            if least.is_some() && !row.is_full() {
                break;
            }
        }
        least
    }
}
