//! The callers that wait for one key, and the outcome that they share.

use std::any::Any;
use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use crate::engine::{TINY, quietly};
use crate::sync::{Condvar, Mutex, lock, unpoisoned};

/// So many waiters are all woken when a loader gives up.
const FEW: usize = if TINY { 0 } else { 16 };

/// A value, or a loading cache's reason for having none.
pub(crate) type Outcome<V> = Result<V, Arc<dyn Any + Send + Sync>>;

/// An outcome and its round. A mutex, so that waiters may clone a value that is not `Sync`.
type Mailbox<V> = Arc<Mutex<Option<(u64, Outcome<V>)>>>;

pub(super) type Wakers = BTreeMap<u64, Waker>;

pub(super) struct Queue<V> {
    mailbox: Mailbox<V>,
    /// How many times a waiter has taken over.
    round: u64,
    /// Whether the loader has given up, and no waiter has taken over yet.
    vacant: bool,
    len: usize,
    /// By the waiters' numbers, which ascend.
    wakers: Wakers,
    next: u64,
    /// The first waiter that has come since a loader last gave up.
    newcomer: u64,
}

/// A waiter's place in a queue.
pub(super) struct Place<V> {
    number: u64,
    mailbox: Mailbox<V>,
    /// The first round whose outcome is good for it. `None` if it may wait for another key.
    since: Option<u64>,
}

/// Where the outcome of a round goes.
pub(super) struct Address<V>(Mailbox<V>, u64);

impl<V> Default for Queue<V> {
    fn default() -> Self {
        let (mailbox, wakers) = (Arc::new(Mutex::new(None)), Wakers::new());
        Self { mailbox, round: 0, vacant: false, len: 0, wakers, next: 0, newcomer: 0 }
    }
}

impl<V> Queue<V> {
    /// A load that a write has `overtaken` is too old for the waiter.
    pub(super) fn join(&mut self, same_key: bool, overtaken: bool) -> Place<V> {
        (self.len, self.next) = (self.len + 1, self.next + 1);
        let since = same_key.then_some(self.round + u64::from(overtaken));
        Place { number: self.next - 1, mailbox: Arc::clone(&self.mailbox), since }
    }

    pub(super) fn has(&self, place: &Place<V>) -> bool {
        Arc::ptr_eq(&self.mailbox, &place.mailbox)
    }

    pub(super) fn register(&mut self, place: &Place<V>, waker: Waker) -> Option<Waker> {
        self.wakers.insert(place.number, waker)
    }

    pub(super) fn leave(&mut self, place: &Place<V>) -> Option<Waker> {
        self.len -= 1;
        self.wakers.remove(&place.number)
    }

    pub(super) fn is_vacant(&self) -> bool {
        self.vacant
    }

    /// Offers the load to the waiters, if there are any, and returns those to wake.
    ///
    /// To wake all at each failure would be quadratic. So of many, only the oldest is woken, and those that
    /// never were: a future that nobody polls any more mostly drops out before its turn comes.
    pub(super) fn vacate(&mut self) -> Option<Wakers> {
        self.vacant = self.len > 0;
        let first = if self.wakers.len() > FEW { self.newcomer } else { 0 };
        let mut woken = self.wakers.split_off(&first);
        woken.extend(self.wakers.pop_first());
        self.newcomer = self.next;
        self.vacant.then_some(woken)
    }

    pub(super) fn occupy(&mut self) {
        (self.vacant, self.round) = (false, self.round + 1);
    }

    /// `None` if nobody is left.
    pub(super) fn address(&self) -> Option<Address<V>> {
        (self.len > 0).then(|| Address(Arc::clone(&self.mailbox), self.round))
    }

    pub(super) fn take_wakers(&mut self) -> Wakers {
        std::mem::take(&mut self.wakers)
    }
}

impl<V> Address<V> {
    pub(super) fn send(&self, outcome: Outcome<V>) {
        *lock(&self.0) = Some((self.1, outcome));
    }
}

impl<V> Place<V> {
    pub(super) fn is_for_the_same_key(&self) -> bool {
        self.since.is_some()
    }

    /// The outcome of a flight that has ended, if it had one that is good for us.
    pub(super) fn outcome(&self) -> Option<Outcome<V>>
    where
        V: Clone,
    {
        let (since, mailbox) = (self.since?, lock(&self.mailbox));
        mailbox.as_ref().filter(|(round, _)| *round >= since).map(|(_, outcome)| outcome.clone())
    }
}

/// Quietly, since the loaded entry may be linked and not yet counted.
pub(super) fn wake(wakers: Wakers) {
    wakers.into_values().for_each(|waker| quietly(|| waker.wake()));
}

/// Not `thread::park`, whose token belongs to the caller's own code.
#[derive(Default)]
struct Parker(Mutex<bool>, Condvar);

impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        *lock(&self.0) = true;
        self.1.notify_one();
    }
}

/// Lets a thread wait in the same queues as tasks do.
pub(crate) fn block_on<R>(future: impl Future<Output = R>) -> R {
    let (mut future, parker) = (pin!(future), Arc::new(Parker::default()));
    let waker = Waker::from(Arc::clone(&parker));
    loop {
        if let Poll::Ready(result) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return result;
        }
        let mut woken = lock(&parker.0);
        while !std::mem::take(&mut *woken) {
            woken = unpoisoned(parker.1.wait(woken));
        }
    }
}
