//! The steps that every write to a cache goes through. Each feature hooks in here, once.

use std::hash::{BuildHasher, Hash};

use super::clock::Clock;
use super::events::{Cause, Event, Listener};
use super::eviction::{Desk, Rule};
use super::expiry::{Expiry, Lifetime};
use super::flight::Flights;
use super::janitor::Posts;
use super::stats::{Count, Tally};
use super::timers::Timers;
use super::weight::{Reservation, Scale, Total};
use crate::engine::{self, Engine, Lazy, Linked, Swap};
use crate::policy::adaptive::History;
use crate::store::{Store, Taken, Usage};
use crate::sync::AtomicU64;

pub(crate) type View<'g, K, V, S> = engine::View<'g, K, V, S, Contents>;
pub(crate) type Entry<'g, K, V, S> = engine::Entry<'g, K, V, S, Contents>;
pub(crate) type Fresh<'g, K, V, S> = engine::Fresh<'g, K, V, S, Contents>;

/// An entry's notes are its weight, if the cache has a weigher, its ticket, if the policy is ordered,
/// and last its [`Lifetime`], if it has one. Those with a lifetime are the engine's wide entries.
pub(crate) struct Core<K, V, S> {
    pub(crate) engine: Engine<K, V, S, Contents>,
    pub(super) rule: Rule,
    /// Whether every read has more to do than to find a recent entry.
    pub(super) watched: bool,
    /// Whether no setting hooks into writes, so that inserts may take the short way.
    pub(super) plain: bool,
    pub(crate) expiry: Expiry,
    /// `None` is the system's.
    pub(super) clock: Option<Box<dyn Clock>>,
    pub(crate) scale: Option<Scale<K, V>>,
    pub(super) listener: Option<Listener<K, V>>,
    pub(super) tally: Option<Box<Tally>>,
    pub(super) flights: Lazy<Flights<K, V>>,
    pub(super) posts: Posts,
}

/// What belongs to the entries, and so goes with them in a `clear`.
#[derive(Default)]
pub(crate) struct Contents {
    pub(super) weight: Total,
    pub(super) timers: Timers,
    /// The clock of every policy but the generational one. It steps on as new keys arrive.
    pub(super) period: AtomicU64,
    /// Made at the adaptive policy's first eviction.
    pub(super) history: Swap<History>,
    pub(super) desk: Lazy<Desk>,
    /// Tells loads, which hold no pin, whether these are still the contents that they started on.
    pub(super) identity: Lazy<std::sync::Arc<()>>,
}

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    #[inline]
    pub(super) fn count(&self, count: Count) {
        if let Some(tally) = &self.tally {
            tally.add(count);
        }
    }

    #[inline]
    fn tell(&self, event: Event<'_, K, V>) {
        if let Some(listener) = &self.listener {
            listener.tell(event);
        }
    }

    /// Makes an entry with this lifetime.
    #[inline]
    pub(crate) fn prepare_with<'g>(
        &self,
        view: View<'g, K, V, S>,
        (key, value): (K, V),
        lifetime: Option<Lifetime>,
    ) -> Fresh<'g, K, V, S> {
        let mut fresh = view.call().prepare(key, value, lifetime.is_some());
        if self.listener.is_some() {
            // By the time that it is reported, another thread may have removed it.
            fresh.hold();
        }
        if let Some(scale) = &self.scale {
            scale.weigh(fresh.pair(), fresh.notes());
        }
        if let Some(lifetime) = lifetime {
            lifetime.write(fresh.notes());
        }
        fresh
    }

    /// Whether the cache could not hold `fresh` even if it were empty.
    #[inline]
    fn refuses(&self, fresh: &Fresh<'_, K, V, S>) -> bool {
        self.engine.capacity() == 0
            || self.scale.as_ref().is_some_and(|scale| !scale.fits(fresh.notes()))
    }

    #[cold]
    fn refuse(&self, fresh: Fresh<'_, K, V, S>) {
        let (key, value) = fresh.pair();
        self.tell(Event::Removed { key, value, cause: Cause::Refused });
    }

    /// Adds a new key, unless `wanted` says no at the last moment. `decided` is called once the entry
    /// is in or turned away, before a listener hears of it.
    #[inline]
    pub(super) fn add_if<'g>(
        &self,
        view: View<'g, K, V, S>,
        hash: u64,
        fresh: Fresh<'g, K, V, S>,
        wanted: impl Fn() -> bool,
        decided: impl FnOnce(),
    ) -> Result<(), Taken<'g, Self>> {
        let refused = self.refuses(&fresh);
        let weight = self.weight_in(|| fresh.notes());
        self.enrol(view, &fresh, None);
        let mut reservation = None;
        let mark = || {
            if refused || !wanted() {
                return None;
            }
            if weight > 0 && reservation.is_none() {
                reservation = Some(Reservation::new(&view.state().weight, weight));
            }
            Some(self.mark_for_new(view, hash))
        };
        match view.link(hash, fresh, mark) {
            Linked::Taken(old, fresh) => return Err((Some(old), fresh)),
            Linked::Cleared(fresh) => return Err((None, fresh)),
            Linked::Withdrawn(fresh) => {
                decided();
                if refused {
                    self.refuse(fresh);
                }
            }
            Linked::New(new) => {
                Reservation::keep(reservation);
                self.schedule(new);
                let victim = self.admit(new);
                decided();
                self.fit(new, victim);
            }
        }
        Ok(())
    }

    #[inline]
    pub(super) fn arrived(&self, new: Entry<'_, K, V, S>) {
        self.count(Count::Insert);
        if let Some(listener) = &self.listener {
            listener.tell(Event::Inserted { key: new.key(), value: new.value() });
        }
    }

    /// Takes an unlinked entry's weight off the total. This comes before anything that may panic.
    #[inline]
    pub(super) fn unweigh(&self, entry: Entry<'_, K, V, S>) {
        let weight = self.weight_in(|| entry.notes());
        if weight > 0 {
            entry.view().state().weight.subtract(weight);
        }
    }

    /// Whether anything takes note of departures.
    #[inline]
    pub(super) fn is_heard(&self) -> bool {
        self.tally.is_some() || self.listener.is_some()
    }

    /// Reports an entry that the caller has taken out.
    #[inline]
    pub(super) fn departed(&self, entry: Entry<'_, K, V, S>, cause: Cause) {
        if self.is_heard() {
            self.report(entry, cause);
        }
    }

    /// Reports an entry that the policy has taken out unseen, and so perhaps after its time.
    #[inline]
    pub(super) fn expelled(&self, entry: Entry<'_, K, V, S>, cause: Cause) {
        let checked = cause == Cause::Evicted && self.is_heard() && entry.is_wide();
        let expired = checked && self.has_expired(entry, Usage::Untouched);
        self.departed(entry, if expired { Cause::Expired } else { cause });
    }

    fn report(&self, entry: Entry<'_, K, V, S>, cause: Cause) {
        match cause {
            Cause::Evicted => self.count(Count::Eviction),
            Cause::Expired => self.count(Count::Expiration),
            _ => {}
        }
        self.tell(Event::Removed { key: entry.key(), value: entry.value(), cause });
    }

    /// Removes `entry`, if it is still there.
    #[inline]
    pub(super) fn remove(&self, mut entry: Entry<'_, K, V, S>, cause: Cause) -> bool {
        if let Rule::Ordered(ordered) = &self.rule {
            return self.remove_ordered(ordered, entry, cause);
        }
        let removed = entry.remove();
        if removed {
            self.unweigh(entry);
            self.departed(entry, cause);
        }
        removed
    }

    /// Puts `fresh` in the place of `old` and keeps the books, but reports nothing.
    #[inline]
    pub(super) fn exchange<'g>(
        &self,
        old: &mut Entry<'g, K, V, S>,
        fresh: Fresh<'g, K, V, S>,
        usage: Usage,
    ) -> Result<Entry<'g, K, V, S>, Fresh<'g, K, V, S>> {
        let view = old.view();
        let (before, after) = (self.weight_in(|| old.notes()), self.weight_in(|| fresh.notes()));
        let gain = (after > before).then(|| Reservation::new(&view.state().weight, after - before));
        self.enrol(view, &fresh, Some(*old));
        let new = old.replace(fresh, |mark| self.mark_for_heir(view, mark, usage))?;
        Reservation::keep(gain);
        if after < before {
            view.state().weight.subtract(before - after);
        }
        self.schedule(new);
        self.succeeded(*old, new, usage);
        Ok(new)
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Store for Core<K, V, S> {
    type Key = K;
    type Value = V;
    type Hasher = S;
    type State = Contents;

    #[inline]
    fn engine(&self) -> &Engine<K, V, S, Contents> {
        &self.engine
    }

    #[inline]
    fn live<'g>(&self, entry: Entry<'g, K, V, S>, usage: Usage) -> Option<Entry<'g, K, V, S>> {
        if entry.is_wide() { self.unexpired(entry, usage) } else { Some(entry) }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn has_routine(&self) -> bool {
        !self.watched
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn is_routine(&self, found: Option<Entry<'_, K, V, S>>) -> bool {
        found.is_none_or(|entry| !entry.is_wide() && self.is_recent(entry))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn on_read(&self, found: Option<Entry<'_, K, V, S>>) {
        let Some(entry) = found else { return self.count(Count::Miss) };
        self.count(if self.is_recent(entry) { Count::RecentHit } else { Count::StaleHit });
        self.used(entry);
    }

    #[inline]
    fn on_write(&self, view: View<'_, K, V, S>, hash: Option<u64>, matches: impl Fn(&K) -> bool) {
        if let Some(flights) = self.flights.get() {
            flights.cancel(hash, matches, |hash| view.interrupt(hash));
        }
    }

    #[inline]
    fn prepare<'g>(
        &self,
        view: View<'g, K, V, S>,
        pair: (K, V),
        inherit: Option<(Entry<'g, K, V, S>, Usage)>,
    ) -> Fresh<'g, K, V, S> {
        let lifetime = match inherit {
            Some((old, usage)) => self.inherited(old, usage),
            None => self.lifetime_from_now(self.expiry),
        };
        self.prepare_with(view, pair, lifetime)
    }

    #[inline]
    fn add<'g>(
        &self,
        view: View<'g, K, V, S>,
        hash: u64,
        fresh: Fresh<'g, K, V, S>,
    ) -> Result<(), Taken<'g, Self>> {
        self.purge_in_passing(view, hash);
        self.add_if(view, hash, fresh, || true, || {})
    }

    #[inline]
    fn swap<'g>(
        &self,
        mut old: Entry<'g, K, V, S>,
        fresh: Fresh<'g, K, V, S>,
        usage: Usage,
    ) -> Result<(), Fresh<'g, K, V, S>> {
        if self.refuses(&fresh) {
            // The old value is out of date, so it must not stay.
            if !self.remove(old, Cause::Replaced) {
                return Err(fresh);
            }
            self.refuse(fresh);
            return Ok(());
        }
        let new = self.exchange(&mut old, fresh, usage)?;
        self.departed(old, Cause::Replaced);
        self.arrived(new);
        self.fit_weight(new.view(), Some(new));
        Ok(())
    }

    #[inline]
    fn discard(&self, entry: Entry<'_, K, V, S>) -> bool {
        self.remove(entry, Cause::Explicit)
    }

    fn clear(&self) {
        self.engine.enter().clear();
        self.tell(Event::Cleared);
        self.engine.reclaim(false);
    }

    fn reclaim(&self) {
        self.trim_policy();
        self.resize_timers();
        self.engine.enter().view().finish_resize();
        self.engine.reclaim(true);
        if let Some(flights) = self.flights.get() {
            flights.reclaim();
        }
    }
}
