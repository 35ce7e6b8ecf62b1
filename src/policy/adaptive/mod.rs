//! The adaptive policy at work on the table. [`history`] explains it.

mod history;
mod sample;

use std::{iter, mem};

use self::history::{History, Limit, Mark, badness};
use super::evictor::{Context, Evictor, Traits};
use super::room::{Victims, admit, in_a_crowd, is_worth_sparing};
use crate::engine::{Entry, Swap};
use crate::sync::{AtomicU64, Relaxed};
use crate::weight::Need;

/// An entry that takes more than this part of the budget is heavy.
const HEAVY: u64 = 50;

pub(super) struct Adaptive {
    /// Made when the first entry goes on probation.
    history: Swap<History>,
    /// Whether it would rather keep many light entries than one heavy one.
    heeds_size: bool,
}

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
        Self::boxed(self.heeds_size)
    }

    /// A new key goes on probation only if it needs a victim, or is so heavy that no sample would find it
    /// in time.
    fn mark_new(&self, cx: &Context<'_>, hash: u64, notes: &[AtomicU64]) -> u8 {
        let room = !(cx.weights.exceed() || cx.is_full());
        if let Some(history) = self.history.get(cx.call).filter(|_| !room) {
            history.prefetch(hash, |hash| cx.call.prefetch(hash));
        }
        let heavy = cx.weights.in_notes(|| notes) > cx.weights.max() / HEAVY;
        Mark::new((room && !heavy).into(), period(cx)).0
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
        self.choose(cx, None, (Need::Count, true), self.crowded(cx))
    }

    fn shrink(&self, cx: &Context<'_>) -> bool {
        self.shed_any(cx)
    }

    /// Shrinks a history that is far too large for the entries that are left.
    fn catch_up(&self, cx: &Context<'_>, trim: bool) {
        if trim
            && self.history.get(cx.call).is_some_and(|history| history.size() / 4 > cx.call.len())
        {
            self.history(cx);
        }
    }
}

impl Victims for Adaptive {
    fn victim<'g>(
        &self,
        cx: &Context<'g>,
        newcomer: Option<&Entry<'g>>,
        need: Need,
        one_of_many: bool,
    ) -> Option<Entry<'g>> {
        let start = one_of_many.then(|| self.crowded(cx)).flatten();
        let spared = newcomer.filter(|_| cx.has_room_for_one());
        self.evict(cx, self.choose(cx, spared, (need, true), start)?)
    }

    fn settle<'g>(&self, _: &Context<'g>, _: Option<&Entry<'g>>) {}
}

impl Adaptive {
    pub(super) fn boxed(heeds_size: bool) -> Box<dyn Evictor> {
        Box::new(Self { history: Swap::default(), heeds_size })
    }

    /// The history, made anew if the number of entries has moved far from its size.
    #[inline]
    fn history<'a>(&'a self, cx: &Context<'a>) -> &'a History {
        let history = self.history.get(cx.call);
        let fit = history.filter(|it| it.suits(cx.call.len(), cx.capacity()));
        fit.unwrap_or_else(|| self.renew_history(cx, history))
    }

    #[cold]
    fn renew_history<'a>(&'a self, cx: &Context<'a>, old: Option<&History>) -> &'a History {
        if self.history.replace(
            cx.call,
            old,
            Some(History::new(cx.call.len(), cx.weights.budget.is_some(), old)),
        ) && old.is_none()
        {
            cx.period.fetch_add(1, Relaxed);
        }
        self.history.get(cx.call).expect("a history is only ever replaced by another")
    }

    /// Pays for the new key of `new`, with room or with a victim.
    fn admit<'g>(&self, cx: &Context<'g>, new: &Entry<'g>) -> Option<Entry<'g>> {
        match self.history.get(cx.call) {
            Some(history) if ends_period(cx, history, new) => {
                cx.period.fetch_add(1, Relaxed);
            }
            None if cx.call.len() == cx.capacity() / 2 => cx.period.store(1, Relaxed),
            _ => {}
        }
        // Judged while the key is owed for, so that a panic in a sample's `Hash` still counts it.
        let (mut unjudged, mut proven, mut queued) = (mark(new).on_probation(), false, false);
        let victim = admit(cx, unjudged && cx.weights.exceed(), |need| {
            if need == Need::Weight {
                let beaten;
                (proven, beaten) = self.judge(cx, new, need);
                (unjudged, queued) = (false, self.enqueue(cx, new, proven));
                let spared = Some(new).filter(|new| is_worth_sparing(cx, new));
                return self
                    .evict(cx, beaten.or_else(|| self.choose(cx, spared, (need, true), None))?);
            }
            let mut chosen = None;
            if mem::take(&mut unjudged) {
                (proven, chosen) = self.judge(cx, new, Need::Count);
                let oldest = if proven {
                    None
                } else {
                    self.history(cx).rotate(new.hash(), cx.weights.of(new))
                };
                if let Some(oldest) = oldest {
                    (queued, chosen) = (true, self.leaver(cx, oldest, Some(new), Need::Count));
                }
            }
            let spared = Some(new).filter(|_| cx.has_room_for_one());
            self.evict(
                cx,
                chosen.or_else(|| self.choose(cx, spared, (Need::Count, !queued), None))?,
            )
        });
        if !queued && mark(new).on_probation() {
            self.enqueue(cx, new, proven || unjudged && self.judge(cx, new, Need::Weight).0);
        }
        victim
    }

    /// Puts `new` in the window and tells so, unless it is `proven` or finds no place there.
    fn enqueue<'g>(&self, cx: &Context<'g>, new: &Entry<'g>, proven: bool) -> bool {
        let queued = !proven && self.history(cx).push(new.hash(), cx.weights.of(new));
        if !queued {
            promote(cx, *new);
        }
        queued
    }

    /// Whether `new` may skip probation, and the main entry that it has beaten to do so.
    #[inline]
    fn judge<'g>(
        &self,
        cx: &Context<'g>,
        new: &Entry<'g>,
        need: Need,
    ) -> (bool, Option<Entry<'g>>) {
        let (history, period) = (self.history(cx), period(cx));
        let Some(age) = history.recall(new.hash(), period) else { return (false, None) };
        if history.is_window_long(limit(cx, need, false)) {
            return (true, None);
        }
        if self.heeds_size && need == Need::Weight {
            let own = sample::cost(badness(age, 1), cx.weights.of(new));
            let beaten = sample::costliest(cx, history, Some(new), None).filter(|it| own < it.1);
            return (beaten.is_some(), beaten.map(|it| it.0));
        }
        if !history.is_worth_a_sample(age) {
            return (false, None);
        }
        let worst = sample::worst(cx, history, (Some(new), need), None);
        let beaten = worst.filter(|worst| badness(age, 1) < mark(worst).badness(period));
        (beaten.is_some(), beaten)
    }

    /// The entry that leaves the window with `hash`, unless it has earned its stay, must stay, or costs
    /// too little to be worth evicting.
    #[inline]
    fn leaver<'g>(
        &self,
        cx: &Context<'g>,
        hash: u64,
        spared: Option<&Entry<'g>>,
        need: Need,
    ) -> Option<Entry<'g>> {
        let entry = on_probation(cx, hash, spared)?;
        let is_light = || {
            let (history, weight) = (self.history(cx), cx.weights.of(&entry));
            let learn =
                || sample::costliest(cx, history, spared, None).and(history.is_light(weight));
            history.is_light(weight).or_else(learn) == Some(true)
        };
        if cx.weights.spares(&entry, need) || self.heeds_size && need == Need::Weight && is_light()
        {
            promote(cx, entry);
            return None;
        }
        Some(entry)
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

    /// The next victim other than `spared`, if there is any such entry. `unqueued` tells that the
    /// window does not yet hold the key that needs the room. A sample begins at `start`, if that is given.
    fn choose<'g>(
        &self,
        cx: &Context<'g>,
        spared: Option<&Entry<'g>>,
        (need, unqueued): (Need, bool),
        start: Option<u64>,
    ) -> Option<Entry<'g>> {
        let history = self.history(cx);
        while let Some(hash) = history.pop(limit(cx, need, unqueued)) {
            if let Some(found) = self.leaver(cx, hash, spared, need) {
                return Some(found);
            }
            if let Some(spared) = spared.filter(|spared| spared.hash() == hash) {
                history.push(hash, cx.weights.of(spared));
                break;
            }
        }
        let sized = (self.heeds_size && need == Need::Weight)
            .then(|| sample::costliest(cx, history, spared, start));
        sized.flatten().map(|it| it.0).or_else(|| sample::worst(cx, history, (spared, need), start))
    }
}

fn limit(cx: &Context<'_>, need: Need, unqueued: bool) -> Limit {
    match need {
        Need::Count => Limit::Count { spare: unqueued.into() },
        Need::Weight => Limit::Weight(cx.weights.room()),
    }
}

/// Counts the insert of `new`. A period lasts until newcomers add up to half of a limit.
#[inline]
fn ends_period(cx: &Context<'_>, history: &History, new: &Entry<'_>) -> bool {
    const WHOLE: u64 = 1 << 40;
    if cx.weights.max() == u64::MAX {
        return history.ends_period(1, (history.size().max(cx.call.len()) / 2).max(1) as u64);
    }
    let share = cx.weights.of(new) as f64 / cx.weights.room().max(1) as f64;
    let share = share.max(1.0 / cx.capacity().max(1) as f64);
    history.ends_period((share * WHOLE as f64) as u64, WHOLE / 2)
}

fn promote(cx: &Context<'_>, mut entry: Entry<'_>) {
    let main = Mark::new(1, period(cx));
    entry.remark(|mark| Mark(mark).on_probation().then_some(main.0));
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
