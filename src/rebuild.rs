//! Rebuilds: how much room a segment gets, and which segments are *shut*.
//!
//! A walk replaces each empty segment that it meets with a frozen one, and notes that in a bitmap, so that
//! later walks skip it. An insert there has to rebuild the segment, which clears the bit.

use crate::engine::{Call, Directory, LINE, SEGMENT, Shape, Spot, TINY, roomy};
use crate::sync::{Acquire, AtomicU64, Relaxed, Release};

/// In place of the entries that a segment plans for: many entries will soon be evicted.
const TIGHT: usize = usize::MAX;

/// The shape of a table that is to hold about `expected` entries.
pub(crate) fn shape(expected: usize) -> Shape {
    // Only a hint, so an absurd one must not exhaust memory.
    let expected = expected.min(1 << 24);
    let floor = expected.div_ceil(SEGMENT).next_power_of_two().ilog2();
    Shape { floor, hint: expected >> floor }
}

/// Replaces a segment that is full or frozen.
pub(crate) fn rebuild(call: &Call<'_>, spot: &Spot<'_>) {
    let (planned, slots) = (call.hint().load(Relaxed), spot.shape().0 * LINE);
    spot.rebuild_with(&|live| match planned {
        TIGHT => (live * 7 / 4, 0),
        // Keys that come and go have filled it with tombstones, which are cheap to pass.
        _ if !TINY && live * 5 < slots * 3 && live >= planned => (roomy(live.max(64)), 8),
        _ => (roomy(live.max(planned)), 0),
    });
}

impl Call<'_> {
    /// Makes rebuilds leave less room from now on.
    pub(crate) fn expect_removals(&self) {
        if self.hint().load(Relaxed) != TIGHT {
            self.hint().store(TIGHT, Relaxed);
        }
    }

    /// Shuts the segment of `spot`, if it is empty.
    pub(crate) fn shut(&self, spot: &Spot<'_>) {
        // Whoever replaces the new segment clears the bit first, and so after we have begun to set it.
        let directory = self.directory();
        directory.shut().set_if(directory.index(spot.hash_of(0)), || spot.freeze_empty(directory));
    }
}

impl Spot<'_> {
    /// Replaces the segment with one that has the slots and the reach that `room` gives so many entries.
    pub(crate) fn rebuild_with(&self, room: &dyn Fn(usize) -> (usize, usize)) {
        self.replace(&|directory, index, live| {
            if live == 0 {
                directory.shut().clear(index);
            }
            room(live)
        });
    }
}

impl Directory {
    /// The cells that are shut. The first note is not ours.
    fn shut(&self) -> Bitmap<'_> {
        Bitmap::new(&self.notes()[1..], 1 << self.depth())
    }

    /// The least hash from `from` on whose segment is not shut.
    pub(crate) fn skip_shut(&self, from: u64) -> Option<u64> {
        let index = self.shut().first_clear(self.index(from));
        (index >> self.depth() == 0).then(|| from.max(self.hash_at(index)))
    }
}

/// A set of indices that finds the first one absent in logarithmic time.
#[derive(Clone, Copy)]
struct Bitmap<'a> {
    /// Each has `BITS` members, below the number of times that one was cleared.
    words: &'a [AtomicU64],
    /// Room for the levels above.
    rest: &'a [AtomicU64],
}

const BITS: usize = if TINY { 2 } else { 16 };
const FULL: u64 = (1 << BITS) - 1;

impl<'a> Bitmap<'a> {
    fn new(room: &'a [AtomicU64], len: usize) -> Self {
        let (words, rest) = room.split_at(len.div_ceil(BITS));
        Self { words, rest }
    }

    /// The words that are full.
    fn above(self) -> Option<Self> {
        (self.words.len() > 1).then(|| Self::new(self.rest, self.words.len()))
    }

    /// The first index from `from` on that is not in the set. It may lie beyond the end.
    fn first_clear(self, mut from: usize) -> usize {
        // Acquire pairs with `set_if`: whoever skips a cell sees what emptied it.
        while let Some(word) = self.words.get(from / BITS).map(|word| word.load(Acquire)) {
            let clear = (!word & FULL) >> (from % BITS);
            if clear != 0 {
                return from + clear.trailing_zeros() as usize;
            }
            let next = from / BITS + 1;
            from = self.above().map_or(next, |above| above.first_clear(next)) * BITS;
        }
        from
    }

    /// Adds `index` if `holds`, unless a `clear` of it comes after `holds` has begun.
    fn set_if(self, index: usize, holds: impl FnOnce() -> bool) {
        let (mut level, mut index, word) = (self, index, &self.words[index / BITS]);
        // Acquire pairs with `clear`: the level below was cleared first.
        let mut seen = word.load(Acquire);
        let mut holds = holds();
        while holds {
            let (word, new) = (&level.words[index / BITS], seen | 1 << (index % BITS));
            let set = word.compare_exchange(seen, new, Release, Relaxed).is_ok();
            let Some(above) = level.above().filter(|_| set) else { return };
            (level, index) = (above, index / BITS);
            seen = level.words[index / BITS].load(Acquire);
            holds = word.load(Acquire) & FULL == FULL;
        }
    }

    fn clear(self, index: usize) {
        let bit = 1 << (index % BITS);
        let cleared = |word: u64| Some(word.wrapping_add(1 << BITS) & !bit);
        let _ = self.words[index / BITS].fetch_update(Release, Relaxed, cleared);
        self.above().inspect(|above| above.clear(index / BITS));
    }
}
