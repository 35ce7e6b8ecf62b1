//! What the adaptive policy knows: six bits in each slot, and a history beside the table.
//!
//! A new key of a full cache is on *probation*, in a first-in, first-out window. A use in a later
//! period moves it to the *main* set. So does a return soon after its eviction, if it was away for
//! less time than the worst main entry of a sample has been idle. The window grows or shrinks
//! towards whichever side has just lost a key that came back.
//!
//! Under a weight budget, periods and the window are measured in weight. A policy that heeds size also
//! multiplies each entry's badness by its weight, and lets light entries out of the window into the main set.
//!
//! All of it is a hint. Every access is relaxed, no step waits or depends on another thread's next
//! step, and a lost update costs at most a worse victim.

use crossbeam_utils::CachePadded;

use crate::engine::GOLDEN;
use crate::sync::{AtomicU64, Relaxed, prefetch_word};

/// The least length of the window in a cache of a few dozen to a few hundred entries.
const SMALL_WINDOW: u64 = 3;

/// How often an entry was used, where zero is probation, above the period of its last use.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Mark(pub(super) u8);

impl Mark {
    /// The bits that hold the period.
    pub(super) const PERIOD: u8 = 15;

    /// The window turns over well within this many periods. An entry still on probation has lost
    /// its place there, to a race or a stopped thread, and is left to the samples.
    const STRANDED: u8 = 5;

    #[inline]
    pub(super) fn new(uses: u8, period: u8) -> Self {
        Mark(uses << 4 | period & Self::PERIOD)
    }

    #[inline]
    fn uses(self) -> u8 {
        self.0 >> 4
    }

    #[inline]
    pub(super) fn on_probation(self) -> bool {
        self.uses() == 0
    }

    /// Periods since the last use.
    #[inline]
    pub(super) fn age(self, period: u8) -> u8 {
        period.wrapping_sub(self.0) & Self::PERIOD
    }

    /// The mark after a use. Uses within one period count once, so a burst earns nothing.
    #[inline]
    pub(super) fn used(self, period: u8) -> Self {
        if self.age(period) == 0 { self } else { Mark::new((self.uses() + 1).min(3), period) }
    }

    /// How good a victim this entry is for a sample. Zero leaves it to the window.
    #[inline]
    pub(super) fn badness(self, period: u8) -> u32 {
        // By mark, with the age in place of the period. A table, since a branch would be a coin toss.
        const BADNESS: [u8; 64] = {
            let (mut table, mut at) = ([0; 64], Mark::STRANDED);
            while at < 64 {
                table[at as usize] = badness(at & 15, at >> 4) as u8;
                at += 1;
            }
            table
        };
        BADNESS[usize::from(self.0 & 48 | self.age(period))].into()
    }
}

#[inline]
pub(super) const fn badness(age: u8, uses: u8) -> u32 {
    (age as u32 + 1) * [6, 6, 4, 3][uses as usize]
}

/// What is remembered of the evicted keys whose hashes lead here, in one pair of cache lines.
#[derive(Default)]
#[repr(align(128))]
struct Block {
    /// Four lanes each, of a 10-bit fingerprint above the period of the key's last use.
    ghosts: [AtomicU64; Block::BUCKETS],
    /// Fingerprints of the last victim from probation and, in the upper half, from the main set.
    edge: AtomicU64,
}

impl Block {
    const BUCKETS: usize = 15;
}

/// Where a key is remembered, and by which nonzero fingerprints.
struct Trace<'a> {
    ghosts: &'a AtomicU64,
    ghost_print: u64,
    edge: &'a AtomicU64,
    edge_print: u64,
}

/// The words that every insert writes, together so that they cost one cache miss.
#[derive(Default)]
struct Counters {
    /// The window's first position, above its length.
    span: AtomicU64,
    /// The length that the window should have.
    target: AtomicU64,
    /// How far this period has come.
    inserts: AtomicU64,
    hand: AtomicU64,
    /// Eight times the moving average of the badness that samples have found.
    usual: AtomicU64,
    /// The same for the logarithm of the weight of the victims that are picked by size. Zero before the first.
    usual_weight: AtomicU64,
    /// The weight that was ever pushed, modulo 2^64.
    pushed: AtomicU64,
}

/// The limit of which the window has a share.
#[derive(Clone, Copy)]
pub(super) enum Limit {
    /// The count, with `spare` entries that are yet to be pushed.
    Count {
        spare: u64,
    },
    Weight(u64),
}

/// About 256 times the binary logarithm, plus a constant. An average of it is not swayed by one huge weight.
#[inline]
fn log(weight: u64) -> u64 {
    ((weight as f32).to_bits() >> 15).into()
}

pub(super) struct History {
    /// The number of entries that it was made for.
    size: usize,
    blocks: Box<[Block]>,
    /// A ring of the hashes on probation.
    window: Box<[AtomicU64]>,
    /// For each cell of the ring, what `pushed` was before it. Empty if entries have no weights.
    offsets: Box<[AtomicU64]>,
    counters: CachePadded<Counters>,
}

impl History {
    /// A history for `size` entries, which takes over the window of `old`.
    pub(super) fn new(size: usize, weighed: bool, old: Option<&History>) -> Self {
        // The spare cells are for threads that push at once.
        let cells = (size - size / 4 + size.min(16) + 1).min(u32::MAX as usize);
        let history = History {
            size,
            blocks: (0..=size / Block::BUCKETS).map(|_| Block::default()).collect(),
            window: (0..cells).map(|_| AtomicU64::new(0)).collect(),
            offsets: (0..if weighed { cells } else { 0 }).map(|_| AtomicU64::new(0)).collect(),
            counters: CachePadded::default(),
        };
        // The window keeps the share that it has earned. A small one's least length is no such thing.
        let earned =
            |old: &History| Some(old.counters.target.load(Relaxed)).filter(|&it| it > SMALL_WINDOW);
        let share = |old: &History| earned(old).unwrap_or(0) as f64 / old.size.max(1) as f64;
        history.set_target((old.map_or(0.0, share) * size as f64) as u64);
        history.counters.usual.store(8 * u64::from(badness(15, 1)), Relaxed);
        if let Some(old) = old {
            let (first, len) = old.span();
            for position in first..first + len {
                let weight = old
                    .weight_from(position, first + len)
                    .wrapping_sub(old.weight_from(position + 1, first + len));
                history.push(old.cell(position).load(Relaxed), weight);
            }
            history.counters.usual_weight.store(old.counters.usual_weight.load(Relaxed), Relaxed);
        }
        history
    }

    pub(super) fn size(&self) -> usize {
        self.size
    }

    /// Whether it is near enough in size for `len` entries. Below the capacity that number may
    /// swing, and a new history starts with no memory, so it is given more slack.
    #[inline]
    pub(super) fn suits(&self, len: usize, capacity: usize) -> bool {
        let slack = if len == capacity { len / 8 } else { self.size.min(len) / 2 };
        self.size.abs_diff(len) <= slack + 4
    }

    /// Adds the `amount` of an insert to the period, and tells whether that has reached what is `due`.
    #[inline]
    pub(super) fn ends_period(&self, amount: u64, due: u64) -> bool {
        let inserts = &self.counters.inserts;
        let count = inserts.load(Relaxed).saturating_add(amount);
        inserts.store(count, Relaxed);
        count >= due && inserts.swap(0, Relaxed) >= due
    }

    /// The hash at which the next sample starts. The golden ratio spreads them evenly.
    #[inline]
    pub(super) fn next_sample(&self) -> u64 {
        let hand = self.counters.hand.fetch_add(GOLDEN, Relaxed);
        // No finer than the engine's tags, so that the scan need not hash a key.
        hand & !(u64::MAX >> (self.size.max(1).ilog2() + 2).clamp(12, 40))
    }

    /// Whether a key that was away for `age` periods is likely enough to beat a sample. Asking spares
    /// many samples on a skewed load.
    #[inline]
    pub(super) fn is_worth_a_sample(&self, age: u8) -> bool {
        let usual = self.counters.usual.load(Relaxed);
        let worth = age < 2 || 8 * u64::from(badness(age, 1)) < usual;
        if !worth {
            // Entries grow idle while nobody looks, so each refusal brings the next sample nearer.
            self.counters.usual.store(usual + 1, Relaxed);
        }
        worth
    }

    /// Notes the badness of a sample's worst entry.
    #[inline]
    pub(super) fn sampled(&self, badness: u32) {
        let usual = self.counters.usual.load(Relaxed);
        self.counters.usual.store(usual - usual / 8 + u64::from(badness), Relaxed);
    }

    /// The cell at `position`, which is less than twice round the ring.
    #[inline]
    fn cell(&self, position: u64) -> &AtomicU64 {
        &self.window[self.wrapped(position) as usize]
    }

    #[inline]
    fn wrapped(&self, position: u64) -> u64 {
        position.checked_sub(self.window.len() as u64).unwrap_or(position)
    }

    /// The window's first position and its length.
    #[inline]
    fn span(&self) -> (u64, u64) {
        split(self.counters.span.load(Relaxed))
    }

    /// The weight of the window from `position` on, if it ends at `end`.
    #[inline]
    fn weight_from(&self, position: u64, end: u64) -> u64 {
        let offset = self.offsets.get(self.wrapped(position) as usize).filter(|_| position < end);
        offset.map_or(0, |offset| {
            self.counters.pushed.load(Relaxed).wrapping_sub(offset.load(Relaxed))
        })
    }

    /// Whether a window of this span is over its share of the `limit`.
    #[inline]
    fn exceeds(&self, (first, len): (u64, u64), limit: Limit) -> bool {
        let target = self.counters.target.load(Relaxed);
        match limit {
            Limit::Count { spare } => len + spare > target,
            Limit::Weight(budget) => {
                let weight = u128::from(self.weight_from(first, first + len));
                weight * self.size as u128 > u128::from(target) * u128::from(budget)
            }
        }
    }

    /// Whether the window is longer than it should be.
    #[inline]
    pub(super) fn is_window_long(&self, limit: Limit) -> bool {
        self.exceeds(self.span(), limit)
    }

    fn set_target(&self, target: u64) {
        // A small cache too must give a newcomer the time to be used again.
        let size = self.size as u64;
        let most = (size * 3 / 4).max(1);
        let least = (size / 100).max((size / 12).clamp(2, SMALL_WINDOW));
        self.counters.target.store(target.max(least).min(most), Relaxed);
    }

    #[inline]
    fn fill(&self, position: u64, hash: u64, weight: u64) {
        self.cell(position).store(hash, Relaxed);
        if let Some(offset) = self.offsets.get(self.wrapped(position) as usize) {
            offset.store(self.counters.pushed.fetch_add(weight, Relaxed), Relaxed);
        }
    }

    /// Appends `hash` to the window, unless that is full.
    #[inline]
    pub(super) fn push(&self, hash: u64, weight: u64) -> bool {
        let longer = |span| (split(span).1 < self.window.len() as u64).then_some(span + 1);
        let before = self.counters.span.fetch_update(Relaxed, Relaxed, longer).map(split);
        before.map(|(first, len)| self.fill(first + len, hash, weight)).is_ok()
    }

    /// Takes the oldest hash off a window that is over its share. If its push is unfinished, this is an
    /// earlier hash.
    #[inline]
    pub(super) fn pop(&self, limit: Limit) -> Option<u64> {
        let shorter = |span| {
            let (first, len) = split(span);
            self.exceeds((first, len), limit).then(|| self.wrapped(first + 1) << 32 | (len - 1))
        };
        let before = self.counters.span.fetch_update(Relaxed, Relaxed, shorter).ok()?;
        Some(self.cell(split(before).0).load(Relaxed))
    }

    /// Whether an entry of this weight is at most half as heavy as the usual victim, if there has been one.
    #[inline]
    pub(super) fn is_light(&self, weight: u64) -> Option<bool> {
        let usual = self.counters.usual_weight.load(Relaxed);
        (usual > 0).then(|| 8 * (log(weight) + 256) <= usual)
    }

    /// Notes the weight of a victim that was picked by size.
    pub(super) fn sampled_weight(&self, weight: u64) {
        let usual = Some(self.counters.usual_weight.load(Relaxed)).filter(|&usual| usual > 0);
        let usual = usual.unwrap_or(8 * log(weight));
        self.counters.usual_weight.store(usual - usual / 8 + log(weight), Relaxed);
    }

    /// [`pop`](Self::pop) and, if that gives a hash, [`push`](Self::push), as one step. Between two
    /// steps other threads would find the window short, and evict from the main set instead.
    #[inline]
    pub(super) fn rotate(&self, hash: u64, weight: u64) -> Option<u64> {
        let target = self.counters.target.load(Relaxed);
        let turned = |span| {
            let (first, len) = split(span);
            (len >= target).then(|| self.wrapped(first + 1) << 32 | len)
        };
        let (first, len) = split(self.counters.span.fetch_update(Relaxed, Relaxed, turned).ok()?);
        let oldest = self.cell(first).load(Relaxed);
        self.fill(first + len, hash, weight);
        Some(oldest)
    }

    #[inline]
    fn trace(&self, hash: u64) -> Trace<'_> {
        // The engine spreads only the top bits of a weak hash.
        let mixed = (hash ^ hash >> 32).wrapping_mul(0xD6E8_FEB8_6659_FD93);
        let block = &self.blocks[((u128::from(hash) * self.blocks.len() as u128) >> 64) as usize];
        Trace {
            ghosts: &block.ghosts[((mixed >> 48) as usize * Block::BUCKETS) >> 16],
            ghost_print: (mixed >> 38 & 1023).max(1),
            edge: &block.edge,
            edge_print: (mixed >> 16 & 0xFFFF_FFFF).max(1),
        }
    }

    /// Starts to fetch what an insert of `hash` will touch, so that its cache misses overlap.
    /// `slot` is to do the same for the likely victim's slot.
    #[inline]
    pub(super) fn prefetch(&self, hash: u64, slot: impl FnOnce(u64)) {
        let fetch = |hash| {
            let trace = self.trace(hash);
            prefetch_word(trace.ghosts);
            prefetch_word(trace.edge);
        };
        prefetch_word(&self.counters.span);
        fetch(hash);
        let (first, len) = self.span();
        prefetch_word(self.cell(first + len));
        let victim = self.cell(first).load(Relaxed);
        fetch(victim);
        slot(victim);
    }

    /// Notes the eviction of an entry.
    #[inline]
    pub(super) fn remember(&self, hash: u64, mark: Mark, period: u8) {
        let trace = self.trace(hash);
        let side = if mark.on_probation() { 0 } else { 32 };
        let edge = trace.edge.load(Relaxed) & !(0xFFFF_FFFF << side);
        trace.edge.store(edge | trace.edge_print << side, Relaxed);

        let ghosts = trace.ghosts.load(Relaxed);
        let age = |lane: u16| if lane == 0 { 64 } else { period.wrapping_sub(lane as u8) & 63 };
        let oldest = LANES.into_iter().max_by_key(|at| age((ghosts >> at) as u16)).unwrap_or(0);
        let lane = trace.ghost_print << 6 | u64::from(period.wrapping_sub(mark.age(period)) & 63);
        trace.ghosts.store(ghosts & !(0xFFFF << oldest) | lane << oldest, Relaxed);
    }

    /// Learns from the arrival of a key. If it was evicted lately, returns the periods since its
    /// last use.
    #[inline]
    pub(super) fn recall(&self, hash: u64, period: u8) -> Option<u8> {
        let trace = self.trace(hash);
        let edge = trace.edge.load(Relaxed);
        for (side, step) in [(0, 2), (32, -2)] {
            if edge >> side & 0xFFFF_FFFF == trace.edge_print {
                trace.edge.store(edge & !(0xFFFF_FFFF << side), Relaxed);
                self.set_target(self.counters.target.load(Relaxed).saturating_add_signed(step));
            }
        }
        let ghosts = trace.ghosts.load(Relaxed);
        let at = LANES.into_iter().find(|at| ghosts >> (at + 6) & 1023 == trace.ghost_print)?;
        trace.ghosts.store(ghosts & !(0xFFFF << at), Relaxed);
        Some(period.wrapping_sub((ghosts >> at) as u8) & 63)
    }
}

/// Where the lanes of a ghost bucket start.
const LANES: [u32; 4] = [0, 16, 32, 48];

#[inline]
fn split(span: u64) -> (u64, u64) {
    (span >> 32, span & 0xFFFF_FFFF)
}
