//! The adaptive policy at work on the table. [`history`] explains it.

mod history;

use std::{iter, mem};

use self::history::{History, Mark, badness};
use super::evictor::{Context, Evictor, Traits};
use super::room::{Victims, admit, in_a_crowd};
use crate::engine::{Entry, Swap};
use crate::sync::{AtomicU64, Relaxed};

/// A sample ends once it has seen this many entries and one is in the main set.
const SAMPLE: usize = 10;

/// Its history is made at the first eviction.
#[derive(Default)]
pub(super) struct Adaptive(Swap<History>);

fn mark(entry: &Entry<'_>) -> Mark {
    Mark(entry.glimpse().mark())
}

fn period(cx: &Context<'_>) -> u8 {
    cx.period() as u8
}

impl Evictor for Adaptive {
    fn traits(&self) -> Traits {
        Traits { recency: Mark::PERIOD, has_note: false, hears_all: false }
    }

    fn renewed(&self) -> Box<dyn Evictor> {
        Self::boxed()
    }

    /// A new key goes on probation only if it needs a victim.
    fn mark_new(&self, cx: &Context<'_>, hash: u64, _: &[AtomicU64]) -> u8 {
        let room = !(cx.weights.exceed() || cx.is_full());
        if let Some(history) = self.0.get(cx.call).filter(|_| !room) {
            history.prefetch(hash, |hash| cx.call.prefetch(hash));
        }
        Mark::new(room.into(), period(cx)).0
    }

    fn mark_used(&self, period: u8, mark: u8) -> u8 {
        Mark(mark).used(period).0
    }

    fn on_insert<'g>(&self, cx: &Context<'g>, new: &Entry<'g>) {
        let victim = self.admit(cx, new);
        self.end_insert(cx, new, victim.as_ref());
    }

    fn on_read<'g>(&self, cx: &Context<'g>, &(mut entry): &Entry<'g>) {
        entry.remark(|mark| Some(Mark(mark).used(period(cx)).0).filter(|&new| new != mark));
    }

    fn fit<'g>(&self, cx: &Context<'g>, new: &Entry<'g>) {
        self.fit_weight(cx, new);
    }

    fn pick<'g>(&self, cx: &Context<'g>) -> Option<Entry<'g>> {
        self.choose(cx, None, false, self.crowded(cx))
    }

    fn shrink(&self, cx: &Context<'_>) -> bool {
        self.shed_any(cx)
    }

    /// Shrinks a history that is far too large for the entries that are left.
    fn catch_up(&self, cx: &Context<'_>, trim: bool) {
        if trim && self.0.get(cx.call).is_some_and(|history| history.size() / 4 > cx.call.len()) {
            self.history(cx);
        }
    }
}

impl Victims for Adaptive {
    fn victim<'g>(
        &self,
        cx: &Context<'g>,
        newcomer: Option<&Entry<'g>>,
        one_of_many: bool,
    ) -> Option<Entry<'g>> {
        let start = one_of_many.then(|| self.crowded(cx)).flatten();
        let spared = newcomer.filter(|_| cx.capacity() > 0);
        self.evict(cx, self.choose(cx, spared, false, start)?)
    }

    fn settle<'g>(&self, _: &Context<'g>, _: Option<&Entry<'g>>) {}
}

impl Adaptive {
    pub(super) fn boxed() -> Box<dyn Evictor> {
        Box::new(Self::default())
    }

    /// The history, made anew if the number of entries has moved far from its size.
    #[inline]
    fn history<'a>(&'a self, cx: &Context<'a>) -> &'a History {
        let history = self.0.get(cx.call);
        let fit = history.filter(|it| it.suits(cx.call.len(), cx.capacity()));
        fit.unwrap_or_else(|| self.renew_history(cx, history))
    }

    #[cold]
    fn renew_history<'a>(&'a self, cx: &Context<'a>, old: Option<&History>) -> &'a History {
        if self.0.replace(cx.call, old, Some(History::new(cx.call.len(), old))) && old.is_none() {
            cx.period.fetch_add(1, Relaxed);
        }
        self.0.get(cx.call).expect("a history is only ever replaced by another")
    }

    /// Pays for the new key of `new`, with room or with a victim.
    fn admit<'g>(&self, cx: &Context<'g>, new: &Entry<'g>) -> Option<Entry<'g>> {
        match self.0.get(cx.call) {
            Some(history) if history.ends_period(cx.call.len()) => {
                cx.period.fetch_add(1, Relaxed);
            }
            None if cx.call.len() == cx.capacity() / 2 => cx.period.store(1, Relaxed),
            _ => {}
        }
        // Judged while the key is owed for, so that a panic in a sample's `Hash` still counts it.
        let (mut unjudged, mut proven, mut queued) = (mark(new).on_probation(), false, false);
        let mut victim = admit(cx, || {
            let mut chosen = None;
            if mem::take(&mut unjudged) {
                (proven, chosen) = self.judge(cx, new);
                let oldest = if proven { None } else { self.history(cx).rotate(new.hash()) };
                if let Some(oldest) = oldest {
                    (queued, chosen) = (true, on_probation(cx, oldest, Some(new)));
                }
            }
            let spared = Some(new).filter(|_| cx.capacity() > 0);
            self.evict(cx, chosen.or_else(|| self.choose(cx, spared, queued, None))?)
        });
        if queued || !mark(new).on_probation() {
            return victim;
        }
        if unjudged {
            // The count had room. The beaten entry goes if the weight has none.
            let beaten;
            (proven, beaten) = self.judge(cx, new);
            let beaten = beaten.filter(|_| cx.weights.exceed());
            victim = beaten.and_then(|it| self.evict(cx, it)).inspect(|_| cx.call.count(-1));
        }
        if proven || !self.history(cx).push(new.hash()) {
            let (mut new, main) = (*new, Mark::new(1, period(cx)));
            new.remark(|mark| Mark(mark).on_probation().then_some(main.0));
        }
        victim
    }

    /// Whether `new` may skip probation, and the main entry that it has beaten to do so.
    #[inline]
    fn judge<'g>(&self, cx: &Context<'g>, new: &Entry<'g>) -> (bool, Option<Entry<'g>>) {
        let (history, period) = (self.history(cx), period(cx));
        let Some(age) = history.recall(new.hash(), period) else { return (false, None) };
        if history.is_window_long() {
            return (true, None);
        }
        if !history.is_worth_a_sample(age) {
            return (false, None);
        }
        let worst = sample(cx, history, Some(new), None);
        let beaten = worst.filter(|worst| badness(age, 1) < mark(worst).badness(period));
        (beaten.is_some(), beaten)
    }

    /// Unlinks `victim` unless it is gone or has just been used.
    #[inline]
    fn evict<'g>(&self, cx: &Context<'g>, mut victim: Entry<'g>) -> Option<Entry<'g>> {
        // `Hash` may panic, so it runs before the entry is out.
        let (hash, judged) = (victim.hash(), mark(&victim));
        if !victim.unlink(|mark| mark == judged.0) {
            return None;
        }
        cx.weights.subtract(&victim);
        self.history(cx).remember(hash, judged, period(cx));
        Some(victim)
    }

    /// Where to sample for a victim that may be one of many.
    fn crowded(&self, cx: &Context<'_>) -> Option<u64> {
        let history = self.history(cx);
        Some(in_a_crowd(cx.call, iter::repeat_with(|| history.next_sample()), None)?.1)
    }

    /// The next victim other than `spared`, if there is any such entry. `queued` tells that the
    /// window already holds the key that needs the room. A sample begins at `start`, if that is given.
    fn choose<'g>(
        &self,
        cx: &Context<'g>,
        spared: Option<&Entry<'g>>,
        queued: bool,
        start: Option<u64>,
    ) -> Option<Entry<'g>> {
        let history = self.history(cx);
        while let Some(hash) = history.pop(queued.into()) {
            if let Some(found) = on_probation(cx, hash, spared) {
                return Some(found);
            }
            if spared.is_some_and(|spared| spared.hash() == hash) {
                history.push(hash);
                break;
            }
        }
        sample(cx, history, spared, start)
    }
}

/// The entry that a hash from the window stands for, if it is still on probation.
#[inline]
fn on_probation<'g>(cx: &Context<'g>, hash: u64, spared: Option<&Entry<'g>>) -> Option<Entry<'g>> {
    let is_candidate =
        |it: &Entry<'g>| mark(it).on_probation() && !spared.is_some_and(|s| s.is(it));
    // A key is cold and may be long, so it is hashed only if another has the same tag.
    let mut only = None;
    match cx.call.find(hash, |&entry| only.replace(entry).is_some()) {
        None => only.filter(is_candidate),
        Some(_) => cx.call.find(hash, |entry| is_candidate(entry) && entry.rehash() == hash),
    }
}

/// The worst of a few neighbouring entries. It reads slots alone, and writes none.
fn sample<'g>(
    cx: &Context<'g>,
    history: &History,
    spared: Option<&Entry<'g>>,
    start: Option<u64>,
) -> Option<Entry<'g>> {
    let (start, period) = (start.unwrap_or_else(|| history.next_sample()), period(cx));
    let (mut worst, mut most, mut seen) = (None, 0, 0);
    let (mut from, mut wrapped) = (start, false);
    // A line holds about three entries.
    let line = (u64::MAX / history.size().max(4) as u64) * 3;
    (1..5).for_each(|ahead| cx.call.prefetch(start.wrapping_add(line.wrapping_mul(ahead))));
    loop {
        let next = cx.call.scan(from, if seen == 0 { 5 } else { 2 }, |entry| {
            seen += 1;
            let badness = mark(&entry).badness(period);
            if (badness > most || worst.is_none()) && !spared.is_some_and(|s| s.is(&entry)) {
                (worst, most) = (Some(entry), badness);
            }
        });
        let enough = if most > 0 { SAMPLE } else { 8 * SAMPLE };
        if seen >= enough || wrapped && next.is_none_or(|next| next >= start) {
            history.sampled(most);
            return worst;
        }
        (from, wrapped) = (next.unwrap_or(0), wrapped || next.is_none());
    }
}
