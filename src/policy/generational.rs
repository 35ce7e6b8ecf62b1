//! The generational rule. Its period is the generation.
//!
//! A slot is recent if its mark equals the generation modulo 64, else stale. No stale entry lies below
//! the *hand*, and in a full cache the hand rests on one. Whoever promotes or unlinks an entry there
//! moves the hand on, and flips the generation if it runs off the end. The hand crosses the table once
//! a generation. A race can leave a stale entry behind it, or the flip to the next eviction; neither
//! touches the count. So all of this is relaxed.
//!
//! Each thread claims a segment, from the top down, and *sweeps* it for stale slots, one for each of
//! its inserts. It then notes the generation in the segment, as spent, and rebuilds it while it is
//! emptiest. When no segment is left to claim, victims come from under the hand.

use super::evictor::{Context, Evictor, Traits};
use super::room::{TRIES, Victims, admit, in_a_crowd};
use crate::engine::{Entry, GOLDEN, SEGMENT, Spot, TAG_BITS};
use crate::store::Usage;
use crate::sync::{AtomicU64, AtomicUsize, Relaxed};
use crate::weight::Need;

/// The bits of a generation that a mark, and the hand, have room for.
const STAMP: u64 = 63;

/// An entry, and a hash of its segment.
type Located<'g> = (Entry<'g>, u64);

/// On lines of its own, since sweeps write it.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Generational {
    /// The top bits of a hash, above the stamp of the generation for which it holds.
    hand: AtomicU64,
    /// How many segments sweeps have claimed in this generation.
    swept: AtomicUsize,
}

fn stamp(generation: u64) -> Option<u8> {
    Some((generation & STAMP) as u8)
}

impl Generational {
    pub(super) fn boxed() -> Box<dyn Evictor> {
        Box::<Self>::default()
    }

    /// Keeps the hand on a stale entry after one near `hash` was promoted or unlinked by `cause`.
    #[inline]
    fn stale_gone<'g>(&self, cx: &Context<'g>, hash: u64, cause: &Entry<'g>) {
        let hand = self.hand.load(Relaxed);
        // Coarser than a tag, since the directory may have grown since the hand was set. A deep
        // blur can defeat it, which leaves the flip to the next eviction.
        let near = (hand ^ hash) >> (64 - cx.call.directory().depth() - TAG_BITS / 2) == 0;
        // A hand at zero has not been set, or says nothing.
        if near || hand & !STAMP == 0 || (hand ^ cx.period()) & STAMP != 0 {
            self.settle(cx, Some(cause));
        }
    }

    fn flip<'g>(&self, cx: &Context<'g>, generation: u64, cause: Option<&Entry<'g>>) {
        let next = generation + 1;
        // Only the winner restamps, and for its own generation: two newcomers cannot spare
        // themselves for ever.
        if cx.period.compare_exchange(generation, next, Relaxed, Relaxed).is_ok() {
            self.swept.store(0, Relaxed);
            // Or a hand that never rests would seem current again once its stamp comes round.
            self.hand.store(0, Relaxed);
            if let Some(&(mut cause)) = cause {
                cause.remark(|mark| stamp(next).filter(|_| mark != cx.stamp()));
            }
            // A full cache never counts, so this is its chance to merge segments that were crowded.
            cx.call.resize_for(cx.call.len() as i64);
        }
    }

    /// Moves the hand to the first stale entry, and returns that with its position.
    fn advance_hand<'g>(&self, cx: &Context<'g>, generation: u64) -> Option<Located<'g>> {
        let hand = self.hand.load(Relaxed);
        let current = (hand ^ generation) & STAMP == 0;
        let found = stale_from(cx, if current { hand & !STAMP } else { 0 }, generation)?;
        let moved = found.1 | generation & STAMP;
        if moved != hand {
            let _ = self.hand.compare_exchange(hand, moved, Relaxed, Relaxed);
        }
        Some(found)
    }

    /// One attempt to unlink a stale entry for `newcomer`, which stays recent if that takes a flip.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn evict<'g>(&self, cx: &Context<'g>, newcomer: &Entry<'g>) -> Option<Located<'g>> {
        match cx.weights.exempt {
            None => unlink(cx, self.next_stale(cx, Some(newcomer))?),
            Some(_) => self.evict_for(cx, Some(newcomer), Need::Count, None),
        }
    }

    /// Unlinks a stale entry that meets the `need`, and tries `first` first. The others are made recent, so
    /// each costs one look in a generation.
    #[inline(never)]
    fn evict_for<'g>(
        &self,
        cx: &Context<'g>,
        newcomer: Option<&Entry<'g>>,
        need: Need,
        mut first: Option<Located<'g>>,
    ) -> Option<Located<'g>> {
        let generation = cx.period();
        loop {
            let found = first.take().or_else(|| self.next_stale(cx, newcomer))?;
            if !cx.weights.spares(&found.0, need) {
                return unlink(cx, found);
            }
            // After two flips we have seen them all.
            let mut spared = unfrozen(cx, found).filter(|_| cx.period() < generation + 2)?;
            spared.remark(|_| Some(cx.stamp()));
        }
    }

    /// By this thread's sweep, or else from under the hand. If there is none it flips, and `new` stays recent.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn next_stale<'g>(&self, cx: &Context<'g>, new: Option<&Entry<'g>>) -> Option<Located<'g>> {
        let generation = cx.period();
        self.sweep(cx, generation).or_else(|| self.under_hand(cx, generation, new))
    }

    /// The next stale entry of the segment that this thread has claimed.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn sweep<'g>(&self, cx: &Context<'g>, generation: u64) -> Option<Located<'g>> {
        let (mut hash, mut from) = cx.call.bookmark(None);
        loop {
            let spot = cx.call.spot(hash);
            // Backwards, to meet the hand only once.
            while let Some(at) = spot.rows().checked_sub(from + 1) {
                if let Some(entry) = stale_in(&spot, at, generation) {
                    cx.call.bookmark(Some((hash, from)));
                    return Some((entry, spot.hash_of(entry.tag())));
                }
                from += 1;
            }
            cx.call.bookmark(Some((hash, from)));
            (hash, from) = (self.sweep_on(cx, hash, generation)?, 0);
        }
    }

    /// Ends the sweep of a segment, and claims another. Sweeps go from the top down, away from the hand.
    #[cold]
    fn sweep_on(&self, cx: &Context<'_>, hash: u64, generation: u64) -> Option<u64> {
        cx.call.expect_removals();
        let spot = cx.call.spot(hash);
        if spot.note().load(Relaxed) != generation {
            let (mut live, mut used) = (0, 0);
            for row in (0..spot.rows()).map(|at| spot.row(at)) {
                // A rebuild or a flip has put stale entries behind us.
                if row.live(stamp(generation)).next().is_some() {
                    return Some(hash);
                }
                (live, used) = (live + row.live(None).count(), used + row.used());
            }
            spot.note().store(generation, Relaxed);
            // Now is the cheapest time to clean it, and it will fill about as far again.
            if live * 4 < used * 3 && spot.shape().0 > 2 {
                spot.rebuild_with(&|_| (used.min(live + 2 * SEGMENT) * 9 / 7, 0));
            }
        }
        let directory = cx.call.directory();
        let left = |swept: usize| (1_usize << directory.depth()).checked_sub(swept + 1);
        left(self.swept.load(Relaxed))?;
        let hash = directory.hash_at(left(self.swept.fetch_add(1, Relaxed))?);
        cx.call.spot(hash).prefetch();
        Some(hash)
    }

    #[cold]
    fn under_hand<'g>(
        &self,
        cx: &Context<'g>,
        generation: u64,
        newcomer: Option<&Entry<'g>>,
    ) -> Option<Located<'g>> {
        let found = self.advance_hand(cx, generation).or_else(|| {
            self.flip(cx, generation, newcomer.filter(|_| cx.has_room_for_one()));
            self.advance_hand(cx, cx.period())
        })?;
        // Its claimant is slow, so help from the other end rather than push the hand along.
        cx.call.bookmark(Some((found.1, 0)));
        Some(found)
    }
}

/// A stale entry of line `at`. Victims are sought from the back of a line: a stale entry that has
/// outlived others is likelier to be read again, and this is worth half a point of hit ratio.
#[inline]
fn stale_in<'g>(spot: &Spot<'g>, at: usize, generation: u64) -> Option<Entry<'g>> {
    let row = spot.row(at);
    row.entry(row.live(stamp(generation)).newest()?)
}

/// A stale entry with the least cell and tag from those of `from` on, and its position.
fn stale_from<'g>(cx: &Context<'g>, mut from: u64, generation: u64) -> Option<Located<'g>> {
    loop {
        let spot = cx.call.spot(from);
        let spent = spot.note().load(Relaxed) == generation;
        match if spent { None } else { spot.least(stamp(generation)) } {
            Some(entry) => return Some((entry, spot.hash_of(entry.tag()))),
            None => from = spot.end()?,
        }
    }
}

/// A stale entry from anywhere in the table, if a few tries find one. A long run of sweeps would leave
/// the survivors crowded at one end of the hash order.
fn stale_anywhere<'g>(cx: &Context<'g>) -> Option<Located<'g>> {
    let first = (cx.call.directory().depth() > 2).then(|| cx.call.len() as u64 * TRIES)?;
    in_a_crowd(cx.call, (first..).map(|point| point.wrapping_mul(GOLDEN)), stamp(cx.period()))
}

/// The entry, unless its segment is being replaced.
#[inline]
fn unfrozen<'g>(cx: &Context<'g>, (entry, near): Located<'g>) -> Option<Entry<'g>> {
    if entry.is_frozen() {
        // Rather than follow it by a `Hash` that may lead elsewhere.
        cx.call.spot(near).rebuild();
        return None;
    }
    Some(entry)
}

/// Unlinks an entry if it is still stale.
#[cfg_attr(not(debug_assertions), inline(always))]
fn unlink<'g>(cx: &Context<'g>, found: Located<'g>) -> Option<Located<'g>> {
    let (mut victim, near) = (unfrozen(cx, found)?, found.1);
    victim.unlink(|mark| mark != cx.stamp()).then(|| {
        cx.weights.subtract(&victim);
        (victim, near)
    })
}

impl Victims for Generational {
    fn victim<'g>(
        &self,
        cx: &Context<'g>,
        newcomer: Option<&Entry<'g>>,
        need: Need,
        one_of_many: bool,
    ) -> Option<Entry<'g>> {
        let found = one_of_many.then(|| stale_anywhere(cx)).flatten();
        Some(self.evict_for(cx, newcomer, need, found)?.0)
    }

    /// Flips if the table is full and has no stale entry. `cause` stays recent.
    #[inline(never)]
    fn settle<'g>(&self, cx: &Context<'g>, cause: Option<&Entry<'g>>) {
        let generation = cx.period();
        let idle = cause.is_none() && cx.call.len() == 0;
        if !idle && cx.is_full() && self.advance_hand(cx, generation).is_none() {
            self.flip(cx, generation, cause);
        }
    }
}

impl Evictor for Generational {
    fn traits(&self) -> Traits {
        Traits { recency: STAMP as u8, has_note: false, hears_all: false }
    }

    fn renewed(&self) -> Box<dyn Evictor> {
        Self::boxed()
    }

    fn flips(&self, period: u64) -> u64 {
        period
    }

    fn on_insert<'g>(&self, cx: &Context<'g>, new: &Entry<'g>) {
        let mut near = 0;
        let victim = admit(cx, false, |_| {
            let victim;
            (victim, near) = self.evict(cx, new)?;
            Some(victim)
        });
        match victim {
            // With room for one, finding the victim took this insert's flip.
            Some(_) if cx.capacity() > 1 => self.stale_gone(cx, near, new),
            None if cx.is_full() => self.settle(cx, Some(new)),
            _ => {}
        }
        self.end_insert(cx, new, victim.as_ref());
    }

    /// Makes `entry` recent, and flips if it was the last stale entry of a full table.
    fn on_read<'g>(&self, cx: &Context<'g>, &(mut entry): &Entry<'g>) {
        if entry.remark(|mark| Some(cx.stamp()).filter(|&recent| recent != mark)) {
            self.stale_gone(cx, entry.hash(), &entry);
        }
    }

    fn on_replace<'g>(&self, cx: &Context<'g>, old: &Entry<'g>, new: &Entry<'g>, _: Usage) {
        if old.glimpse().mark() != new.glimpse().mark() {
            self.stale_gone(cx, new.hash(), new);
        }
    }

    fn fit<'g>(&self, cx: &Context<'g>, new: &Entry<'g>) {
        self.fit_weight(cx, new);
    }

    /// The first stale entry in walking order.
    fn pick<'g>(&self, cx: &Context<'g>) -> Option<Entry<'g>> {
        loop {
            let generation = cx.period();
            let found = self.advance_hand(cx, generation).or_else(|| stale_from(cx, 0, generation));
            let mut stale = Vec::new();
            cx.call.scan(found?.1, 1, |mut entry| match entry.glimpse().mark() == cx.stamp() {
                true => {}
                false if cx.weights.is_exempt(&entry) => _ = entry.remark(|_| Some(cx.stamp())),
                false => stale.push(entry),
            });
            if let Some(first) = stale.into_iter().min_by_key(Entry::hash) {
                return Some(first);
            }
        }
    }

    fn shrink(&self, cx: &Context<'_>) -> bool {
        self.shed_any(cx)
    }
}
