//! The parts of a cache put together, and the steps that need the types of its keys and values.

use std::cell::Cell;
use std::hash::{BuildHasher, Hash};
use std::sync::Mutex;

use super::notes::{Life, Notes};
use super::operation::{
    Contents, Features, Notification, Notify, Operation, WriteAny, Writer, write_any,
};
use crate::engine::{Call, Engine, Entry, Fresh, Glimpse, Lazy};
use crate::events::{Cause, Event, Listener};
use crate::expiry::{Expiry, Lifetime, Maintain};
use crate::loading::Flights;
use crate::policy::{Context, Evictor, Report};
use crate::stats::Count;
use crate::store::{Store, Target, Usage};
use crate::sync::{Arc, SeqCst, fence, unpoisoned};

pub(crate) struct Core<K, V, S> {
    pub(crate) engine: Engine<K, V, S, Contents>,
    pub(crate) features: Features,
    /// See [`Features::has_routine`].
    pub(super) routine: bool,
    /// `None` if it [is plain](Features::is_plain), and has no hooks.
    pub(super) featured: Option<WriteAny>,
    pub(crate) hooks: Hooks<K, V>,
    pub(crate) flights: Lazy<Arc<Flights<K, V>>>,
    pub(super) threads: Threads,
}

/// Dropping one of these makes a background thread let go of the cache.
#[derive(Default)]
pub(super) struct Threads(Mutex<Vec<Box<dyn Send>>>);

impl Threads {
    pub(super) fn add(&self, thread: Box<dyn Send>) {
        unpoisoned(self.0.lock()).push(thread);
    }

    pub(super) fn release(&self) {
        // Not under the lock, since a thread that we wait for may be in a listener.
        let threads = std::mem::take(&mut *unpoisoned(self.0.lock()));
        drop(threads);
    }
}

type Judge<K, V, R> = Option<Box<dyn Fn(&K, &V) -> R + Send + Sync>>;

/// The user's code that runs with each write.
pub(crate) struct Hooks<K, V> {
    pub(crate) weigher: Judge<K, V, u64>,
    pub(super) expire_after: Judge<K, V, Expiry>,
    pub(super) never_evict: Judge<K, V, bool>,
    pub(super) listener: Option<Listener<K, V>>,
}

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn operation<'g>(&'g self, call: &'g Call<'g>) -> Operation<'g> {
        Operation {
            call,
            features: &self.features,
            contents: self.engine.state(call),
            listener: self.hooks.listener.is_some().then_some(self),
            now: self.features.time.now(),
        }
    }

    /// Makes an entry of `pair`, and has it [written](Operation::write).
    #[inline]
    pub(super) fn write<'g>(
        &'g self,
        call: &'g Call<'g>,
        hash: u64,
        pair: (K, V),
        to: (Target<'_, 'g>, Writer<'_>),
        life: Life,
    ) -> Result<bool, Fresh<'g>> {
        self.write_by(write_any, call, (hash, pair), to, life)
    }

    #[inline(never)]
    fn write_by<'g>(
        &'g self,
        write: WriteAny,
        call: &'g Call<'g>,
        (hash, pair): (u64, (K, V)),
        (target, writer): (Target<'_, 'g>, Writer<'_>),
        life: Life,
    ) -> Result<bool, Fresh<'g>> {
        let (operation, hooks, (key, value)) = (self.operation(call), &self.hooks, &pair);
        let life = match (life, &hooks.expire_after) {
            (Life::Usual | Life::Anew, Some(expire_after)) => Life::Given(expire_after(key, value)),
            _ => life,
        };
        let notes = Notes {
            lifetime: operation.lifetime(life, target),
            weight: hooks.weigher.as_ref().map(|weigher| weigher(key, value)),
            exempt: hooks.never_evict.as_ref().is_some_and(|judge| judge(key, value)),
        };
        let fresh = self.engine.prepare(call, pair, notes.lifetime.map_or(0, Lifetime::class));
        write(&operation, (hash, fresh), &notes, (target, writer))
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
        if self.with_policy(|_, cx| cx.call.len() > cx.capacity() || cx.weights.exceed()) {
            self.purge_up_to(usize::MAX);
        }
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
            let exempt = operation.context().weights.is_exempt(&entry);
            if exempt || operation.expire_if_due(entry, Usage::Untouched) {
                continue;
            }
            let copied = self.engine.hold(&entry).map(|it| copy(self.engine.key(&entry), &it));
            if copied.is_some() && operation.remove(entry, Cause::Evicted) {
                return copied;
            }
        }
    }

    /// Purges about `limit` expired entries, and tells whether that was all.
    pub(super) fn purge_up_to(&self, limit: usize) -> bool {
        // Read once, so that a stream of short lives cannot keep us here.
        let (now, mut work) = (self.features.time.now(), 0_usize);
        loop {
            let (call, due) = (self.engine.enter(), Cell::new(0));
            let expire = &|entry| {
                due.set(due.get() + 1);
                self.operation(&call).expire_if_due(entry, Usage::Untouched)
            };
            if !self.engine.state(&call).timers.maintain_step(&call, &now, expire) {
                return true;
            }
            // A step looks at a dozen entries or more, whether or not they are due.
            work = work.saturating_add(due.get().max(12));
            if work >= limit && limit < usize::MAX {
                return false;
            }
        }
    }

    pub(super) fn purge(&self) {
        self.purge_up_to(usize::MAX);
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
        let Some(listener) = &self.hooks.listener else { return };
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

    const ANEW: Life = Life::Anew;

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
            (Target::Any, Life::Usual) => (Target::Any, Writer::Caller),
            (Target::Absent, Life::Usual) => (Target::Absent, Writer::Caller),
            _ => return self.write(call, hash, pair, (target, Writer::Caller), life),
        };
        match self.featured {
            None => self.write_plain(call, hash, pair, to),
            Some(write) => self.write_by(write, call, (hash, pair), to, life),
        }
    }

    fn reloads(&self) -> bool {
        self.features.refresh.is_some()
    }

    #[inline]
    fn discard<'g>(&'g self, entry: Entry<'g>) -> bool {
        self.operation(entry.call()).remove(entry, Cause::Explicit)
    }

    fn clear(&self) {
        self.on_write(&self.engine.enter(), None, |_| true);
        let old = self.engine.clear(Contents::renewed);
        if self.features.report_cleared {
            // Pairs with the fence in `Operation::settle`.
            fence(SeqCst);
            old.unlink_all(&|entry| self.operation(&old).expelled(entry, Cause::Cleared));
        } else if std::mem::needs_drop::<V>() {
            old.unlink_all(&|_| ());
        }
        drop(old);
        self.hooks.listener.as_ref().inspect(|listener| listener.tell(Event::Cleared));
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
