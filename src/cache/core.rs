//! The parts of a cache put together, and the steps that need the types of its keys and values.

use std::hash::{BuildHasher, Hash};
use std::sync::Mutex;

use super::operation::{Contents, Features, Notification, Notify, Operation, Writer};
use crate::engine::{Call, Engine, Entry, Fresh, Glimpse, Lazy};
use crate::events::{Cause, Event, Listener};
use crate::expiry::{Expiry, Lifetime, Maintain};
use crate::loading::Flights;
use crate::policy::{Context, Evictor};
use crate::stats::Count;
use crate::store::{Store, Target, Usage};
use crate::sync::{Arc, Relaxed, SeqCst};
use crate::weight::Weigher;

/// An entry's notes are its weight, if the cache has a weigher, the policy's note, if that needs one,
/// when it is due, if the cache refreshes, and last its [`Lifetime`], if it has one.
pub(crate) struct Core<K, V, S> {
    pub(crate) engine: Engine<K, V, S, Contents>,
    pub(crate) features: Features,
    /// See [`Features::has_routine`].
    pub(super) routine: bool,
    /// Whether it [is plain](Features::is_plain), and has no listener.
    pub(super) plain: bool,
    pub(crate) weigher: Option<Weigher<K, V>>,
    pub(super) listener: Option<Listener<K, V>>,
    pub(crate) flights: Lazy<Arc<Flights<K, V>>>,
    /// Dropping one of these makes a background thread let go of the cache.
    pub(super) threads: Mutex<Vec<Box<dyn Send>>>,
}

/// How long a written entry lives.
#[derive(Clone, Copy, Default)]
pub(crate) enum Life {
    /// As the cache's settings say, or as the entry that is the write's target.
    #[default]
    Usual,
    Given(Expiry),
    #[cfg(feature = "snapshot")]
    Restored(Option<Lifetime>),
}

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn operation<'g>(&'g self, call: &'g Call<'g>) -> Operation<'g> {
        Operation {
            call,
            features: &self.features,
            contents: self.engine.state(call),
            listener: self.listener.is_some().then_some(self),
            now: self.features.time.now(),
        }
    }

    /// Makes an entry of `pair`, and has it [written](Operation::write).
    #[inline(never)]
    pub(super) fn write<'g>(
        &'g self,
        call: &'g Call<'g>,
        hash: u64,
        pair: (K, V),
        (target, writer): (Target<'_, 'g>, Writer<'_>),
        life: Life,
    ) -> Result<bool, Fresh<'g>> {
        let operation = self.operation(call);
        let lifetime = match (life, target) {
            (Life::Usual, Target::Over(old, usage)) => operation.inherit(old, usage),
            (Life::Usual, _) => Lifetime::starting(self.features.expiry, &operation.now),
            (Life::Given(expiry), _) => Lifetime::starting(expiry, &operation.now),
            #[cfg(feature = "snapshot")]
            (Life::Restored(lifetime), _) => lifetime,
        };
        let fresh = self.engine.prepare(call, pair, lifetime.map_or(0, Lifetime::class));
        if let Some(weigher) = &self.weigher {
            let (key, value) = self.engine.pair(&fresh);
            fresh.notes()[0].store(weigher(key, value), Relaxed);
        }
        lifetime.inspect(|lifetime| lifetime.write(fresh.notes()));
        if let Some(refresh) = &self.features.refresh {
            let copied = match (target, writer) {
                (Target::Over(old, _), Writer::Retiming) => Some(old.glimpse()),
                _ => None,
            };
            refresh.schedule(fresh.notes(), (hash, &operation.now), copied);
        }
        if self.listener.is_some() {
            // By the time that it is reported, another thread may have removed it.
            fresh.hold();
        }
        operation.write_any(hash, fresh, (target, writer))
    }

    /// [`write`](Self::write) for a cache that [is plain](Features::is_plain), compiled for its types.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn write_plain<'g>(
        &'g self,
        call: &'g Call<'g>,
        hash: u64,
        pair: (K, V),
        to: (Target<'_, 'g>, Writer<'_>),
    ) -> Result<bool, Fresh<'g>> {
        let fresh = self.engine.prepare(call, pair, 0);
        let is_same =
            |old: &Entry<'g>, fresh: &Fresh<'g>| *self.engine.key(old) == self.engine.pair(fresh).0;
        Operation { listener: None, ..self.operation(call) }.write::<true>(hash, fresh, to, is_same)
    }

    /// Runs `f` on the policy, in a call of its own.
    fn with_policy<R>(&self, f: impl FnOnce(&dyn Evictor, &Context<'_>) -> R) -> R {
        let call = self.engine.enter();
        let operation = self.operation(&call);
        f(&*operation.contents.policy, &operation.context())
    }

    pub(crate) fn is_recent(&self, entry: &Entry<'_>) -> bool {
        self.features.is_recent(self.engine.state(entry.call()), entry.glimpse())
    }

    pub(super) fn set_capacity(&self, capacity: usize) {
        self.features.capacity.store(capacity, SeqCst);
        // Pairs with the CAS in `admit`: we see that insert, or the insert sees this capacity.
        self.engine.enter().counter().fetch_add(0, SeqCst);
        self.refit();
    }

    /// Evicts what no longer fits after a limit has changed.
    pub(super) fn refit(&self) {
        // A call for each victim, so that their memory is freed along the way.
        while self.with_policy(|policy, cx| policy.shrink(cx)) {}
        self.catch_up(true);
        self.engine.reclaim(false);
    }

    /// Has the policy do the work that it has put off.
    pub(super) fn catch_up(&self, trim: bool) {
        self.with_policy(|policy, cx| policy.catch_up(cx, trim));
    }

    /// Evicts the policy's next victim, and returns what `copy` made of it beforehand.
    pub(super) fn evict_next<R>(&self, copy: impl Fn(&K, &V) -> R) -> Option<R> {
        loop {
            let call = self.engine.enter();
            let operation = self.operation(&call);
            let entry = operation.contents.policy.pick(&operation.context())?;
            if operation.expire_if_due(entry, Usage::Untouched) {
                continue;
            }
            let copied = self.engine.hold(&entry).map(|it| copy(self.engine.key(&entry), &it));
            if copied.is_some() && operation.remove(entry, Cause::Evicted) {
                return copied;
            }
        }
    }

    pub(super) fn purge(&self) {
        // Read once, so that a stream of short lives cannot keep us here.
        let now = self.features.time.now();
        while {
            let call = self.engine.enter();
            let expire = &|entry| self.operation(&call).expire_if_due(entry, Usage::Untouched);
            self.engine.state(&call).timers.maintain_step(&call, &now, expire)
        } {}
        self.catch_up(false);
        self.engine.reclaim(false);
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Maintain for Core<K, V, S>
where
    Self: Send + Sync,
{
    fn maintain(&self) {
        self.purge();
    }
}

impl<K, V, S> Notify for Core<K, V, S> {
    fn notify(&self, notification: Notification<'_, '_>) {
        let Some(listener) = &self.listener else { return };
        let (entry, cause) = match notification {
            Notification::Inserted(entry) => (entry, None),
            Notification::Removed(entry, cause) => (entry, Some(cause)),
            Notification::Refused(fresh) => {
                let (key, value) = self.engine.pair(fresh);
                return listener.tell(Event::Removed { key, value, cause: Cause::Refused });
            }
        };
        let key = self.engine.key(entry);
        let value = &*self.engine.hold(entry).expect("its writer has kept the value");
        listener.tell(match cause {
            None => Event::Inserted { key, value },
            Some(cause) => Event::Removed { key, value, cause },
        });
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Store for Core<K, V, S> {
    type Key = K;
    type Value = V;
    type Hasher = S;
    type State = Contents;
    type Life = Life;

    #[inline]
    fn engine(&self) -> &Engine<K, V, S, Contents> {
        &self.engine
    }

    #[inline]
    fn has_routine(&self) -> bool {
        self.routine
    }

    #[inline]
    fn is_routine(&self, contents: &Contents, entry: Glimpse<'_>) -> bool {
        self.features.is_recent(contents, entry)
            && (!Lifetime::is_in(entry) || Lifetime::is_far_from_over(entry, &self.features.time))
    }

    #[inline]
    fn on_routine_read(&self, hit: bool) {
        self.features.count(if hit { Count::RecentHit } else { Count::Miss });
    }

    #[inline]
    fn live<'g>(&'g self, entry: Entry<'g>, usage: Usage) -> Option<Entry<'g>> {
        match Lifetime::is_in(entry.glimpse()) {
            true => self.operation(entry.call()).unexpired(entry, usage),
            false => Some(entry),
        }
    }

    #[inline]
    fn on_read<'g>(&'g self, call: &'g Call<'g>, found: Option<&Entry<'g>>) {
        self.operation(call).on_read(found);
    }

    #[inline]
    fn on_write(&self, call: &Call<'_>, hash: Option<u64>, matches: impl Fn(&K) -> bool) {
        if let Some(flights) = self.flights.get() {
            flights.cancel(hash, &matches, &|hash| call.interrupt(hash));
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put<'g>(
        &'g self,
        call: &'g Call<'g>,
        hash: u64,
        pair: (K, V),
        target: Target<'_, 'g>,
        life: Life,
    ) -> Result<bool, Fresh<'g>> {
        // Made anew, so that the compiler sees which cases the plain write cannot meet.
        let to = match (target, life) {
            (Target::Any, Life::Usual) if self.plain => (Target::Any, Writer::Caller),
            (Target::Absent, Life::Usual) if self.plain => (Target::Absent, Writer::Caller),
            _ => return self.write(call, hash, pair, (target, Writer::Caller), life),
        };
        self.write_plain(call, hash, pair, to)
    }

    #[inline]
    fn discard<'g>(&'g self, entry: Entry<'g>) -> bool {
        self.operation(entry.call()).remove(entry, Cause::Explicit)
    }

    fn clear(&self) {
        self.on_write(&self.engine.enter(), None, |_| true);
        self.replace_contents(Contents::renewed);
        self.listener.as_ref().inspect(|listener| listener.tell(Event::Cleared));
        self.engine.reclaim(false);
    }

    fn reclaim(&self) {
        self.catch_up(true);
        while {
            let call = self.engine.enter();
            self.engine.state(&call).timers.resize_step(&call, 0)
        } {}
        self.engine.enter().finish_resize();
        self.engine.reclaim(true);
        self.flights.get().inspect(|flights| flights.reclaim());
    }
}
