//! A bounded queue of accesses, whose memory follows its use rather than its limit.
//!
//! A producer claims a position, and then stores its access in the ring's cell for that position. The
//! ring may have fewer cells than the limit, or none: what finds no cell goes to an overflow list.
//!
//! To resize or free a ring, the consumer closes it while it is empty, so no access ever moves. A
//! producer that finds it closed puts in a successor itself, rather than wait.

use std::collections::VecDeque;

use crossbeam_utils::CachePadded;

use crate::engine::{Call, Swap};
use crate::sync::{Acquire, AtomicU64, Mutex, Relaxed, Release, SeqCst, fence, lock};

/// Set in `claimed`, it leaves no room for good.
const CLOSED: u64 = 1 << 63;
/// No position.
const NONE: u64 = u64::MAX;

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
pub(super) type Placed = (u64, Access);

#[derive(Default)]
struct Cell {
    /// The ticket above the kind; zero until the cell is written.
    what: AtomicU64,
    hash: AtomicU64,
    place: AtomicU64,
}

/// For any number of producers and one consumer at a time.
pub(super) struct Ring {
    /// None, or a power of two.
    cells: Box<[Cell]>,
    claimed: CachePadded<AtomicU64>,
    /// Positions that the consumer has emptied, and those of them that make room for producers.
    taken: AtomicU64,
    freed: AtomicU64,
    /// What `taken` was at the last call of `has_rested`.
    checked: AtomicU64,
    /// Sorted by position.
    overflow: Mutex<VecDeque<(u64, Placed)>>,
    /// The first position in `overflow`, so that the consumer seldom locks it.
    first_overflow: AtomicU64,
}

impl Ring {
    fn new(start: u64, size: usize) -> Self {
        Ring {
            cells: (0..size).map(|_| Cell::default()).collect(),
            claimed: CachePadded::new(AtomicU64::new(start)),
            taken: AtomicU64::new(start),
            freed: AtomicU64::new(start),
            checked: AtomicU64::new(NONE),
            overflow: Mutex::new(VecDeque::new()),
            first_overflow: AtomicU64::new(NONE),
        }
    }

    #[inline]
    pub(super) fn size(&self) -> usize {
        self.cells.len()
    }

    #[inline]
    fn cell(&self, position: u64) -> Option<&Cell> {
        self.cells.get(position as usize & self.size().wrapping_sub(1))
    }

    /// The number of accesses that were ever queued, or are being queued.
    #[inline]
    pub(super) fn claimed(&self) -> u64 {
        self.claimed.load(Relaxed) & !CLOSED
    }

    pub(super) fn taken(&self) -> u64 {
        self.taken.load(Relaxed)
    }

    /// Whether an access is ready to be taken.
    pub(super) fn is_ready(&self) -> bool {
        let front = self.taken();
        self.cell(front).is_some_and(|cell| cell.what.load(Relaxed) != 0)
            || self.first_overflow.load(Relaxed) == front
    }

    /// Whether nothing was taken since the last call.
    pub(super) fn has_rested(&self) -> bool {
        self.checked.swap(self.taken(), Relaxed) == self.taken()
    }

    /// Returns how many positions are now in use, or else the word that left no room.
    #[inline(always)]
    fn push(&self, limit: u64, (place, access): Placed) -> Result<u64, u64> {
        // Acquire pairs with `free`: the consumer is done with the cell.
        let freed = self.freed.load(Acquire);
        let next = |claimed| (claimed < freed + limit).then_some(claimed + 1);
        // SeqCst, as the announcement that a roster asks for.
        let position = self.claimed.fetch_update(SeqCst, Relaxed, next)?;
        match self.cell(position).filter(|_| position - freed < self.size() as u64) {
            Some(cell) => {
                cell.hash.store(access.hash, Relaxed);
                cell.place.store(place, Relaxed);
                // Release pairs with `take`, and publishes the change to the table too.
                cell.what.store(access.ticket << 2 | access.kind as u64, Release);
            }
            None => self.push_overflow(position, place, access.kind, access.ticket, access.hash),
        }
        Ok(position + 1 - freed)
    }

    /// Takes the access in parts, so that `push` need not put it on the stack.
    #[cold]
    fn push_overflow(&self, position: u64, place: u64, kind: Kind, ticket: u64, hash: u64) {
        let mut overflow = lock(&self.overflow);
        let at = overflow.iter().rposition(|it| it.0 < position).map_or(0, |before| before + 1);
        overflow.insert(at, (position, (place, Access { kind, ticket, hash })));
        if at == 0 {
            self.first_overflow.store(position, Relaxed);
        }
    }

    /// Moves out the accesses at the front that are ready, as far as their places are at most
    /// `horizon`.
    #[inline]
    pub(super) fn take(&self, horizon: u64, into: &mut Vec<Placed>) {
        let first = self.taken();
        let mut position = self.take_cells(first, horizon, into);
        while self.first_overflow.load(Relaxed) == position {
            let Some(next) = self.take_overflow(position, horizon, into) else { break };
            position = self.take_cells(next, horizon, into);
        }
        if position != first {
            self.taken.store(position, Relaxed);
        }
    }

    /// Returns the position at which it stopped.
    #[inline]
    fn take_cells(&self, mut position: u64, horizon: u64, into: &mut Vec<Placed>) -> u64 {
        while let Some(cell) = self.cell(position) {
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
        position
    }

    /// Returns the position at which it stopped, if it took anything.
    #[cold]
    fn take_overflow(&self, first: u64, horizon: u64, into: &mut Vec<Placed>) -> Option<u64> {
        let mut overflow = lock(&self.overflow);
        let ready = |(next, it): &(u64, &(u64, Placed))| it.0 == *next && it.1.0 <= horizon;
        let count = (first..).zip(&*overflow).take_while(ready).count();
        into.extend(overflow.drain(..count).map(|(_, placed)| placed));
        let left = overflow.len();
        overflow.shrink_to(2 * left);
        self.first_overflow.store(overflow.front().map_or(NONE, |it| it.0), Relaxed);
        (count > 0).then_some(first + count as u64)
    }

    /// Makes room for as many accesses as were taken.
    #[inline]
    pub(super) fn free(&self) {
        let taken = self.taken();
        if self.freed.load(Relaxed) != taken {
            self.freed.store(taken, Release);
        }
    }
}

/// A ring and its successors. It takes no memory until the first push.
#[derive(Default)]
pub(super) struct Queue(Swap<Ring>);

impl Queue {
    #[inline]
    pub(super) fn ring<'g>(&'g self, call: &'g Call<'_>) -> Option<&'g Ring> {
        self.0.get(call)
    }

    /// Returns how many accesses are now pending and the ring's size, or `None` if `limit` were.
    #[inline(always)]
    pub(super) fn push(&self, call: &Call<'_>, limit: u64, placed: Placed) -> Option<(u64, usize)> {
        loop {
            let Some(ring) = self.ring(call) else {
                self.reopen(call, None, 0);
                continue;
            };
            match ring.push(limit, placed) {
                Ok(len) => return Some((len, ring.size())),
                Err(claimed) if claimed & CLOSED == 0 => return None,
                Err(claimed) => self.reopen(call, Some(ring), claimed & !CLOSED),
            }
        }
    }

    #[cold]
    fn reopen(&self, call: &Call<'_>, old: Option<&Ring>, start: u64) {
        self.0.replace(call, old, Some(Ring::new(start, 0)));
        // Pairs with the fence in `Roster::dismiss`, which must find the ring to see it busy.
        fence(SeqCst);
    }

    /// Replaces `ring` with one of `size` cells, or with none, which starts the count anew. Does
    /// nothing unless it is empty and freed. For the consumer only.
    #[cold]
    pub(super) fn resize(&self, call: &Call<'_>, ring: &Ring, size: Option<usize>) {
        let end = ring.freed.load(Relaxed);
        if ring.claimed() != end {
            return;
        }
        // Made first, or a busy producer would always be the one to put in a successor.
        let successor = size.map(|size| Ring::new(end, size));
        if ring.claimed.compare_exchange(end, end | CLOSED, Relaxed, Relaxed).is_ok() {
            self.0.replace(call, Some(ring), successor);
        }
    }
}
