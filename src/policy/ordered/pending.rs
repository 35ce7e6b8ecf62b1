//! The accesses that an ordered policy has yet to hear of.
//!
//! Writes share one ring, which gives them one order. Each thread has a ring of its own for reads,
//! so that readers write no common word. A read notes how many writes were queued before it, and
//! the consumer replays it at that place. Only reads by different threads between the same two
//! writes may change places.

use crossbeam_utils::CachePadded;

use crate::engine::{Lazy, Striped};
use crate::sync::{Acquire, AtomicU64, Relaxed, Release, seat};

/// The most writes that can be pending.
pub(super) const MAX_WRITES: usize = 1 << 16;
/// The most reads that one thread can have pending.
const MAX_READS: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// The key was added, or its weight changed without a use.
    Stored,
    Read,
    Overwritten,
    Gone,
}

#[derive(Clone, Copy)]
pub(super) struct Access {
    pub(super) kind: Kind,
    /// Names one stay of a key in the table, through all its overwrites. Never zero.
    pub(super) ticket: u64,
    pub(super) hash: u64,
}

/// An access, after the number of writes that come before it.
type Placed = (u64, Access);

#[derive(Default)]
struct Cell {
    /// The ticket above the kind; zero until the cell is written.
    what: AtomicU64,
    hash: AtomicU64,
    place: AtomicU64,
}

/// A bounded queue for any number of producers and one consumer at a time.
struct Ring {
    cells: Box<[Cell]>,
    limit: u64,
    claimed: CachePadded<AtomicU64>,
    /// Cells that the consumer has emptied, and those of them that producers may use again.
    taken: AtomicU64,
    freed: AtomicU64,
}

impl Ring {
    fn new(limit: usize) -> Self {
        Ring {
            cells: (0..limit.next_power_of_two()).map(|_| Cell::default()).collect(),
            limit: limit as u64,
            claimed: CachePadded::default(),
            taken: AtomicU64::new(0),
            freed: AtomicU64::new(0),
        }
    }

    #[inline]
    fn cell(&self, position: u64) -> &Cell {
        &self.cells[position as usize & (self.cells.len() - 1)]
    }

    /// Returns how many cells are now in use, or `None` if there was no room.
    #[inline]
    fn push(&self, place: u64, access: Access) -> Option<u64> {
        // Acquire pairs with `free`: the consumer is done with the cell.
        let freed = self.freed.load(Acquire);
        let next = |claimed| (claimed < freed + self.limit).then_some(claimed + 1);
        let position = self.claimed.fetch_update(Relaxed, Relaxed, next).ok()?;
        let cell = self.cell(position);
        cell.hash.store(access.hash, Relaxed);
        cell.place.store(place, Relaxed);
        // Release pairs with `take`, and publishes the change to the table too.
        cell.what.store(access.ticket << 2 | access.kind as u64, Release);
        Some(position + 1 - freed)
    }

    /// Moves out the written cells at the front, as far as their places are at most `horizon`.
    fn take(&self, horizon: u64, into: &mut Vec<Placed>) {
        let first = self.taken.load(Relaxed);
        let mut position = first;
        loop {
            let cell = self.cell(position);
            let what = cell.what.load(Acquire);
            if what == 0 || cell.place.load(Relaxed) > horizon {
                break;
            }
            let kind = [Kind::Stored, Kind::Read, Kind::Overwritten, Kind::Gone][what as usize & 3];
            let access = Access { kind, ticket: what >> 2, hash: cell.hash.load(Relaxed) };
            into.push((cell.place.load(Relaxed), access));
            cell.what.store(0, Relaxed);
            position += 1;
        }
        if position != first {
            self.taken.store(position, Relaxed);
        }
    }

    fn free(&self) {
        let taken = self.taken.load(Relaxed);
        if self.freed.load(Relaxed) != taken {
            self.freed.store(taken, Release);
        }
    }
}

/// What became of a push.
#[derive(PartialEq)]
pub(super) enum Pushed {
    Queued,
    /// Queued, and it is time for the consumer to run.
    Due,
    Full,
}

pub(super) struct Pending {
    writes: Ring,
    reads: Striped<Lazy<Ring>>,
}

impl Pending {
    pub(super) fn new(limit: usize) -> Self {
        Pending { writes: Ring::new(limit), reads: Striped::default() }
    }

    #[inline]
    pub(super) fn push(&self, access: Access) -> Pushed {
        if access.kind != Kind::Read {
            return self.writes.push(0, access).map_or(Pushed::Full, |_| Pushed::Due);
        }
        let limit = (self.writes.limit as usize).min(MAX_READS);
        let ring = self.reads.get(seat()).get_or_init(|| Ring::new(limit));
        match ring.push(self.writes_queued(), access) {
            None => Pushed::Full,
            // Not at every read from there on, or readers would fight over the consumer's lock.
            Some(len)
                if len * 2 >= ring.limit && len & ((ring.cells.len() as u64 - 1) / 16) == 0 =>
            {
                Pushed::Due
            }
            Some(_) => Pushed::Queued,
        }
    }

    /// The number of writes that were ever queued, or are being queued.
    #[inline]
    pub(super) fn writes_queued(&self) -> u64 {
        self.writes.claimed.load(Relaxed)
    }

    /// The number of writes that the consumer has taken.
    pub(super) fn writes_taken(&self) -> u64 {
        self.writes.taken.load(Relaxed)
    }

    /// Whether a write is ready to be taken.
    pub(super) fn has_writes(&self) -> bool {
        self.writes.cell(self.writes_taken()).what.load(Relaxed) != 0
    }

    /// Fills `batch` with what is ready, in order. For the consumer only.
    pub(super) fn take(&self, batch: &mut Vec<Placed>) {
        batch.clear();
        let first = self.writes_taken();
        self.writes.take(0, batch);
        for (position, (place, _)) in (first..).zip(batch.iter_mut()) {
            *place = position;
        }
        let writes = batch.len();
        for ring in self.reads.iter().filter_map(|(_, ring)| ring.get()) {
            ring.take(first + writes as u64, batch);
            ring.free();
        }
        match writes {
            0 => {}
            // The usual case, without a sort.
            1 if batch.iter().all(|&(place, _)| place <= first) => batch.rotate_left(1),
            _ => batch.sort_by_key(|&(place, access)| (place, access.kind != Kind::Read)),
        }
    }

    /// Makes room for as many writes as were taken. It comes after their evictions, so that the
    /// limit bounds the overshoot.
    pub(super) fn free_writes(&self) {
        self.writes.free();
    }
}
