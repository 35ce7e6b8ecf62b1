//! Keeping a cache within its limits, and all that depends on its policy.

mod adaptive;
mod ordered;
mod service;

use std::hash::{BuildHasher, Hash};

pub(super) use self::ordered::{Desk, Ordered};
pub(super) use self::service::Service;
use super::core::{Contents, Core, Entry, Fresh, View};
use super::events::Cause;
use crate::policy::adaptive::Mark;
use crate::policy::pending::Kind;
use crate::store::{Store, Usage};
use crate::sync::Relaxed;

/// The mechanism that serves a cache's policy.
pub(super) enum Rule {
    Generational,
    Adaptive,
    Ordered(Box<Ordered>),
}

impl Rule {
    pub(super) fn service(&self) -> Option<&Service> {
        match self {
            Rule::Ordered(ordered) => ordered.service.as_ref(),
            _ => None,
        }
    }
}

impl Contents {
    #[inline]
    pub(super) fn period(&self) -> u8 {
        self.period.load(Relaxed) as u8
    }

    /// The mark of an entry that is used now in an ordered cache. It serves `is_recent` alone.
    #[inline]
    fn stamp(&self) -> u8 {
        self.period() & 63
    }
}

/// A write that needs more victims than this for its weight is shrinking the cache.
const FEW: usize = 8;

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    /// Whether the policy would rather keep `entry`.
    #[inline]
    pub(crate) fn is_recent(&self, entry: Entry<'_, K, V, S>) -> bool {
        match self.rule {
            Rule::Generational => entry.mark() == entry.view().recent(),
            Rule::Adaptive => Mark(entry.mark()).age(entry.view().state().period()) == 0,
            Rule::Ordered(_) => entry.view().state().stamp().wrapping_sub(entry.mark()) & 63 < 2,
        }
    }

    /// Tells the policy of a read that hit.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn used(&self, entry: Entry<'_, K, V, S>) {
        match &self.rule {
            Rule::Generational => entry.view().promote(entry),
            Rule::Adaptive => self.adaptive_use(entry),
            Rule::Ordered(ordered) => {
                let stamp = entry.view().state().stamp();
                if entry.mark() != stamp {
                    entry.apart(|mut entry| entry.remark(|_| Some(stamp)));
                }
                self.queue(ordered, Kind::Read, entry, entry.hash());
            }
        }
    }

    /// Readies `fresh` to be a new key, or to take the place of `old`.
    #[inline]
    pub(super) fn enrol(
        &self,
        view: View<'_, K, V, S>,
        fresh: &Fresh<'_, K, V, S>,
        old: Option<Entry<'_, K, V, S>>,
    ) {
        if let Rule::Ordered(ordered) = &self.rule {
            let inherited = old.map(|old| self.ticket(old.notes()).load(Relaxed));
            let ticket = inherited.unwrap_or_else(|| ordered.draw_ticket(view));
            self.ticket(fresh.notes()).store(ticket, Relaxed);
        }
    }

    #[inline]
    pub(super) fn mark_for_new(&self, view: View<'_, K, V, S>, hash: u64) -> u8 {
        match self.rule {
            Rule::Generational => view.recent(),
            Rule::Adaptive => self.adaptive_mark(view, hash),
            Rule::Ordered(_) => view.state().stamp(),
        }
    }

    /// The mark of an entry that takes the place of one marked `mark`.
    #[inline]
    pub(super) fn mark_for_heir(&self, view: View<'_, K, V, S>, mark: u8, usage: Usage) -> u8 {
        match self.rule {
            _ if usage == Usage::Untouched => mark,
            Rule::Adaptive => Mark(mark).used(view.state().period()).0,
            Rule::Generational => view.recent(),
            Rule::Ordered(_) => view.state().stamp(),
        }
    }

    /// Tells the policy that `new` has taken the place of `old`.
    #[inline]
    pub(super) fn succeeded<'g>(
        &self,
        old: Entry<'g, K, V, S>,
        new: Entry<'g, K, V, S>,
        usage: Usage,
    ) {
        match &self.rule {
            Rule::Generational if old.mark() != new.mark() => {
                new.view().stale_gone(new.hash(), new);
            }
            Rule::Ordered(ordered) if usage == Usage::Used => {
                self.queue(ordered, Kind::Overwritten, new, new.hash());
            }
            Rule::Ordered(ordered) if self.scale.is_some() => {
                self.queue(ordered, Kind::Stored, new, new.hash());
            }
            _ => {}
        }
    }

    /// [`remove`](Self::remove) for an ordered cache.
    #[inline(never)]
    pub(super) fn remove_ordered(
        &self,
        ordered: &Ordered,
        mut entry: Entry<'_, K, V, S>,
        cause: Cause,
    ) -> bool {
        // `Hash` may panic, so it runs before the entry is out.
        let hash = entry.hash();
        let removed = entry.remove();
        if removed {
            self.unweigh(entry);
            // Queued first, so that a listener that inserts finds the room.
            self.queue(ordered, Kind::Gone, entry, hash);
            self.departed(entry, cause);
            self.prompt(ordered, entry.view());
        }
        removed
    }

    /// One attempt to unlink a victim, sparing `newcomer` if it can. The count stays.
    #[inline]
    fn victim<'g>(
        &self,
        view: View<'g, K, V, S>,
        newcomer: Option<Entry<'g, K, V, S>>,
        one_of_many: bool,
    ) -> Option<Entry<'g, K, V, S>> {
        let (victim, _) = match self.rule {
            Rule::Adaptive => return self.adaptive_victim(view, newcomer),
            _ if one_of_many => view.thin_stale(newcomer),
            _ => view.evict_stale(newcomer),
        }?;
        self.unweigh(victim);
        Some(victim)
    }

    /// Pays for the new key of `new`, with room or with a victim.
    #[inline]
    pub(super) fn admit<'g>(&self, new: Entry<'g, K, V, S>) -> Option<Entry<'g, K, V, S>> {
        let view = new.view();
        match self.rule {
            Rule::Generational => {}
            Rule::Adaptive => return self.adaptive_admit(new),
            // The consumer evicts for it later.
            Rule::Ordered(_) => {
                view.count(1);
                return None;
            }
        }
        let mut near = 0;
        let victim = view.admit(|| {
            let victim;
            (victim, near) = view.evict_stale(Some(new))?;
            self.unweigh(victim);
            Some(victim)
        });
        match victim {
            // With room for one, finding the victim took this insert's flip.
            Some(_) if self.engine.capacity() > 1 => view.stale_gone(near, new),
            None if view.is_full() => view.settle(Some(new)),
            _ => {}
        }
        victim
    }

    /// Ends the insert of `new`: reports it and its victim, and evicts more if a limit is still
    /// exceeded.
    #[inline]
    pub(super) fn fit<'g>(&self, new: Entry<'g, K, V, S>, victim: Option<Entry<'g, K, V, S>>) {
        if let Rule::Ordered(ordered) = &self.rule {
            // Queued first, so that a listener finds the key in the order.
            self.queue(ordered, Kind::Stored, new, new.hash());
            self.arrived(new);
            return self.prompt(ordered, new.view());
        }
        self.arrived(new);
        if let Some(victim) = victim {
            self.expelled(victim, Cause::Evicted);
        }
        let view = new.view();
        if view.count_now() > self.engine.capacity() {
            while self.shed(view, Some(new)) {}
            self.settle(view, Some(new));
        }
        self.fit_weight(view, Some(new));
    }

    fn settle<'g>(&self, view: View<'g, K, V, S>, cause: Option<Entry<'g, K, V, S>>) {
        if matches!(self.rule, Rule::Generational) {
            view.settle(cause);
        }
    }

    /// Evicts one entry if there are too many, and tells whether it did.
    #[cold]
    fn shed<'g>(&self, view: View<'g, K, V, S>, newcomer: Option<Entry<'g, K, V, S>>) -> bool {
        let victim = view.shed(|| self.victim(view, newcomer, true));
        victim.inspect(|&victim| self.expelled(victim, Cause::Evicted)).is_some()
    }

    /// Ends any write that may have added weight.
    #[inline]
    pub(super) fn fit_weight<'g>(
        &self,
        view: View<'g, K, V, S>,
        newcomer: Option<Entry<'g, K, V, S>>,
    ) {
        if let Rule::Ordered(ordered) = &self.rule {
            return self.prompt(ordered, view);
        }
        let mut attempts = 0;
        while self.scale.is_some() && self.shed_weight(view, newcomer, attempts >= FEW) {
            attempts += 1;
        }
    }

    /// Makes one attempt to evict if the entries weigh too much, and tells whether to call again.
    fn shed_weight<'g>(
        &self,
        view: View<'g, K, V, S>,
        newcomer: Option<Entry<'g, K, V, S>>,
        one_of_many: bool,
    ) -> bool {
        let Some(scale) = &self.scale else { return false };
        if !view.state().weight.exceeds(scale.max()) {
            return false;
        }
        view.help_resize();
        // The budget may have shrunk since the newcomer was let in.
        let newcomer = newcomer.filter(|new| scale.fits(new.notes()));
        let Some(victim) = self.victim(view, newcomer, one_of_many) else {
            let spared = newcomer.and_then(|new| view.find(new.hash(), |entry| entry.is(&new)));
            return !view.is_bare(usize::from(spared.is_some()));
        };
        view.count(-1);
        self.expelled(victim, Cause::Evicted);
        true
    }

    /// Evicts what no longer fits after a limit has changed.
    pub(super) fn refit(&self) {
        if let Rule::Ordered(ordered) = &self.rule {
            self.drain(ordered);
        } else {
            // A call for each victim, so that their memory is freed along the way.
            while self.shed(self.engine.enter().view(), None) {}
            while self.shed_weight(self.engine.enter().view(), None, true) {}
        }
        let call = self.engine.enter();
        call.view().finish_resize();
        self.trim_history(call.view());
        if call.view().count_now() > 0 {
            self.settle(call.view(), None);
        }
        drop(call);
        self.engine.reclaim(false);
    }

    /// Applies the accesses that an ordered policy has yet to hear of.
    pub(super) fn apply_pending(&self) {
        if let Rule::Ordered(ordered) = &self.rule {
            self.drain(ordered);
        }
    }

    /// Gives back memory that the policy no longer needs.
    pub(super) fn trim_policy(&self) {
        self.apply_pending();
        self.trim_history(self.engine.enter().view());
    }

    /// Evicts the policy's next victim, and returns what `copy` made of it beforehand.
    pub(super) fn evict_next<R>(&self, copy: impl Fn(&K, &V) -> R) -> Option<R> {
        loop {
            let call = self.engine.enter();
            let entry = match &self.rule {
                Rule::Generational => call.view().first_stale(),
                Rule::Adaptive => self.adaptive_pick(call.view(), None, false),
                Rule::Ordered(ordered) => self.ordered_pick(ordered, call.view()),
            }?;
            if let Some(value) = self.is_live(entry).then(|| entry.hold()).flatten() {
                let copied = copy(entry.key(), &value);
                if self.remove(entry, Cause::Evicted) {
                    return Some(copied);
                }
            }
        }
    }
}
