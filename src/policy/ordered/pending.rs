//! The accesses that an ordered policy has yet to hear of.
//!
//! Writes share one queue, which gives them one order. Each thread has a queue of its own for reads,
//! so that readers write no common word. A read notes how many writes were queued before it, and
//! the consumer replays it at that place. Only reads by different threads between the same two
//! writes may change places.

use super::queue::{Access, Kind, Placed, Queue, Ring};
use super::readers::Readers;
use crate::engine::{Call, TINY};

/// The most writes that can be pending.
const MAX_WRITES: usize = 1 << 16;
/// The most reads that one thread can have pending.
const MAX_READS: usize = 1024;
/// The cells of a small cache's ring, unless the limit is lower.
const MIN_CELLS: usize = if TINY { 2 } else { 64 };
/// Turns from one pruning of the readers' roster to the next.
const PRUNE_TURNS: u32 = if TINY { 4 } else { 64 };
/// A ring that has no read during this many writes is freed. Counted in writes, since only they
/// collect the table's garbage.
const IDLE_WRITES: u64 = if TINY { 4 } else { 4096 };

/// What became of a push.
#[derive(PartialEq)]
pub(super) enum Pushed {
    Queued,
    /// Queued, and it is time for the consumer to run.
    Due,
    Full,
}

/// When the consumer last looked for idle readers.
#[derive(Default)]
pub(super) struct Upkeep {
    turns: u32,
    released_at: u64,
}

pub(super) struct Pending {
    writes: Queue,
    reads: Readers,
    write_limit: usize,
    read_limit: usize,
}

impl Pending {
    pub(super) fn new(limit: usize) -> Self {
        Pending {
            writes: Queue::default(),
            reads: Readers::default(),
            write_limit: limit.min(MAX_WRITES),
            read_limit: limit.min(MAX_READS),
        }
    }

    /// How many accesses are worth a reserved place, in a cache of so many entries.
    #[inline]
    pub(super) fn room_for(entries: usize) -> usize {
        (entries / 8).max(MIN_CELLS)
    }

    #[inline]
    pub(super) fn push(&self, call: &Call<'_>, access: Access) -> Pushed {
        match access.kind {
            Kind::Read => self.push_read(call, access.ticket, access.hash),
            kind => self.push_write(call, kind, access.ticket, access.hash),
        }
    }

    fn push_write(&self, call: &Call<'_>, kind: Kind, ticket: u64, hash: u64) -> Pushed {
        let write = (0, Access { kind, ticket, hash });
        self.writes.push(call, self.write_limit as u64, write).map_or(Pushed::Full, |_| Pushed::Due)
    }

    #[inline]
    fn push_read(&self, call: &Call<'_>, ticket: u64, hash: u64) -> Pushed {
        let read = (self.writes_queued(call), Access { kind: Kind::Read, ticket, hash });
        let Some((len, size)) = self.reads.push(call, self.read_limit as u64, read) else {
            return Pushed::Full;
        };
        let (len, size) = (len as usize, if size == 0 { MIN_CELLS } else { size });
        // Not at every read from there on, or readers would fight over the consumer's lock.
        match len * 2 >= size.min(self.read_limit) && len & ((size - 1) / 16) == 0 {
            true => Pushed::Due,
            false => Pushed::Queued,
        }
    }

    /// The number of writes that were ever queued, or are being queued.
    #[inline]
    pub(super) fn writes_queued(&self, call: &Call<'_>) -> u64 {
        self.writes.ring(call).map_or(0, Ring::claimed)
    }

    /// The number of writes that the consumer has taken.
    pub(super) fn writes_taken(&self, call: &Call<'_>) -> u64 {
        self.writes.ring(call).map_or(0, Ring::taken)
    }

    /// Whether a write is ready to be taken.
    pub(super) fn has_writes(&self, call: &Call<'_>) -> bool {
        self.writes.ring(call).is_some_and(Ring::is_ready)
    }

    /// Fills `batch` with what is ready, in order. For the consumer only, as is all below.
    pub(super) fn take(&self, call: &Call<'_>, entries: usize, batch: &mut Vec<Placed>) {
        batch.clear();
        let ring = self.writes.ring(call);
        let first = ring.map_or(0, Ring::taken);
        ring.inspect(|ring| ring.take(0, batch));
        for (position, (place, _)) in (first..).zip(batch.iter_mut()) {
            *place = position;
        }
        let writes = batch.len();
        let room = Self::room_for(entries).min(self.read_limit);
        self.reads.for_each_listed(call, |queue, ring| {
            ring.take(first + writes as u64, batch);
            ring.free();
            fit(call, queue, ring, room);
        });
        match writes {
            0 => {}
            // The usual case, without a sort.
            1 if batch.iter().all(|&(place, _)| place <= first) => batch.rotate_left(1),
            _ => batch.sort_by_key(|&(place, access)| (place, access.kind != Kind::Read)),
        }
    }

    /// Makes room for as many writes as were taken. It comes after their evictions, so that the
    /// limit bounds the overshoot. Now and then it also lets go of idle readers.
    pub(super) fn end_turn(&self, call: &Call<'_>, entries: usize, upkeep: &mut Upkeep) {
        let Some(ring) = self.writes.ring(call) else { return };
        ring.free();
        fit(call, &self.writes, ring, Self::room_for(entries).min(self.write_limit));
        upkeep.turns = (upkeep.turns + 1) % PRUNE_TURNS;
        if upkeep.turns == 0 {
            self.reads.prune(call);
        }
        if ring.taken() - upkeep.released_at >= IDLE_WRITES {
            upkeep.released_at = ring.taken();
            self.reads.release(call, Ring::has_rested);
        }
    }

    /// Lets go of every reader that has nothing pending.
    pub(super) fn trim(&self, call: &Call<'_>) {
        self.reads.release(call, |_| true);
        self.reads.prune(call);
    }
}

/// Resizes a ring that has fewer cells than `room`, or far more. It grows only once it has served
/// that many accesses, so a thread that seldom reads gets no cells.
#[inline]
fn fit(call: &Call<'_>, queue: &Queue, ring: &Ring, room: usize) {
    if ring.size() < room && ring.taken() >= room as u64 || ring.size() >= 4 * room {
        queue.resize(call, ring, Some(room.next_power_of_two()));
    }
}
