//! One call on a cache, with the types of its keys and values erased. Every write goes through
//! [`Operation::write`], and each feature hooks in there once.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use super::notes::Notes;
use crate::engine::{Call, Entry, Fresh, Glimpse, Vacancy};
use crate::events::Cause;
use crate::exempt::{Exempt, Reserved};
use crate::expiry::{Expiry, Lifetime, Now, Refresh, Time, Timers};
use crate::policy::{Context, Evictor, Report, Traits};
use crate::stats::{Count, Counters};
use crate::store::{Target, Usage};
use crate::sync::{AtomicU64, AtomicUsize, Relaxed, SeqCst, fence};
use crate::weight::{Budget, Total, Weights};

/// The settings of a cache that do not depend on its types.
pub(crate) struct Features {
    pub(super) capacity: AtomicUsize,
    pub(super) policy: Traits,
    pub(super) budget: Option<Budget>,
    pub(super) exempt: Option<Exempt>,
    pub(super) report_cleared: bool,
    pub(crate) expiry: Expiry,
    pub(crate) time: Time,
    pub(crate) refresh: Option<Refresh>,
    /// Not a `Box`, whose destructor would be compiled anew for each type of cache.
    pub(crate) counters: Option<Arc<Counters>>,
}

impl Features {
    /// Whether most reads have no more to do than to find a recent entry.
    pub(super) fn has_routine(&self) -> bool {
        let timed = self.time.is_custom() && self.expiry != Expiry::NEVER;
        !(timed || self.policy.hears_all)
    }

    /// Whether no setting hooks into writes. Loads and lifetimes need none.
    pub(super) fn is_plain(&self) -> bool {
        let Traits { has_note, hears_all, .. } = self.policy;
        !(has_note || hears_all || self.budget.is_some() || self.counters.is_some())
            && self.expiry == Expiry::NEVER
            && self.refresh.is_none()
            && self.exempt.is_none()
    }

    /// Whether the policy would rather keep `entry`.
    #[inline]
    pub(super) fn is_recent(&self, contents: &Contents, entry: Glimpse<'_>) -> bool {
        (contents.period.load(Relaxed) as u8).wrapping_sub(entry.mark()) & self.policy.recency == 0
    }

    #[inline]
    pub(crate) fn count(&self, count: Count) {
        self.add(count, 1);
    }

    #[inline]
    fn add(&self, count: Count, amount: u64) {
        self.counters.as_ref().inspect(|counters| counters.add(count, amount));
    }
}

/// What belongs to the entries, and so goes with them in a `clear`.
pub(crate) struct Contents {
    pub(super) policy: Box<dyn Evictor>,
    period: AtomicU64,
    pub(super) timers: Timers,
    /// Tells loads, which are in no call, whether these are still the contents that they started on.
    pub(super) number: u64,
    /// Apart, since it is written all the time.
    pub(super) weight: crossbeam_utils::CachePadded<Total>,
}

impl Contents {
    pub(super) fn new(policy: Box<dyn Evictor>, period: u64) -> Self {
        static MADE: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
        let ((timers, weight), number) = (Default::default(), MADE.fetch_add(1, Relaxed));
        Self { policy, period: AtomicU64::new(period), timers, number, weight }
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
    ///
    /// `PLAIN` tells the compiler that the cache [is plain](Features::is_plain) and has no listener.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn write<const PLAIN: bool>(
        &self,
        hash: u64,
        mut fresh: Fresh<'g>,
        (target, writer): (Target<'_, 'g>, Writer<'_>),
        is_same: impl Fn(&Entry<'g>, &Fresh<'g>) -> bool,
    ) -> Result<bool, Fresh<'g>> {
        if let Target::Over(&old, usage) = target {
            return self.overwrite::<PLAIN>(old, fresh, usage, writer);
        }
        // A load has done this before it began, so that a listener may load the same key.
        if matches!(writer, Writer::Caller) {
            self.purge_in_passing(hash);
        }
        self.call.help_resize();
        loop {
            let written = match self.call.probe(hash, |old| is_same(old, &fresh)) {
                Err(_) if self.call.is_cleared() || !writer.is_wanted() => return Err(fresh),
                Err(vacancy) => self.add::<PLAIN>(vacancy, hash, fresh, (target, writer)),
                Ok(_) if matches!(writer, Writer::Load(_)) => return Err(fresh),
                Ok(old)
                    if Lifetime::is_in(old.glimpse())
                        && self.expire_if_due(old, Usage::Untouched) =>
                {
                    Err(fresh)
                }
                Ok(_) if !matches!(target, Target::Any) => return Err(fresh),
                Ok(old) => self.overwrite::<PLAIN>(old, fresh, Usage::Used, writer),
            };
            fresh = match written {
                Ok(new) => return Ok(new),
                Err(fresh) => fresh,
            };
        }
    }

    /// Adds a new key, if `vacancy` is still free.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn add<const PLAIN: bool>(
        &self,
        vacancy: Vacancy<'g>,
        hash: u64,
        fresh: Fresh<'g>,
        (target, writer): (Target<'_, 'g>, Writer<'_>),
    ) -> Result<bool, Fresh<'g>> {
        let (weights, policy) = (self.weights::<PLAIN>(), &*self.contents.policy);
        let weight = weights.in_notes(|| fresh.notes());
        let Ok(exempted) = self.let_in(weights, None, &fresh, writer) else {
            writer.decided();
            self.refuse(fresh, target);
            return Ok(true);
        };
        let (reservation, cx) = (weights.reserve(0, weight), self.context());
        let notes = if PLAIN { &[] } else { fresh.notes() };
        let mark = policy.mark_new(&cx, hash, notes);
        let new = vacancy.link(fresh, mark)?;
        reservation.commit();
        if let Some(exempted) = exempted {
            exempted.commit();
        }
        if !PLAIN {
            self.contents.timers.schedule(&new);
        }
        writer.decided();
        match PLAIN {
            true => policy.on_insert(&cx, &new),
            false => self.settle(&new, &|| policy.on_insert(&cx, &new)),
        }
        target.deliver(Ok(new));
        Ok(true)
    }

    /// Puts `fresh` in the place of `old`, if that is still there.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn overwrite<const PLAIN: bool>(
        &self,
        mut old: Entry<'g>,
        fresh: Fresh<'g>,
        usage: Usage,
        writer: Writer<'_>,
    ) -> Result<bool, Fresh<'g>> {
        let (weights, traits) = (self.weights::<PLAIN>(), &self.features.policy);
        let (before, after) = (weights.of(&old), weights.in_notes(|| fresh.notes()));
        let heard = !matches!(writer, Writer::Retiming);
        let Ok(exempted) = self.let_in(weights, Some(&old), &fresh, writer) else {
            // The old value is out of date, so it must not stay.
            if !self.remove(old, Cause::Replaced) {
                return Err(fresh);
            }
            self.refuse(fresh, Target::Any);
            return Ok(false);
        };
        if !PLAIN && traits.has_note {
            let note = old.glimpse().notes()[weights.notes()].load(Relaxed);
            fresh.notes()[weights.notes()].store(note, Relaxed);
        }
        let (reservation, hears_all) = (weights.reserve(before, after), !PLAIN && traits.hears_all);
        let mut changed = false;
        let new = old.replace(fresh, |mark| {
            let period = self.contents.period.load(Relaxed) as u8;
            changed = usage == Usage::Used
                && (hears_all || period.wrapping_sub(mark) & traits.recency != 0);
            if changed { self.contents.policy.mark_used(period, mark) } else { mark }
        })?;
        reservation.commit();
        if let Some(exempted) = exempted {
            exempted.commit();
        }
        if !PLAIN {
            self.contents.timers.schedule(&new);
        }
        if !PLAIN && (hears_all || weights.vary() || self.is_heard()) {
            self.settle(&new, &|| self.replaced([old, new], usage, heard));
        } else if changed {
            self.replaced([old, new], usage, heard);
        }
        Ok(false)
    }

    /// Tells the policy of an overwrite, and whoever else is to hear of it.
    fn replaced(&self, [old, new]: [Entry<'g>; 2], usage: Usage, heard: bool) {
        let cx = self.context();
        self.contents.policy.on_replace(&cx, &old, &new, usage);
        if heard {
            cx.departed(&old, Cause::Replaced);
            cx.stored(&new);
        }
        self.contents.policy.fit(&cx, &new);
    }

    /// Follows the link of `new`, and has the `policy` make room for it.
    fn settle(&self, new: &Entry<'g>, policy: &dyn Fn()) {
        let weights = self.weights::<false>();
        // The policy must hear of the entry even if a clock or a `Hash` panics.
        let purge = AssertUnwindSafe(|| self.purge_while(Some(new), &|| weights.exceed()));
        let purged = catch_unwind(purge);
        policy();
        if self.features.report_cleared {
            // Pairs with the fence in `clear`: that finds the entry, or we find the contents cleared.
            fence(SeqCst);
            let mut new = *new;
            if self.call.is_cleared() && new.unlink(|_| true) {
                self.expelled(&new, Cause::Cleared);
            }
        }
        purged.unwrap_or_else(|panic| resume_unwind(panic));
    }

    /// `Err` if `fresh` would not fit in place of `old` even after every eviction that is allowed.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn let_in(
        &self,
        weights: Weights<'g>,
        old: Option<&Entry<'g>>,
        fresh: &Fresh<'g>,
        writer: Writer<'_>,
    ) -> Result<Option<Reserved<'g>>, ()> {
        let limits = match writer {
            Writer::Retiming => [u64::MAX; 2],
            _ => [self.features.capacity.load(Relaxed) as u64, weights.max()],
        };
        match weights.exempt {
            Some(_) => weights.reserve_exempt(old, fresh.notes(), limits).map(Some).ok_or(()),
            None if limits[0] == 0 || weights.in_notes(|| fresh.notes()) > limits[1] => Err(()),
            None => Ok(None),
        }
    }

    #[cold]
    fn refuse(&self, fresh: Fresh<'g>, target: Target<'_, 'g>) {
        self.notify(Notification::Refused(&fresh));
        target.deliver(Err(fresh));
    }

    /// Purges expired entries but `spared`, for as long as the cache `is_over` a limit and has any.
    #[inline]
    pub(super) fn purge_while(&self, spared: Option<&Entry<'g>>, is_over: &dyn Fn() -> bool) {
        let expire = &|entry: Entry<'g>| {
            !spared.is_some_and(|it| it.is(&entry)) && self.expire_if_due(entry, Usage::Untouched)
        };
        let salt = spared.map_or(0, |it| it.address() as u64);
        while is_over() && self.contents.timers.purge_due(self.call, &self.now, salt, expire) {}
    }

    /// A little upkeep before a key is added, so that expired entries go before live ones do.
    #[inline]
    pub(super) fn purge_in_passing(&self, hash: u64) {
        if self.contents.timers.is_set() {
            self.purge_some(hash);
        }
    }

    fn purge_some(&self, hash: u64) {
        let expire = &|entry| self.expire_if_due(entry, Usage::Untouched);
        self.contents.timers.upkeep(self.call, &self.now, hash, expire);
    }

    /// Removes `entry`, if it is still there.
    pub(super) fn remove(&self, entry: Entry<'g>, cause: Cause) -> bool {
        self.contents.policy.remove(&self.context(), entry, cause)
    }

    /// Removes `entry` if it has expired, and tells whether it had.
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
            weights: self.weights::<false>(),
            period: &self.contents.period,
            report: self.is_heard().then_some(self),
        }
    }

    #[inline]
    fn weights<const PLAIN: bool>(&self) -> Weights<'g> {
        let Features { budget, exempt, .. } = self.features;
        let (budget, exempt) =
            if PLAIN { (None, None) } else { (budget.as_ref(), exempt.as_ref()) };
        Weights { budget, exempt, total: &self.contents.weight }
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

/// [`Operation::write`] for any cache, compiled once for all types.
pub(super) fn write_any<'g>(
    operation: &Operation<'g>,
    (hash, fresh): (u64, Fresh<'g>),
    notes: &Notes,
    to: (Target<'_, 'g>, Writer<'_>),
) -> Result<bool, Fresh<'g>> {
    operation.annotate((hash, &fresh), notes, to);
    if operation.listener.is_some() || matches!(to.0, Target::AbsentAndHeld(_)) {
        // By the time that it is read, another thread may have removed it.
        fresh.hold();
    }
    operation.write::<false>(hash, fresh, to, Entry::has_key_of)
}

/// The way to [`write_any`] for `insert`, so that a program that turns no feature on need not link it.
pub(super) type WriteAny = for<'g> fn(
    &Operation<'g>,
    (u64, Fresh<'g>),
    &Notes,
    (Target<'_, 'g>, Writer<'_>),
) -> Result<bool, Fresh<'g>>;

impl Writer<'_> {
    #[inline]
    fn is_wanted(self) -> bool {
        !matches!(self, Self::Load(load) if !load.is_wanted())
    }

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
            Cause::Evicted => {
                let weights = self.weights::<false>();
                self.features.count(Count::Eviction);
                self.features
                    .add(Count::EvictedWeight, weights.budget.map_or(1, |_| weights.of(entry)));
            }
            Cause::Expired => self.features.count(Count::Expiration),
            _ => {}
        }
        self.notify(Notification::Removed(entry, cause));
    }

    fn expelled(&self, entry: &Entry<'_>, cause: Cause) {
        let expired = matches!(cause, Cause::Evicted | Cause::Cleared)
            && Lifetime::has_ended(entry.glimpse(), &self.now, Usage::Untouched);
        self.departed(entry, if expired { Cause::Expired } else { cause });
    }
}
