//! The table of loads in flight.
//!
//! A load claims the *bucket* of its hash, and leaves its key there. If nobody waits for it, that is
//! all: it takes no lock and allocates nothing. A load whose bucket is in use *overflows* into a table,
//! and is counted in the bucket, which cannot be claimed until that count is zero again.
//!
//! Writers must not wait, so they only set a flag to cancel a load. If the loader has taken its key to
//! store its result, they also interrupt its insert: either that has taken effect, and the write comes
//! after it, or it starts over and sees the flag.

use std::borrow::Cow;
use std::cell::Cell;
use std::ops::Deref;
use std::task::{Context, Poll};

use super::queue::{Outcome, Place, Queue, wake};
use super::runner::Runner;
use crate::compute::{self, Change};
use crate::engine::{TINY, TryCell, quietly};
use crate::store::Store;
use crate::sync::{Arc, AtomicU64, Mutex, Relaxed, SeqCst, fence, lock, prefetch_word, thread};
use crate::table::Table;

const BUCKETS: usize = if TINY { 1 } else { 128 };

// A flight's state is `hash:32 overflows:29 AWAITED:1 CANCELLED:1 CLAIMED:1`.
const CLAIMED: u64 = 1;
const CANCELLED: u64 = 2;
const AWAITED: u64 = 4;
const OVERFLOW: u64 = 8;
const OVERFLOWS: u64 = (1 << 32) - OVERFLOW;
/// Enough of a hash to name its segment.
const HASH: u64 = u64::MAX << 32;

#[cfg(not(gentab_shim))]
pub(crate) type Hashing = crate::hasher::DefaultState;
/// A model checker must see the same table in each run.
#[cfg(gentab_shim)]
pub(crate) type Hashing = foldhash::fast::FixedState;

type SameHash<K, V> = Vec<Arc<Flight<K, V>>>;
type Matches<'a, K> = &'a dyn Fn(&K) -> bool;
type Cancel<K, V> = fn(&Flights<K, V>, Option<u64>, Matches<'_, K>, &dyn Fn(u64));

/// Hears each write, once the loads that it overtakes are cancelled.
pub(crate) type Forget<K> = Box<dyn Fn(Option<u64>, Matches<'_, K>) + Send + Sync>;

pub(crate) struct Flights<K, V> {
    buckets: Box<[Flight<K, V>; BUCKETS]>,
    overflow: Table<u64, SameHash<K, V>, Hashing>,
    /// A pointer, so that the writes of a program that never loads do not bring this code with them.
    cancel: Cancel<K, V>,
    forget: Option<Forget<K>>,
}

/// The load of one key. It outlasts a loader that fails, for as long as callers wait.
#[repr(align(64))]
struct Flight<K, V> {
    state: AtomicU64,
    runner: AtomicU64,
    /// Filled before the state is claimed, and reopened after its release.
    key: TryCell<K>,
    /// Made by the first waiter.
    queue: Mutex<Option<Box<Queue<V>>>>,
}

/// Whether `state` is that of a load of `hash`.
#[inline]
fn is_loading(state: u64, hash: u64) -> bool {
    state & (HASH | CLAIMED) == hash & HASH | CLAIMED
}

impl<K, V> Flight<K, V> {
    fn new() -> Self {
        let [state, runner] = [0, 0].map(AtomicU64::new);
        Self { state, runner, key: TryCell::default(), queue: Mutex::new(None) }
    }

    #[inline]
    fn claim(&self, hash: u64, key: K, runner: Runner) -> Result<(), K> {
        self.key.put(key)?;
        self.runner.store(runner.0, Relaxed);
        // SeqCst: a writer sees the claim, or the loader sees the source as it was before that write.
        if self.state.compare_exchange(0, hash & HASH | CLAIMED, SeqCst, Relaxed).is_ok() {
            return Ok(());
        }
        let key = self.take_key();
        self.key.reopen();
        Err(key)
    }

    /// Waits only for the calls that are comparing the key just now.
    #[inline]
    fn take_key(&self) -> K {
        loop {
            match self.key.take() {
                Some(key) => return key,
                None => thread::yield_now(),
            }
        }
    }

    /// Sets `flag` if a load of `hash` is still under way, and returns the state that it had.
    fn flag(&self, hash: u64, flag: u64) -> Option<u64> {
        let flagged = |state| is_loading(state, hash).then_some(state | flag);
        self.state.fetch_update(SeqCst, SeqCst, flagged).ok()
    }

    fn cancel(&self, hash: Option<u64>, matches: Matches<'_, K>, interrupt: &dyn Fn(u64)) {
        let state = self.state.load(SeqCst);
        let hash = hash.unwrap_or(state & HASH);
        if !is_loading(state, hash) {
            return;
        }
        // While we look at the key, its loader cannot begin to store.
        let seen = self.key.peek(|key| matches(key).then(|| self.flag(hash, CANCELLED)));
        if seen.is_none() && self.flag(hash, CANCELLED).is_some() {
            // Pairs with the fence in `is_wanted`.
            fence(SeqCst);
            interrupt(hash);
        }
    }

    /// Joins the queue, if a load of `hash` is under way. Unless it is for the `same_key`, we only wait.
    fn enqueue(&self, hash: u64, same_key: bool) -> Option<(Place<V>, Runner)> {
        let mut queue = lock(&self.queue);
        let state = self.flag(hash, AWAITED)?;
        let place = queue.get_or_insert_default().join(same_key, state & CANCELLED != 0);
        Some((place, Runner(self.runner.load(Relaxed))))
    }

    /// Joins the queue, if this is or may be a load of `key` that `caller` would wait for.
    fn enqueue_for(&self, hash: u64, key: &K, caller: Caller) -> Option<(Place<V>, Runner)>
    where
        K: Eq,
    {
        let state = self.state.load(SeqCst);
        if !is_loading(state, hash) || caller.starts_anew && state & CANCELLED != 0 {
            return None;
        }
        let seen = self.key.peek(|other| (other == key).then(|| self.enqueue(hash, true))?);
        seen.unwrap_or_else(|| self.enqueue(hash, false))
    }
}

/// One who has missed a key.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    /// Who runs its load, if it gets to load.
    pub(crate) runner: Runner,
    /// Whether it loads beside a load that a write has overtaken, rather than after it.
    pub(crate) starts_anew: bool,
}

/// What a caller is to do.
pub(crate) enum Role<'a, K, V> {
    Load(Claim<'a, K, V>),
    Wait(Waiter<'a, K, V>, K),
}

impl<K, V> Flights<K, V> {
    pub(crate) fn new(forget: Option<Forget<K>>) -> Arc<Self> {
        let buckets = Box::from_iter((0..BUCKETS).map(|_| Flight::new()));
        let buckets = buckets.try_into().ok().expect("there are that many");
        let cancel = Self::cancel_matching;
        Arc::new(Self { buckets, overflow: Table::default(), cancel, forget })
    }

    #[inline]
    fn bucket(&self, hash: u64) -> &Flight<K, V> {
        // The bits just below those of the state, since a weak hash is spread only upwards.
        &self.buckets[(hash >> 25) as usize & (self.buckets.len() - 1)]
    }

    /// Starts to fetch the bucket of `hash`, which another core may have used last.
    #[inline]
    pub(crate) fn prefetch(&self, hash: u64) {
        prefetch_word(&self.bucket(hash).state);
    }

    /// Starts a load of `key`, or joins the one in flight.
    #[inline]
    pub(crate) fn join(flights: Cow<'_, Arc<Self>>, hash: u64, key: K, by: Caller) -> Role<'_, K, V>
    where
        K: Eq,
    {
        let bucket = Handle { flights, hash, overflowed: None };
        match bucket.claim(hash, key, by.runner) {
            Ok(()) => Role::Load(Claim::of(bucket)),
            Err(key) => bucket.join_or_overflow(key, by),
        }
    }

    /// Keeps the loads of keys that `matches` from storing their results.
    #[inline]
    pub(crate) fn cancel(&self, hash: Option<u64>, of: Matches<'_, K>, interrupt: &dyn Fn(u64)) {
        let is_idle = hash.is_some_and(|hash| self.bucket(hash).state.load(SeqCst) == 0);
        if !is_idle || self.forget.is_some() {
            (self.cancel)(self, hash, of, interrupt);
        }
    }

    fn cancel_matching(&self, hash: Option<u64>, of: Matches<'_, K>, interrupt: &dyn Fn(u64)) {
        let cancel = |flight: &Flight<K, V>| flight.cancel(hash, of, interrupt);
        let cancel_all = |flights: &SameHash<K, V>| flights.iter().for_each(|it| cancel(it));
        if let Some(hash) = hash {
            cancel(self.bucket(hash));
            if self.bucket(hash).state.load(SeqCst) & OVERFLOWS != 0 {
                self.overflow.read(&hash, cancel_all);
            }
        } else {
            self.buckets.iter().for_each(cancel);
            self.overflow.store().for_each(|_, _, flights| cancel_all(flights));
        }
        self.forget.as_ref().inspect(|forget| forget(hash, of));
    }

    pub(crate) fn reclaim(&self) {
        self.overflow.reclaim();
    }
}

/// The way to a flight: a bucket, or one that has overflowed.
struct Handle<'a, K, V> {
    flights: Cow<'a, Arc<Flights<K, V>>>,
    hash: u64,
    overflowed: Option<Arc<Flight<K, V>>>,
}

impl<K, V> Deref for Handle<'_, K, V> {
    type Target = Flight<K, V>;

    #[inline]
    fn deref(&self) -> &Flight<K, V> {
        self.overflowed.as_deref().unwrap_or_else(|| self.flights.bucket(self.hash))
    }
}

/// A count of one in a bucket's overflows.
struct Overflowing<'a>(&'a AtomicU64);

impl Drop for Overflowing<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(OVERFLOW, SeqCst);
    }
}

impl<'a, K, V> Handle<'a, K, V> {
    fn with(&self, overflowed: Option<Arc<Flight<K, V>>>) -> Self {
        Self { flights: self.flights.clone(), hash: self.hash, overflowed }
    }

    fn again(&self) -> Self {
        self.with(self.overflowed.clone())
    }

    /// For a bucket that could not be claimed.
    #[cold]
    fn join_or_overflow(self, mut key: K, caller: Caller) -> Role<'a, K, V>
    where
        K: Eq,
    {
        let hash = self.hash;
        // From here on no load can begin in the bucket, so we miss none.
        self.state.fetch_add(OVERFLOW, SeqCst);
        let counted = Overflowing(&self.state);
        loop {
            let seen = self.flights.overflow.get(&hash).unwrap_or_default();
            for flight in seen.iter().cloned().map(Some).chain([None]).map(|it| self.with(it)) {
                if let Some((place, runner)) = flight.enqueue_for(hash, &key, caller) {
                    return Role::Wait(Waiter { flight, place, runner }, key);
                }
            }
            let own = Arc::new(Flight::new());
            own.claim(hash, key, caller.runner).ok().expect("nobody else knows of it");
            let is_seen = |flight| seen.iter().any(|it| Arc::ptr_eq(it, &flight));
            let outcome = self.flights.overflow.compute(hash, |now| {
                let now = now.into_iter().flatten().cloned();
                match now.clone().all(is_seen) {
                    true => Change::Put(now.chain([Arc::clone(&own)]).collect()),
                    false => Change::Keep,
                }
            });
            if outcome != compute::Outcome::Unchanged {
                std::mem::forget(counted);
                return Role::Load(Claim::of(self.with(Some(own))));
            }
            key = own.take_key();
        }
    }

    /// Ends the flight, whose key has been taken.
    #[inline]
    fn end(&self) {
        // SeqCst: whoever finds the flight gone sees what it stored.
        let state = self.state.fetch_and(OVERFLOWS, SeqCst);
        if state & AWAITED != 0 || self.overflowed.is_some() {
            return self.end_fully();
        }
        self.key.reopen();
    }

    #[cold]
    fn end_fully(&self) {
        let queue = lock(&self.queue).take();
        self.key.reopen();
        if let Some(own) = &self.overflowed {
            let _counted = Overflowing(&self.flights.bucket(self.hash).state);
            self.flights.overflow.compute(self.hash, |flights| {
                let others = flights.into_iter().flatten().filter(|it| !Arc::ptr_eq(it, own));
                match Vec::from_iter(others.cloned()) {
                    others if others.is_empty() => Change::Remove,
                    others => Change::Put(others),
                }
            });
        }
        if let Some(mut queue) = queue {
            wake(queue.take_wakers());
            // It may hold the last copy of the value.
            quietly(|| drop(queue));
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Loading,
    Storing,
    Ended,
}

/// The right to load a key. If it is dropped with no result, a waiter takes over.
pub(crate) struct Claim<'a, K, V> {
    flight: Handle<'a, K, V>,
    stage: Cell<Stage>,
    /// The number of the contents that the load began on.
    pub(crate) contents: u64,
}

impl<'a, K, V> Claim<'a, K, V> {
    #[inline]
    fn of(flight: Handle<'a, K, V>) -> Self {
        Self { flight, stage: Cell::new(Stage::Loading), contents: 0 }
    }

    #[inline]
    pub(crate) fn hash(&self) -> u64 {
        self.flight.hash
    }

    pub(crate) fn with_key<R>(&self, f: impl FnOnce(&K) -> R) -> R {
        self.flight.key.peek(f).expect("the key is taken only at the end")
    }

    /// Makes the claimant a waiter too, for a load that another will run.
    pub(crate) fn waiter(&self, runner: Runner) -> Waiter<'a, K, V> {
        let mut guard = lock(&self.flight.queue);
        self.flight.runner.store(runner.0, Relaxed);
        self.flight.flag(self.hash(), AWAITED);
        let queue = guard.get_or_insert_default();
        // Those who came before are to see whom they wait for now.
        let (place, others) = (queue.join(true, false), queue.take_wakers());
        drop(guard);
        wake(others);
        Waiter { flight: self.flight.again(), place, runner }
    }

    /// Makes one poll of an async loader, which may have moved to another thread.
    pub(crate) fn poll<R>(&mut self, poll: impl FnOnce() -> Poll<R>) -> Poll<R> {
        self.flight.runner.store(Runner::task().0, Relaxed);
        let result = poll();
        if result.is_pending() {
            self.flight.runner.store(Runner::NOBODY.0, Relaxed);
        }
        result
    }

    /// Hands out the key. Callers that come later do not share the result, and none takes over.
    #[inline]
    pub(crate) fn take_key(&self) -> K {
        assert!(self.stage.replace(Stage::Storing) == Stage::Loading, "the key is taken once");
        self.flight.take_key()
    }

    /// False once a write has overtaken the load.
    #[inline]
    pub(crate) fn is_wanted(&self) -> bool {
        fence(SeqCst);
        !self.is_cancelled()
    }

    /// The opposite of [`is_wanted`](Self::is_wanted), as a hint.
    #[inline]
    pub(crate) fn is_cancelled(&self) -> bool {
        self.flight.state.load(Relaxed) & CANCELLED != 0
    }

    /// Whether a waiter has come. Once the key is taken, that is final for all who share the outcome:
    /// they joined while they looked at the key.
    #[inline]
    pub(crate) fn is_awaited(&self) -> bool {
        self.flight.state.load(Relaxed) & AWAITED != 0
    }

    /// Leaves an outcome for the waiters, once the key is taken.
    #[inline]
    pub(crate) fn share(&self, outcome: impl FnOnce() -> Outcome<V>) {
        let address = self.is_awaited().then(|| lock(&self.flight.queue).as_ref()?.address());
        address.flatten().inspect(|address| address.send(outcome()));
    }

    /// Tells a loading cache that `key` has a value, whatever its last load said.
    #[inline]
    pub(crate) fn forget(&self, key: &K)
    where
        K: Eq,
    {
        self.flight
            .flights
            .forget
            .as_ref()
            .inspect(|forget| forget(Some(self.hash()), &|it| it == key));
    }

    /// Ends the flight, once the key is taken. Callers that come later start another.
    #[inline]
    pub(crate) fn end(&self) {
        if self.stage.replace(Stage::Ended) == Stage::Storing {
            self.flight.end();
        }
    }

    /// Ends the flight with no outcome, and gives the key back.
    pub(crate) fn abandon(&self) -> K {
        let key = self.take_key();
        self.end();
        key
    }

    /// Leaves the flight to its waiters, or ends it if there are none.
    #[cold]
    fn give_up(&self) {
        self.flight.runner.store(Runner::NOBODY.0, Relaxed);
        match self.is_awaited().then(|| lock(&self.flight.queue).as_mut()?.vacate()).flatten() {
            Some(wakers) => wake(wakers),
            None => drop(self.abandon()),
        }
    }
}

impl<K, V> Drop for Claim<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if self.stage.get() == Stage::Loading { self.give_up() } else { self.end() }
    }
}

/// A caller that waits for another's load.
pub(crate) struct Waiter<'a, K, V> {
    flight: Handle<'a, K, V>,
    place: Place<V>,
    /// Who ran the load when we last looked.
    pub(crate) runner: Runner,
}

/// How a wait ends.
pub(crate) enum Turn<'a, K, V> {
    /// The loader has given up, and we are next.
    Load(Claim<'a, K, V>),
    Shared(Outcome<V>),
    /// There is no outcome, or none that is good for us.
    Retry,
}

impl<'a, K, V> Waiter<'a, K, V> {
    /// `runner` is who runs the load if we take over.
    pub(crate) fn poll(&mut self, context: &Context<'_>, runner: Runner) -> Poll<Turn<'a, K, V>>
    where
        V: Clone,
    {
        // Cloned and dropped outside the lock, since a waker runs the executor's code.
        let (waker, _previous);
        waker = context.waker().clone();
        let mut guard = lock(&self.flight.queue);
        let Some(queue) = guard.as_mut().filter(|queue| queue.has(&self.place)) else {
            drop(guard);
            return Poll::Ready(self.place.outcome().map_or(Turn::Retry, Turn::Shared));
        };
        if !queue.is_vacant() {
            self.runner = Runner(self.flight.runner.load(Relaxed));
            _previous = queue.register(&self.place, waker);
            return Poll::Pending;
        }
        if !self.place.is_for_the_same_key() {
            return Poll::Ready(Turn::Retry);
        }
        self.flight.runner.store(runner.0, Relaxed);
        Poll::Ready(Turn::Load(self.take_over(queue)))
    }

    fn take_over(&self, queue: &mut Queue<V>) -> Claim<'a, K, V> {
        queue.occupy();
        // The writes so far have come before our load. SeqCst, as in `claim`.
        self.flight.state.fetch_and(!CANCELLED, SeqCst);
        Claim::of(self.flight.again())
    }
}

impl<K, V> Drop for Waiter<'_, K, V> {
    fn drop(&mut self) {
        let mut guard = lock(&self.flight.queue);
        let Some(queue) = guard.as_mut().filter(|queue| queue.has(&self.place)) else { return };
        let _waker = queue.leave(&self.place);
        // It may have been our turn, so pass that on.
        let _turn = queue.is_vacant().then(|| self.take_over(queue));
        drop(guard);
    }
}
