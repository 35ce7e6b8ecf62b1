//! How the lock-free policies keep a cache within its limits.
//!
//! A new key is linked first and paid for afterwards: with a free unit of capacity, or by unlinking a
//! victim, whose unit it inherits. So a full cache never writes its counter.

use std::mem;

use super::evictor::Context;
use crate::engine::{Call, Entry};
use crate::events::Cause;
use crate::sync::{Relaxed, SeqCst, fence};
use crate::weight::Need;

/// A write that needs more victims than this for its weight is shrinking the cache.
const FEW: usize = 8;
/// How many hashes [`in_a_crowd`] tries.
pub(super) const TRIES: u64 = 8;

/// An entry that is linked but not counted. Counts it unless forgotten, so a panic loses no unit.
struct Debt<'g>(&'g Call<'g>);

impl Drop for Debt<'_> {
    fn drop(&mut self) {
        self.0.count(1);
    }
}

/// Pays for a newly linked key, with room or with a victim, which is returned. `evict` makes one
/// attempt to unlink a victim, and is called again while it fails. If the cache is `overweight`, it gets one
/// attempt even though the count has room.
#[inline]
pub(super) fn admit<'g>(
    cx: &Context<'g>,
    mut overweight: bool,
    mut evict: impl FnMut(Need) -> Option<Entry<'g>>,
) -> Option<Entry<'g>> {
    let (debt, counter) = (Debt(cx.call), cx.call.counter());
    loop {
        let len = counter.load(SeqCst);
        let need = if (len.max(0) as usize) < cx.capacity() { Need::Weight } else { Need::Count };
        if !mem::take(&mut overweight) && need == Need::Weight {
            if counter.compare_exchange(len, len + 1, SeqCst, Relaxed).is_ok() {
                mem::forget(debt);
                cx.call.resize_for(len + 1);
                return None;
            }
        } else if let Some(victim) = evict(need) {
            mem::forget(debt);
            return Some(victim);
        } else if need == Need::Count && is_bare(cx, need, cx.has_room_for_one()) {
            return None;
        }
    }
}

/// Whether the table holds no entry that could meet the `need`, or just one if that is `spared`, whatever
/// the count says. Any excess then belongs to calls in flight, for which an evictor must not wait.
#[cold]
fn is_bare(cx: &Context<'_>, need: Need, spared: bool) -> bool {
    // Pairs with the CAS in `link`: we see that entry, or its inserter sees our count.
    fence(SeqCst);
    let (mut seen, mut from) = (0, Some(0));
    while let (Some(hash), true) = (from, seen <= usize::from(spared)) {
        from = cx.call.scan(hash, 4, |entry| seen += usize::from(!cx.weights.spares(&entry, need)));
    }
    seen <= usize::from(spared)
}

/// Whether evictions for weight should pass over `new`, which they would otherwise take. The budget may
/// have shrunk since it was let in.
pub(super) fn is_worth_sparing(cx: &Context<'_>, new: &Entry<'_>) -> bool {
    !cx.weights.spares(new, Need::Weight) && cx.weights.of(new) <= cx.weights.room()
}

/// An entry whose mark is not `except`, near one of the first few `hashes`, and its position. It is from
/// the fullest of a few lines, or sparse ones would empty first and leave the survivors in clumps.
pub(super) fn in_a_crowd<'g>(
    call: &'g Call<'g>,
    hashes: impl Iterator<Item = u64>,
    except: Option<u8>,
) -> Option<(Entry<'g>, u64)> {
    hashes.take(TRIES as usize).find_map(|hash| {
        let spot = call.spot(hash);
        let rows = (0..4).map(|step| spot.row((spot.home() + step) % spot.rows()));
        let fullest = rows.max_by_key(|row| row.live(except).count())?;
        let entry = fullest.entry(fullest.live(except).newest()?)?;
        Some((entry, spot.hash_of(entry.tag())))
    })
}

/// A policy that finds its victims in the table itself.
pub(super) trait Victims {
    /// One attempt to unlink a victim and subtract its weight, sparing `newcomer` if it can. The count
    /// stays. If it is `one_of_many`, the survivors must stay spread over the hashes.
    fn victim<'g>(
        &self,
        cx: &Context<'g>,
        newcomer: Option<&Entry<'g>>,
        need: Need,
        one_of_many: bool,
    ) -> Option<Entry<'g>>;

    /// Follows a run of evictions for the capacity.
    fn settle<'g>(&self, cx: &Context<'g>, newcomer: Option<&Entry<'g>>);

    /// Ends the insert of `new`: reports it and its victim, and evicts more if a limit is still
    /// exceeded.
    #[inline]
    fn end_insert<'g>(&self, cx: &Context<'g>, new: &Entry<'g>, victim: Option<&Entry<'g>>) {
        cx.stored(new);
        victim.inspect(|victim| cx.expelled(victim, Cause::Evicted));
        if cx.call.len() > cx.capacity() {
            while self.shed(cx, Some(new)) {}
            self.settle(cx, Some(new));
        }
        self.fit_weight(cx, new);
    }

    #[inline]
    fn fit_weight<'g>(&self, cx: &Context<'g>, new: &Entry<'g>) {
        let mut attempts = 0;
        while cx.weights.exceed() && self.shed_weight(cx, Some(new), attempts >= FEW) {
            attempts += 1;
        }
    }

    /// Evicts one entry if a limit is exceeded, and tells whether to call again.
    fn shed_any(&self, cx: &Context<'_>) -> bool {
        let again = self.shed(cx, None) || cx.weights.exceed() && self.shed_weight(cx, None, true);
        if !again {
            cx.call.finish_resize();
            self.settle(cx, None);
        }
        again
    }

    /// Evicts one entry if there are too many, and tells whether it did.
    #[cold]
    fn shed<'g>(&self, cx: &Context<'g>, newcomer: Option<&Entry<'g>>) -> bool {
        loop {
            let len = cx.call.counter().load(SeqCst);
            if len.max(0) as usize <= cx.capacity().max(cx.weights.exempt_len()) {
                return false;
            }
            cx.call.help_resize();
            // Claim the unit first, so that two threads do not both evict for it.
            if cx.call.counter().compare_exchange(len, len - 1, SeqCst, Relaxed).is_ok() {
                let debt = Debt(cx.call);
                if let Some(victim) = self.victim(cx, newcomer, Need::Count, true) {
                    mem::forget(debt);
                    cx.call.resize_for(len - 1);
                    cx.expelled(&victim, Cause::Evicted);
                    return true;
                }
                drop(debt);
                if is_bare(cx, Need::Count, cx.has_room_for_one()) {
                    return false;
                }
            }
        }
    }

    /// Makes one attempt to evict for weight, and tells whether another is worth making.
    #[inline(never)]
    fn shed_weight<'g>(
        &self,
        cx: &Context<'g>,
        newcomer: Option<&Entry<'g>>,
        one_of_many: bool,
    ) -> bool {
        cx.call.help_resize();
        let newcomer = newcomer.filter(|new| is_worth_sparing(cx, new));
        let Some(victim) = self.victim(cx, newcomer, Need::Weight, one_of_many) else {
            let spared = newcomer.and_then(|new| cx.call.find(new.hash(), |entry| entry.is(new)));
            return !is_bare(cx, Need::Weight, spared.is_some());
        };
        cx.call.count(-1);
        cx.expelled(&victim, Cause::Evicted);
        true
    }
}
