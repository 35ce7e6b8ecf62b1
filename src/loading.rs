//! Loads in flight, and the hand-over from a loader to its waiters.
//!
//! Loaders and waiters share a mutex. Writers must not wait, so they only set a flag to cancel a load.
//! If the loader is storing its result just then, they also interrupt its insert: either that has
//! taken effect, and the write comes after it, or it starts over and sees the flag.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::compute::Change;
use crate::engine::quietly;
use crate::store::Store;
use crate::sync::{AtomicUsize, Condvar, Mutex, RwLock, SeqCst, fence, lock, thread, unpoisoned};
use crate::table::Table;

const CANCELLED: usize = 1;
const STORING: usize = 2;

#[cfg(not(gentab_shim))]
type Hashing = crate::hasher::DefaultState;
/// A model checker must see the same table in each run.
#[cfg(gentab_shim)]
type Hashing = foldhash::fast::FixedState;

type SameHash<K, V> = Vec<Arc<Flight<K, V>>>;

/// The loads in flight, by the hash of their key.
pub(crate) struct Flights<K, V> {
    table: Table<u64, SameHash<K, V>, Hashing>,
    /// A pointer, so that the writes of a program that never loads do not bring this code with them.
    cancel: Cancel<K, V>,
}

type Cancel<K, V> = fn(&Flights<K, V>, Option<u64>, &dyn Fn(&K) -> bool, &dyn Fn(u64));

impl<K, V> Default for Flights<K, V> {
    fn default() -> Self {
        Self { table: Table::default(), cancel: Self::cancel_matching }
    }
}

/// One run of a loader. It lingers as garbage, so it gives up its key and its result when it ends.
struct Flight<K, V> {
    hash: u64,
    /// The contents that the load started on.
    contents: Arc<()>,
    /// `None` once the loader has taken it to store it.
    key: RwLock<Option<K>>,
    flags: AtomicUsize,
    state: Mutex<State<V>>,
    ended: Condvar,
}

struct State<V> {
    /// Where the result goes, shared with the waiters that want it. `None` once the flight has ended.
    mailbox: Option<Mailbox<V>>,
    /// The thread that the flight needs in order to end. `None` while an async loader is suspended.
    runner: Option<thread::ThreadId>,
    wakers: BTreeMap<u64, Waker>,
    last_waiter: u64,
}

/// A mutex, so that waiters may clone a value that is not `Sync`.
type Mailbox<V> = Arc<Mutex<Option<V>>>;

impl<K, V> Flight<K, V> {
    /// Whether the key `matches`, or `None` if the loader has taken it. Never waits.
    fn is_for(&self, matches: impl Fn(&K) -> bool) -> Option<bool> {
        self.key.try_read().ok()?.as_ref().map(matches)
    }

    fn take_key(&self) -> Option<K> {
        unpoisoned(self.key.write()).take()
    }
}

/// What a caller that missed is to do.
pub(crate) enum Role<'a, K, V> {
    Load(Loader<'a, K, V>),
    Wait(Waiter<K, V>, K),
}

impl<K: Eq, V> Flights<K, V> {
    /// Starts a load of `key`, or joins the one in flight.
    pub(crate) fn join(&self, hash: u64, key: K, contents: &Arc<()>) -> Role<'_, K, V> {
        let state = State {
            mailbox: Some(Arc::new(Mutex::new(None))),
            runner: Some(thread::current().id()),
            wakers: BTreeMap::new(),
            last_waiter: 0,
        };
        let flight = Arc::new(Flight {
            hash,
            contents: Arc::clone(contents),
            key: RwLock::new(Some(key)),
            flags: AtomicUsize::new(0),
            state: Mutex::new(state),
            ended: Condvar::new(),
        });
        // Made first, so that a panic from here on still ends the flight.
        let loader = Loader { flights: self, flight };
        let mut ahead = None;
        self.table.compute(hash, |flights| {
            let flights = flights.map_or(&[][..], Vec::as_slice);
            ahead = flights.iter().find_map(|other| {
                let same = other.is_for(|key| loader.flight.is_for(|own| own == key) == Some(true));
                (same != Some(false)).then(|| (Arc::clone(other), same.is_some()))
            });
            match ahead {
                Some(_) => Change::Keep,
                None => Change::Put(flights.iter().chain([&loader.flight]).cloned().collect()),
            }
        });
        let Some((flight, same_key)) = ahead else { return Role::Load(loader) };
        // A load that a write or a `clear` has overtaken is too old for us: wait, then start anew.
        let good = same_key
            && flight.flags.load(SeqCst) & CANCELLED == 0
            && Arc::ptr_eq(&flight.contents, contents);
        let key = loader.flight.take_key().expect("a flight that never started has its key");
        Role::Wait(Waiter::new(flight, good), key)
    }
}

impl<K, V> Flights<K, V> {
    /// Keeps the loads of keys that `matches` from storing their results.
    #[inline]
    pub(crate) fn cancel(
        &self,
        hash: Option<u64>,
        matches: &dyn Fn(&K) -> bool,
        interrupt: &dyn Fn(u64),
    ) {
        (self.cancel)(self, hash, matches, interrupt);
    }

    fn cancel_matching(
        &self,
        hash: Option<u64>,
        matches: &dyn Fn(&K) -> bool,
        interrupt: &dyn Fn(u64),
    ) {
        let cancel = |flights: &SameHash<K, V>| {
            for flight in flights.iter().filter(|flight| flight.is_for(matches) != Some(false)) {
                if flight.flags.fetch_or(CANCELLED, SeqCst) & STORING != 0 {
                    // Pairs with the fence in `is_wanted`.
                    fence(SeqCst);
                    interrupt(flight.hash);
                }
            }
        };
        match hash {
            Some(hash) => drop(self.table.read(&hash, cancel)),
            None => self.table.store().for_each(|_, _, flights| cancel(flights)),
        }
    }

    pub(crate) fn reclaim(&self) {
        self.table.reclaim();
    }
}

/// The right to load a key. Dropping it, for whatever reason, ends the flight and wakes the waiters.
pub(crate) struct Loader<'a, K, V> {
    flights: &'a Flights<K, V>,
    flight: Arc<Flight<K, V>>,
}

impl<K, V> Loader<'_, K, V> {
    pub(crate) fn hash(&self) -> u64 {
        self.flight.hash
    }

    pub(crate) fn with_key<R>(&self, f: impl FnOnce(&K) -> R) -> R {
        let key = unpoisoned(self.flight.key.read());
        f(key.as_ref().expect("the key is taken only to store the result"))
    }

    /// Makes one poll of an async loader, which may have moved to another thread.
    pub(crate) fn poll<R>(&self, poll: impl FnOnce() -> Poll<R>) -> Poll<R> {
        lock(&self.flight.state).runner = Some(thread::current().id());
        let result = poll();
        if result.is_pending() {
            lock(&self.flight.state).runner = None;
        }
        result
    }

    /// Ends the flight without a load, and gives the key back.
    pub(crate) fn abandon(self) -> K {
        self.end();
        self.flight.take_key().expect("the key is taken only to store the result")
    }

    /// Hands out the key, for storing the result.
    pub(crate) fn begin_storing(&self) -> K {
        self.flight.flags.fetch_or(STORING, SeqCst);
        self.flight.take_key().expect("a result is stored once")
    }

    pub(crate) fn started_on(&self, contents: &Arc<()>) -> bool {
        Arc::ptr_eq(&self.flight.contents, contents)
    }

    pub(crate) fn is_wanted(&self) -> bool {
        fence(SeqCst);
        self.flight.flags.load(SeqCst) & CANCELLED == 0
    }

    /// Leaves a copy of `value` for the waiters, if there are any.
    pub(crate) fn share(&self, value: &V)
    where
        V: Clone,
    {
        let mailbox = lock(&self.flight.state).mailbox.clone();
        if let Some(mailbox) = mailbox.filter(|mailbox| Arc::strong_count(mailbox) > 2) {
            let value = value.clone();
            *lock(&mailbox) = Some(value);
        }
    }

    /// Ends the flight. Callers that come later start another.
    pub(crate) fn end(&self) {
        let flight = &self.flight;
        let Some(_mailbox) = lock(&flight.state).mailbox.clone() else { return };
        self.flights.table.compute(flight.hash, |flights| {
            let flights = flights.map_or(&[][..], Vec::as_slice);
            let others: Vec<_> =
                flights.iter().filter(|f| !Arc::ptr_eq(f, flight)).cloned().collect();
            match others.len() {
                left if left == flights.len() => Change::Keep,
                0 => Change::Remove,
                _ => Change::Put(others),
            }
        });
        let mut state = lock(&flight.state);
        (state.mailbox, state.runner) = (None, None);
        let wakers = std::mem::take(&mut state.wakers);
        let awaited = state.last_waiter > 0;
        drop(state);
        // A notification is a system call even if nobody waits.
        if awaited {
            flight.ended.notify_all();
        }
        // Quietly, since the entry may be linked and not yet counted.
        wakers.into_values().for_each(|waker| quietly(|| waker.wake()));
    }
}

impl<K, V> Drop for Loader<'_, K, V> {
    fn drop(&mut self) {
        self.end();
        drop(self.flight.take_key());
    }
}

/// A caller that waits for another's load.
pub(crate) struct Waiter<K, V> {
    flight: Arc<Flight<K, V>>,
    mailbox: Option<Mailbox<V>>,
    id: u64,
}

impl<K, V> Waiter<K, V> {
    fn new(flight: Arc<Flight<K, V>>, wants_result: bool) -> Self {
        let mut state = lock(&flight.state);
        state.last_waiter += 1;
        let (id, runner) = (state.last_waiter, state.runner);
        let mailbox = state.mailbox.clone().filter(|_| wants_result);
        drop(state);
        assert!(
            runner != Some(thread::current().id()),
            "a loader tried to load its own key, and would have waited for itself for ever"
        );
        Self { flight, mailbox, id }
    }

    /// Blocks until the flight ends.
    pub(crate) fn wait(&self) {
        let mut state = lock(&self.flight.state);
        while state.mailbox.is_some() {
            state = unpoisoned(self.flight.ended.wait(state));
        }
    }

    /// Is ready once the flight has ended.
    pub(crate) fn poll(&self, context: &Context<'_>) -> Poll<()> {
        // Cloned and dropped outside the lock, since a waker runs the executor's code.
        let waker = context.waker().clone();
        let mut state = lock(&self.flight.state);
        if state.mailbox.is_none() {
            return Poll::Ready(());
        }
        let _previous = state.wakers.insert(self.id, waker);
        drop(state);
        Poll::Pending
    }

    /// The result of a flight that has ended, if it had one that is good for us.
    pub(crate) fn result(&self) -> Option<V>
    where
        V: Clone,
    {
        lock(self.mailbox.as_ref()?).clone()
    }
}

impl<K, V> Drop for Waiter<K, V> {
    fn drop(&mut self) {
        let _waker = lock(&self.flight.state).wakers.remove(&self.id);
    }
}
