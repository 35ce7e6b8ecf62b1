//! One call on a cache, with the types of its keys and values erased. Every write goes through
//! [`Operation::write`], and each feature hooks in there once.

use crate::engine::{Call, Entry, Fresh, Glimpse, Linked};
use crate::events::Cause;
use crate::expiry::{Expiry, Lifetime, Now, Time, Timers};
use crate::policy::{Context, Evictor, Report, Traits};
use crate::stats::{Count, Counters};
use crate::store::{Target, Usage};
use crate::sync::{AtomicU64, AtomicUsize, Relaxed};
use crate::weight::{Budget, Total, Weights};

/// The settings of a cache that do not depend on its types.
pub(crate) struct Features {
    pub(super) capacity: AtomicUsize,
    pub(super) policy: Traits,
    pub(super) budget: Option<Budget>,
    pub(crate) expiry: Expiry,
    pub(crate) time: Time,
    pub(super) counters: Option<Box<Counters>>,
}

impl Features {
    /// Whether most reads have no more to do than to find a recent entry.
    pub(super) fn has_routine(&self) -> bool {
        let timed = self.time.is_custom() && self.expiry != Expiry::NEVER;
        !(timed || self.policy.hears_all || self.counters.is_some())
    }

    /// Whether the policy would rather keep `entry`.
    #[inline]
    pub(super) fn is_recent(&self, contents: &Contents, entry: Glimpse<'_>) -> bool {
        (contents.period.load(Relaxed) as u8).wrapping_sub(entry.mark()) & self.policy.recency == 0
    }

    #[inline]
    pub(super) fn count(&self, count: Count) {
        self.counters.as_ref().inspect(|counters| counters.add(count));
    }
}

/// What belongs to the entries, and so goes with them in a `clear`.
pub(crate) struct Contents {
    pub(super) policy: Box<dyn Evictor>,
    period: AtomicU64,
    pub(super) timers: Timers,
    /// Tells loads, which are in no call, whether these are still the contents that they started on.
    pub(super) identity: crate::engine::Lazy<std::sync::Arc<()>>,
    /// Apart, since it is written all the time.
    pub(super) weight: crossbeam_utils::CachePadded<Total>,
}

impl Contents {
    pub(super) fn new(policy: Box<dyn Evictor>, period: u64) -> Self {
        let (timers, identity, weight) = Default::default();
        Self { policy, period: AtomicU64::new(period), timers, identity, weight }
    }

    pub(super) fn flips(&self) -> u64 {
        self.policy.flips(self.period.load(Relaxed))
    }

    /// Empty contents to follow these.
    pub(super) fn renewed(&self) -> Self {
        Self::new(self.policy.renewed(), self.flips())
    }
}

/// An event, before its key and value are looked up.
pub(super) enum Notification<'a, 'g> {
    Inserted(&'a Entry<'g>),
    Removed(&'a Entry<'g>, Cause),
    Refused(&'a Fresh<'g>),
}

pub(super) trait Notify {
    fn notify(&self, notification: Notification<'_, '_>);
}

/// On whose behalf an entry is written.
#[derive(Clone, Copy)]
pub(super) enum Writer<'a> {
    Caller,
    /// Only the lifetime changes, and nobody hears of it.
    Retiming,
    Load(&'a dyn Load),
}

pub(super) trait Load {
    /// False once a write has overtaken the load.
    fn is_wanted(&self) -> bool;

    /// Called once the entry is in or turned away, before a listener hears of it. It must not panic.
    fn end(&self);
}

pub(super) struct Operation<'g> {
    pub(super) call: &'g Call<'g>,
    pub(super) features: &'g Features,
    pub(super) contents: &'g Contents,
    pub(super) listener: Option<&'g dyn Notify>,
    /// So that an operation reads the exact clock at most once.
    pub(super) now: Now<'g>,
}

impl<'g> Operation<'g> {
    /// Stores `fresh`, and tells whether its key was new. Hands it back if the key is not as `target`
    /// needs, the contents were cleared, or its load is no longer wanted.
    pub(super) fn write(
        &self,
        hash: u64,
        mut fresh: Fresh<'g>,
        target: Target<'_, 'g>,
        writer: Writer<'_>,
    ) -> Result<bool, Fresh<'g>> {
        if let Target::Over(&old, usage) = target {
            return self.overwrite(old, fresh, usage, writer);
        }
        // A load has done this before it began, so that a listener may load the same key.
        if matches!(writer, Writer::Caller) {
            self.purge_in_passing(hash);
        }
        self.call.help_resize();
        loop {
            let (cx, policy) = (self.context(), &*self.contents.policy);
            let (mut reservation, mut refused) = (None, false);
            let linked = self.call.link(hash, fresh, |fresh| {
                let weight = cx.weights.in_notes(|| fresh.notes());
                let overtaken = matches!(writer, Writer::Load(load) if !load.is_wanted());
                refused = !overtaken && self.refuses(weight);
                if overtaken || refused || self.call.is_cleared() {
                    return None;
                }
                reservation.get_or_insert_with(|| cx.weights.reserve(0, weight));
                Some(policy.mark_new(&cx, hash, fresh.notes()))
            });
            let old;
            (old, fresh) = match linked {
                Linked::New(new) => {
                    reservation.into_iter().for_each(|it| it.commit());
                    self.schedule(&new);
                    writer.decided();
                    policy.on_insert(&cx, &new);
                    return Ok(true);
                }
                Linked::Withdrawn(fresh) if refused && !self.call.is_cleared() => {
                    drop(reservation);
                    writer.decided();
                    self.notify(Notification::Refused(&fresh));
                    return Ok(true);
                }
                Linked::Withdrawn(fresh) => return Err(fresh),
                Linked::Taken(old, fresh) => (old, fresh),
            };
            drop(reservation);
            fresh = match (target, writer) {
                (_, Writer::Load(_)) => return Err(fresh),
                _ if self.expire_if_due(old, Usage::Untouched) => fresh,
                (Target::Absent, _) => return Err(fresh),
                _ => match self.overwrite(old, fresh, Usage::Used, writer) {
                    Ok(new) => return Ok(new),
                    Err(fresh) => fresh,
                },
            };
        }
    }

    /// Puts `fresh` in the place of `old`, if that is still there.
    #[inline]
    fn overwrite(
        &self,
        mut old: Entry<'g>,
        fresh: Fresh<'g>,
        usage: Usage,
        writer: Writer<'_>,
    ) -> Result<bool, Fresh<'g>> {
        let (weights, policy, traits) =
            (self.weights(), &*self.contents.policy, self.features.policy);
        let (before, after) = (weights.of(&old), weights.in_notes(|| fresh.notes()));
        let heard = !matches!(writer, Writer::Retiming);
        if heard && self.refuses(after) {
            // The old value is out of date, so it must not stay.
            if !self.remove(old, Cause::Replaced) {
                return Err(fresh);
            }
            self.notify(Notification::Refused(&fresh));
            return Ok(false);
        }
        if traits.has_note {
            let note = old.glimpse().notes()[weights.notes()].load(Relaxed);
            fresh.notes()[weights.notes()].store(note, Relaxed);
        }
        let reservation = weights.reserve(before, after);
        let new = old.replace(fresh, |mark| {
            let period = self.contents.period.load(Relaxed) as u8;
            let same = !traits.hears_all && period.wrapping_sub(mark) & traits.recency == 0;
            if same || usage == Usage::Untouched { mark } else { policy.mark_used(period, mark) }
        })?;
        reservation.commit();
        self.schedule(&new);
        let changed = old.glimpse().mark() != new.glimpse().mark();
        let cx = (changed || traits.hears_all || weights.notes() > 0).then(|| self.context());
        cx.as_ref().inspect(|cx| policy.on_replace(cx, &old, &new, usage));
        if heard && self.is_heard() {
            self.departed(&old, Cause::Replaced);
            self.stored(&new);
        }
        cx.as_ref().inspect(|cx| policy.fit(cx, &new));
        Ok(false)
    }

    /// Whether the cache could not hold an entry of this weight even if it were empty.
    #[inline]
    fn refuses(&self, weight: u64) -> bool {
        self.features.capacity.load(Relaxed) == 0 || weight > self.weights().max()
    }

    /// Sees to it that a purge finds `entry` once it is due.
    #[inline]
    fn schedule(&self, entry: &Entry<'g>) {
        if let Some(lifetime) = Lifetime::of(entry.glimpse()) {
            self.contents.timers.file(self.call, entry.hash(), lifetime.deadline);
        }
    }

    /// A little upkeep before a key is added, so that expired entries go before live ones do.
    #[inline]
    pub(super) fn purge_in_passing(&self, hash: u64) {
        if self.contents.timers.is_set(self.call) {
            let expire = &|entry| self.expire_if_due(entry, Usage::Untouched);
            self.contents.timers.upkeep(self.call, &self.now, hash, expire);
        }
    }

    /// Removes `entry`, if it is still there.
    #[inline]
    pub(super) fn remove(&self, entry: Entry<'g>, cause: Cause) -> bool {
        self.contents.policy.remove(&self.context(), entry, cause)
    }

    /// Removes `entry` if it has expired, and tells whether it had.
    #[inline]
    pub(super) fn expire_if_due(&self, entry: Entry<'g>, usage: Usage) -> bool {
        let expired = Lifetime::has_ended(entry.glimpse(), &self.now, usage);
        if expired {
            self.remove(entry, Cause::Expired);
        }
        expired
    }

    /// `entry` unless it has expired. If it was overwritten before the clock was read, its key may
    /// never have been absent, so the answer is then its successor.
    pub(super) fn unexpired(&self, mut entry: Entry<'g>, usage: Usage) -> Option<Entry<'g>> {
        while Lifetime::has_ended(entry.glimpse(), &self.features.time.now(), usage) {
            if self.remove(entry, Cause::Expired) {
                return None;
            }
            entry = entry.successor()?;
        }
        Some(entry)
    }

    /// The lifetime of an entry that takes the place of `old`.
    #[inline]
    pub(super) fn inherit(&self, old: &Entry<'g>, usage: Usage) -> Option<Lifetime> {
        if usage == Usage::Used && Lifetime::of(old.glimpse())?.has_idle() {
            // The use goes to `old` first, so that readers agree on whether it came in time. If it
            // did not, `old` is gone, and the write starts over.
            self.expire_if_due(*old, usage);
        }
        Lifetime::of(old.glimpse())
    }

    /// Counts a read that found this entry, or none, as a use.
    pub(super) fn on_read(&self, found: Option<&Entry<'g>>) {
        let Some(entry) = found else { return self.features.count(Count::Miss) };
        let recent = self.features.is_recent(self.contents, entry.glimpse());
        self.features.count(if recent { Count::RecentHit } else { Count::StaleHit });
        if !recent || self.features.policy.hears_all {
            self.contents.policy.on_read(&self.context(), entry);
        }
    }

    /// What the policy gets to work with.
    #[inline]
    pub(super) fn context(&self) -> Context<'_> {
        Context {
            call: self.call,
            capacity: &self.features.capacity,
            weights: self.weights(),
            period: &self.contents.period,
            report: self.is_heard().then_some(self),
        }
    }

    #[inline]
    fn weights(&self) -> Weights<'g> {
        Weights(self.features.budget.as_ref(), &self.contents.weight)
    }

    #[inline]
    fn is_heard(&self) -> bool {
        self.features.counters.is_some() || self.listener.is_some()
    }

    fn notify(&self, notification: Notification<'_, '_>) {
        if let Some(listener) = self.listener {
            listener.notify(notification);
        }
    }
}

impl Writer<'_> {
    #[inline]
    fn decided(self) {
        if let Self::Load(load) = self {
            load.end();
        }
    }
}

impl Report for Operation<'_> {
    fn stored(&self, entry: &Entry<'_>) {
        self.features.count(Count::Insert);
        self.notify(Notification::Inserted(entry));
    }

    fn departed(&self, entry: &Entry<'_>, cause: Cause) {
        match cause {
            Cause::Evicted => self.features.count(Count::Eviction),
            Cause::Expired => self.features.count(Count::Expiration),
            _ => {}
        }
        self.notify(Notification::Removed(entry, cause));
    }

    fn expelled(&self, entry: &Entry<'_>, cause: Cause) {
        let expired = cause == Cause::Evicted
            && Lifetime::has_ended(entry.glimpse(), &self.now, Usage::Untouched);
        self.departed(entry, if expired { Cause::Expired } else { cause });
    }
}
