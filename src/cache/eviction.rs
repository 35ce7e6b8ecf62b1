//! Keeping a cache within its limits, and all that depends on its policy.

use std::hash::{BuildHasher, Hash};

use super::core::{Core, Entry, View};
use super::events::Cause;
use crate::store::{Store, Usage};

/// An evicted entry, and a hash near its own.
type Victim<'g, K, V, S> = (Entry<'g, K, V, S>, u64);

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    /// Whether the policy would rather keep `entry`.
    #[inline]
    pub(crate) fn is_recent(&self, entry: Entry<'_, K, V, S>) -> bool {
        entry.mark() == entry.view().recent()
    }

    /// Tells the policy of a read that hit.
    #[inline]
    pub(super) fn used(&self, entry: Entry<'_, K, V, S>) {
        entry.view().promote(entry);
    }

    #[inline]
    pub(super) fn mark_for_new(&self, view: View<'_, K, V, S>) -> u8 {
        view.recent()
    }

    /// The mark of an entry that takes the place of one marked `mark`.
    #[inline]
    pub(super) fn mark_for_heir(&self, view: View<'_, K, V, S>, mark: u8, usage: Usage) -> u8 {
        if usage == Usage::Used { view.recent() } else { mark }
    }

    /// Tells the policy that `new` has taken the place of `old`.
    #[inline]
    pub(super) fn succeeded<'g>(&self, old: Entry<'g, K, V, S>, new: Entry<'g, K, V, S>) {
        if old.mark() != new.mark() {
            new.view().stale_gone(new.hash(), new);
        }
    }

    /// One attempt to unlink a victim, sparing `newcomer` if it can. The count stays.
    #[inline]
    fn victim<'g>(
        &self,
        view: View<'g, K, V, S>,
        newcomer: Option<Entry<'g, K, V, S>>,
    ) -> Option<Victim<'g, K, V, S>> {
        view.evict_stale(newcomer).inspect(|&(victim, _)| self.unweigh(victim))
    }

    /// Pays for the new key of `new`, with room or with a victim.
    #[inline]
    pub(super) fn admit<'g>(&self, new: Entry<'g, K, V, S>) -> Option<Entry<'g, K, V, S>> {
        let view = new.view();
        let mut near = 0;
        let victim = view.admit(|| {
            let victim;
            (victim, near) = self.victim(view, Some(new))?;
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

    /// Ends the insert of `new`: reports its victim, and evicts more if a limit is still exceeded.
    #[inline]
    pub(super) fn fit<'g>(&self, new: Entry<'g, K, V, S>, victim: Option<Entry<'g, K, V, S>>) {
        if let Some(victim) = victim {
            self.departed(victim, Cause::Evicted);
        }
        let view = new.view();
        if view.count_now() > self.engine.capacity() {
            while self.shed(view, Some(new)) {}
            view.settle(Some(new));
        }
        self.fit_weight(view, Some(new));
    }

    /// Evicts one entry if there are too many, and tells whether it did.
    #[cold]
    fn shed<'g>(&self, view: View<'g, K, V, S>, newcomer: Option<Entry<'g, K, V, S>>) -> bool {
        let victim = view.shed(|| Some(self.victim(view, newcomer)?.0));
        victim.inspect(|&victim| self.departed(victim, Cause::Evicted)).is_some()
    }

    #[inline]
    pub(super) fn fit_weight<'g>(
        &self,
        view: View<'g, K, V, S>,
        newcomer: Option<Entry<'g, K, V, S>>,
    ) {
        while self.scale.is_some() && self.shed_weight(view, newcomer) {}
    }

    /// Makes one attempt to evict if the entries weigh too much, and tells whether to call again.
    fn shed_weight<'g>(
        &self,
        view: View<'g, K, V, S>,
        newcomer: Option<Entry<'g, K, V, S>>,
    ) -> bool {
        let Some(scale) = &self.scale else { return false };
        if !view.state().weight.exceeds(scale.max()) {
            return false;
        }
        // The budget may have shrunk since the newcomer was let in.
        let newcomer = newcomer.filter(|new| scale.fits(new.notes()));
        let Some((victim, _)) = self.victim(view, newcomer) else {
            let spared = newcomer.and_then(|new| view.find(new.hash(), |entry| entry.is(&new)));
            return !view.is_bare(usize::from(spared.is_some()));
        };
        view.count(-1);
        self.departed(victim, Cause::Evicted);
        true
    }

    /// Evicts what no longer fits after a limit has changed.
    pub(super) fn refit(&self) {
        // A pin for each victim, so that their memory is freed along the way.
        while self.shed(self.engine.pin().view(), None) {}
        while self.shed_weight(self.engine.pin().view(), None) {}
        let pin = self.engine.pin();
        if pin.view().count_now() > 0 {
            pin.view().settle(None);
        }
    }

    /// Evicts the policy's next victim, and returns what `copy` made of it beforehand.
    pub(super) fn evict_next<R>(&self, copy: impl Fn(&K, &V) -> R) -> Option<R> {
        loop {
            let pin = self.engine.pin();
            let entry = pin.view().first_stale()?;
            if self.is_live(entry) {
                let copied = copy(entry.key(), entry.value());
                if self.remove(entry, Cause::Evicted) {
                    return Some(copied);
                }
            }
        }
    }
}
