//! The adaptive policy at work on the table. [`crate::policy::adaptive`] explains it.

use std::hash::{BuildHasher, Hash};
use std::mem;

use crate::cache::core::{Core, Entry, View};
use crate::policy::adaptive::{History, Mark, badness};
use crate::sync::Relaxed;

/// A sample ends once it has seen this many entries and one is in the main set.
const SAMPLE: usize = 10;

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    /// A new key goes on probation only if it needs a victim. Its weight is counted already.
    pub(super) fn adaptive_mark(&self, view: View<'_, K, V, S>, hash: u64) -> u8 {
        let room = !(self.is_overweight(view) || view.is_full());
        if let Some(history) = view.state().history.get(view).filter(|_| !room) {
            history.prefetch(hash, |hash| view.prefetch(hash));
        }
        Mark::new(room.into(), view.state().period()).0
    }

    fn is_overweight(&self, view: View<'_, K, V, S>) -> bool {
        self.scale.as_ref().is_some_and(|scale| view.state().weight.exceeds(scale.max()))
    }

    pub(super) fn adaptive_use(&self, mut entry: Entry<'_, K, V, S>) {
        let contents = entry.view().state();
        entry.remark(|mark| Some(Mark(mark).used(contents.period()).0).filter(|&new| new != mark));
    }

    /// The history, made anew if the number of entries has moved far from its size.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn history<'g>(&self, view: View<'g, K, V, S>) -> &'g History {
        let history = view.state().history.get(view);
        let fit = history.filter(|it| it.suits(view.count_now(), self.engine.capacity()));
        fit.unwrap_or_else(|| Self::renew_history(view, history))
    }

    #[cold]
    fn renew_history<'g>(view: View<'g, K, V, S>, old: Option<&History>) -> &'g History {
        let (period, history) = (&view.state().period, &view.state().history);
        if history.replace(view, old, Some(History::new(view.count_now(), old))) && old.is_none() {
            period.fetch_add(1, Relaxed);
        }
        history.get(view).expect("a history is only ever replaced by another")
    }

    /// Shrinks a history that is far too large for the entries that are left.
    pub(super) fn trim_history(&self, view: View<'_, K, V, S>) {
        let history = view.state().history.get(view);
        if history.is_some_and(|history| history.size() / 4 > view.count_now()) {
            self.history(view);
        }
    }

    #[inline(never)]
    pub(super) fn adaptive_admit<'g>(&self, new: Entry<'g, K, V, S>) -> Option<Entry<'g, K, V, S>> {
        let view = new.view();
        let state = view.state();
        match state.history.get(view) {
            Some(history) if history.ends_period(view.count_now()) => {
                state.period.fetch_add(1, Relaxed);
            }
            None if view.count_now() == self.engine.capacity() / 2 => {
                state.period.store(1, Relaxed);
            }
            _ => {}
        }
        // Judged while the key is owed for, so that a panic in a sample's `Hash` still counts it.
        let (mut unjudged, mut proven, mut queued) =
            (Mark(new.mark()).on_probation(), false, false);
        let mut victim = view.admit(
            #[cfg_attr(not(debug_assertions), inline(always))]
            || {
                let mut chosen = None;
                if mem::take(&mut unjudged) {
                    (proven, chosen) = self.judge(new);
                    let oldest = if proven { None } else { self.history(view).rotate(new.hash()) };
                    if let Some(oldest) = oldest {
                        (queued, chosen) = (true, self.on_probation(view, oldest, Some(new)));
                    }
                }
                let spared = Some(new).filter(|_| self.engine.capacity() > 0);
                self.evict_chosen(chosen.or_else(|| self.adaptive_pick(view, spared, queued))?)
            },
        );
        if queued || !Mark(new.mark()).on_probation() {
            return victim;
        }
        if unjudged {
            (proven, victim) = new.apart(|new| self.judge_by_weight(new));
        }
        if proven || !self.history(view).push(new.hash()) {
            let (mut new, main) = (new, Mark::new(1, view.state().period()));
            new.remark(|mark| Mark(mark).on_probation().then_some(main.0));
        }
        victim
    }

    /// [`judge`](Self::judge) where the count had room. Evicts the beaten entry if the weight has none.
    fn judge_by_weight<'g>(&self, new: Entry<'g, K, V, S>) -> (bool, Option<Entry<'g, K, V, S>>) {
        let (view, (proven, beaten)) = (new.view(), self.judge(new));
        let beaten = beaten.filter(|_| self.is_overweight(view));
        let victim = beaten.and_then(|beaten| self.evict_chosen(beaten));
        (proven, victim.inspect(|_| view.count(-1)))
    }

    /// Whether `new` may skip probation, and the main entry that it has beaten to do so.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn judge<'g>(&self, new: Entry<'g, K, V, S>) -> (bool, Option<Entry<'g, K, V, S>>) {
        let view = new.view();
        let (history, period) = (self.history(view), view.state().period());
        let Some(age) = history.recall(new.hash(), period) else { return (false, None) };
        if history.is_window_long() {
            return (true, None);
        }
        if !history.is_worth_a_sample(age) {
            return (false, None);
        }
        let worst = self.sample(view, history, Some(new));
        let beaten = worst.filter(|worst| badness(age, 1) < Mark(worst.mark()).badness(period));
        (beaten.is_some(), beaten)
    }

    /// One attempt to unlink a victim, sparing `newcomer` if it can. The count stays.
    pub(super) fn adaptive_victim<'g>(
        &self,
        view: View<'g, K, V, S>,
        newcomer: Option<Entry<'g, K, V, S>>,
    ) -> Option<Entry<'g, K, V, S>> {
        let spared = newcomer.filter(|_| self.engine.capacity() > 0);
        self.evict_chosen(self.adaptive_pick(view, spared, false)?)
    }

    /// Unlinks `victim` unless it is gone or has just been used.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn evict_chosen<'g>(&self, mut victim: Entry<'g, K, V, S>) -> Option<Entry<'g, K, V, S>> {
        // `Hash` may panic, so it runs before the entry is out.
        let (view, hash, judged) = (victim.view(), victim.hash(), victim.mark());
        if !victim.unlink(|mark| mark == judged) {
            return None;
        }
        self.unweigh(victim);
        self.history(view).remember(hash, Mark(judged), view.state().period());
        Some(victim)
    }

    /// The entry that a hash from the window stands for, if it is still on probation.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn on_probation<'g>(
        &self,
        view: View<'g, K, V, S>,
        hash: u64,
        spared: Option<Entry<'g, K, V, S>>,
    ) -> Option<Entry<'g, K, V, S>> {
        view.find(hash, |entry| {
            Mark(entry.mark()).on_probation()
                && self.engine.hash(entry.key()) == hash
                && !spared.is_some_and(|spared| spared.is(entry))
        })
    }

    /// The next victim other than `spared`, if there is any such entry. `queued` tells that the
    /// window already holds the key that needs the room.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn adaptive_pick<'g>(
        &self,
        view: View<'g, K, V, S>,
        spared: Option<Entry<'g, K, V, S>>,
        queued: bool,
    ) -> Option<Entry<'g, K, V, S>> {
        let history = self.history(view);
        while let Some(hash) = history.pop(queued.into()) {
            if let Some(found) = self.on_probation(view, hash, spared) {
                return Some(found);
            }
            if spared.is_some_and(|spared| spared.hash() == hash) {
                history.push(hash);
                break;
            }
        }
        self.sample(view, history, spared)
    }

    /// The worst of a few neighbouring entries. It reads slots alone, and writes none.
    #[inline(never)]
    fn sample<'g>(
        &self,
        view: View<'g, K, V, S>,
        history: &History,
        spared: Option<Entry<'g, K, V, S>>,
    ) -> Option<Entry<'g, K, V, S>> {
        let (start, period) = (history.next_sample(), view.state().period());
        let (mut worst, mut most, mut seen) = (None, 0, 0);
        let (mut from, mut wrapped) = (start, false);
        // A line holds about three entries.
        let line = (u64::MAX / history.size().max(4) as u64) * 3;
        (1..5).for_each(|ahead| view.prefetch(start.wrapping_add(line.wrapping_mul(ahead))));
        loop {
            let next = view.scan(
                from,
                if seen == 0 { 5 } else { 2 },
                #[cfg_attr(not(debug_assertions), inline(always))]
                |entry| {
                    seen += 1;
                    let badness = Mark(entry.mark()).badness(period);
                    if (badness > most || worst.is_none()) && !spared.is_some_and(|s| s.is(&entry))
                    {
                        (worst, most) = (Some(entry), badness);
                    }
                },
            );
            let enough = if most > 0 { SAMPLE } else { 8 * SAMPLE };
            if seen >= enough || wrapped && next.is_none_or(|next| next >= start) {
                history.sampled(most);
                return worst;
            }
            (from, wrapped) = (next.unwrap_or(0), wrapped || next.is_none());
        }
    }
}
