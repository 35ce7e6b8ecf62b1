//! The mechanism behind every ordered policy.
//!
//! A call changes the table first and queues word of it afterwards. Whoever locks the [`Consumer`] is
//! the consumer for one *turn*: it replays the queue into the ledger, and evicts.
//!
//! **Staying in step.** A key draws a ticket when it is added, and overwrites hand it on. Word of
//! one ticket may arrive in any order, so the consumer takes up a ticket only if the table still has
//! it. Its `Gone` is then yet to come. If word is ever lost, to a panic or to a call from inside a
//! turn, the next turn checks the whole ledger against the table.
//!
//! **No write is left behind.** A writer that finds the lock taken goes on its way. The consumer
//! looks at the queue again after letting go of it, and a fence on each side makes sure that one
//! of the two sees the other.
//!
//! Listeners and destructors run after the turn, so they may call the cache like anyone else.

mod ledger;
pub(super) mod order;
mod pending;
mod queue;
mod readers;
mod service;
mod turn;

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, TryLockError};

use crossbeam_utils::CachePadded;

use self::ledger::Ledger;
pub(crate) use self::ledger::MakeOrder;
pub use self::order::{EntryId, EvictionOrder};
use self::pending::{Pending, Pushed};
use self::queue::{Access, Kind};
pub(crate) use self::service::Service;
use self::turn::{Consumer, Turn};
use super::evictor::{Context, Evictor, Traits};
use crate::engine::{Call, Entry, Lazy};
use crate::events::Cause;
use crate::store::Usage;
use crate::sync::{
    AtomicU64, AtomicUsize, Mutex, MutexGuard, Relaxed, SeqCst, fence, lock, thread, thread_token,
};

/// Tries for room before a caller sleeps. Waking it would take longer than most turns.
const SPINS: usize = if cfg!(gentab_shim) { 0 } else { 400 };

/// How the accesses of an ordered cache are queued.
#[derive(Clone)]
pub(crate) struct Queueing {
    /// The most writes that may be pending.
    pub(crate) limit: usize,
    pub(crate) service: Option<Arc<Service>>,
}

impl Queueing {
    /// The policy that keeps the orders that `make_order` makes.
    pub(crate) fn evictor(self, make_order: Box<MakeOrder>) -> Box<dyn Evictor> {
        Box::new(Ordered { make_order: make_order.into(), queueing: self, shared: Lazy::default() })
    }
}

struct Ordered {
    make_order: Arc<MakeOrder>,
    queueing: Queueing,
    /// Made by the first write.
    shared: Lazy<Shared>,
}

/// What the callers and the consumer share.
struct Shared {
    pending: Pending,
    tickets: CachePadded<AtomicU64>,
    /// Made by the first turn.
    consumer: CachePadded<Mutex<Option<Consumer>>>,
    /// The consumer's thread token, by which it knows a call from inside its turn.
    owner: AtomicUsize,
    /// Threads that wait for a turn.
    waiting: AtomicUsize,
    /// Nonzero if word of a write may have been lost.
    in_doubt: AtomicUsize,
}

impl Shared {
    fn has_work(&self, call: &Call<'_>) -> bool {
        self.pending.has_writes(call) || self.in_doubt.load(Relaxed) != 0
    }

    /// Waits for the lock. `None` if this thread has it already, and then that turn is followed by a
    /// full check.
    fn wait_for_turn(&self) -> Option<MutexGuard<'_, Option<Consumer>>> {
        if self.owner.load(Relaxed) == thread_token() {
            self.in_doubt.swap(1, SeqCst);
            return None;
        }
        self.waiting.fetch_add(1, Relaxed);
        let consumer = lock(&self.consumer);
        self.waiting.fetch_sub(1, Relaxed);
        Some(consumer)
    }
}

impl Evictor for Ordered {
    /// Marks serve only to say what is recent: what was used in this period or the last.
    fn traits(&self) -> Traits {
        Traits { recency: 62, has_note: true, hears_all: true }
    }

    fn renewed(&self) -> Box<dyn Evictor> {
        let (make_order, queueing) = (Arc::clone(&self.make_order), self.queueing.clone());
        Box::new(Self { make_order, queueing, shared: Lazy::default() })
    }

    fn mark_new(&self, cx: &Context<'_>, _: u64, notes: &[AtomicU64]) -> u8 {
        cx.note(notes).store(self.shared().tickets.fetch_add(1, Relaxed), Relaxed);
        cx.stamp()
    }

    /// The consumer evicts for it later.
    fn on_insert<'g>(&self, cx: &Context<'g>, new: &Entry<'g>) {
        cx.call.count(1);
        // Queued first, so that a listener finds the key in the order.
        self.queue(cx, Kind::Stored, new, new.hash());
        cx.stored(new);
        self.prompt(cx);
    }

    fn on_read<'g>(&self, cx: &Context<'g>, entry: &Entry<'g>) {
        let stamp = cx.stamp();
        if entry.glimpse().mark() != stamp {
            { *entry }.remark(|_| Some(stamp));
        }
        self.queue(cx, Kind::Read, entry, entry.hash());
    }

    fn on_replace<'g>(&self, cx: &Context<'g>, _: &Entry<'g>, new: &Entry<'g>, usage: Usage) {
        if usage == Usage::Used {
            self.queue(cx, Kind::Overwritten, new, new.hash());
        } else if cx.weights.vary() {
            self.queue(cx, Kind::Stored, new, new.hash());
        }
    }

    fn fit<'g>(&self, cx: &Context<'g>, _: &Entry<'g>) {
        self.prompt(cx);
    }

    fn remove<'g>(&self, cx: &Context<'g>, mut entry: Entry<'g>, cause: Cause) -> bool {
        // `Hash` may panic, so it runs before the entry is out.
        let hash = entry.hash();
        let removed = cx.take_out(&mut entry);
        if removed {
            // Queued first, so that a listener that inserts finds the room.
            self.queue(cx, Kind::Gone, &entry, hash);
            cx.departed(&entry, cause);
            self.prompt(cx);
        }
        removed
    }

    fn pick<'g>(&self, cx: &Context<'g>) -> Option<Entry<'g>> {
        loop {
            let record = self.wait_and_apply(cx, |turn| turn.next_victim())??;
            if let Some(entry) = turn::find(cx, record.ticket, record.hash) {
                return Some(entry);
            }
        }
    }

    fn shrink(&self, cx: &Context<'_>) -> bool {
        self.catch_up(cx, false);
        cx.call.finish_resize();
        false
    }

    /// Applies all that is pending, and evicts what does not fit the limits.
    fn catch_up(&self, cx: &Context<'_>, trim: bool) {
        if let Some(shared) = self.shared.get() {
            self.wait_and_apply(cx, |turn| {
                turn.shed(None);
                if trim {
                    turn.trim(&shared.pending);
                }
            });
        }
    }
}

impl Ordered {
    #[inline]
    fn shared(&self) -> &Shared {
        self.shared.get_or_init(|| Shared {
            pending: Pending::new(self.queueing.limit),
            tickets: CachePadded::new(AtomicU64::new(1)),
            consumer: CachePadded::new(Mutex::new(None)),
            owner: AtomicUsize::new(0),
            waiting: AtomicUsize::new(0),
            in_doubt: AtomicUsize::new(0),
        })
    }

    /// Queues word of an access, waiting for room if there is none. After a write, the caller goes
    /// on to [`prompt`](Self::prompt).
    #[inline(always)]
    fn queue(&self, cx: &Context<'_>, kind: Kind, entry: &Entry<'_>, hash: u64) {
        let access = Access { kind, ticket: cx.note(entry.glimpse().notes()).load(Relaxed), hash };
        match self.shared().pending.push(cx.call, access) {
            Pushed::Full => self.queue_when_drained(cx, access),
            Pushed::Due if kind == Kind::Read => self.prompt(cx),
            Pushed::Due | Pushed::Queued => {}
        }
    }

    #[cold]
    fn queue_when_drained(&self, cx: &Context<'_>, access: Access) {
        let (shared, service) = (self.shared(), self.queueing.service.as_deref());
        for () in std::iter::repeat_n((), SPINS) {
            if service.is_some() || shared.owner.load(Relaxed) == 0 {
                break;
            }
            std::hint::spin_loop();
            if shared.pending.push(cx.call, access) != Pushed::Full {
                return;
            }
        }
        // Contents that were cleared need no order.
        while !cx.call.is_cleared() {
            if !service.is_some_and(Service::await_round)
                && self.wait_and_apply(cx, |_| ()).is_none()
                || shared.pending.push(cx.call, access) != Pushed::Full
            {
                return;
            }
        }
    }

    /// Sees to it that what is queued gets applied, without waiting for another thread.
    fn prompt(&self, cx: &Context<'_>) {
        // Pairs with the fence in `has_leftovers`, or with the service thread's.
        fence(SeqCst);
        match &self.queueing.service {
            Some(service) => service.wake(),
            None if self.try_turn(cx) => self.take_leftovers(cx),
            None => {}
        }
    }

    /// Takes a turn unless another thread is having one.
    fn try_turn(&self, cx: &Context<'_>) -> bool {
        let consumer = match self.shared().consumer.try_lock() {
            Ok(consumer) => consumer,
            Err(TryLockError::Poisoned(consumer)) => consumer.into_inner(),
            Err(TryLockError::WouldBlock) => return false,
        };
        self.take_turn(cx, consumer, |_| ());
        true
    }

    /// After a turn, takes more for as long as there is work and nobody else to do it. That may be
    /// long, so each has a call of its own, which lets go of its victims.
    fn take_leftovers(&self, cx: &Context<'_>) {
        while self.has_leftovers(cx.call)
            && self.try_turn(&Context { call: &cx.call.fork(), ..*cx })
        {}
    }

    fn has_leftovers(&self, call: &Call<'_>) -> bool {
        // Pairs with the fence in `prompt`.
        fence(SeqCst);
        let shared = self.shared();
        self.queueing.service.is_none()
            && shared.has_work(call)
            && shared.waiting.load(Relaxed) == 0
    }

    /// Waits for a turn, applies every access that came before this call, and ends with `then`.
    /// `None` from inside a turn.
    fn wait_and_apply<R>(
        &self,
        cx: &Context<'_>,
        then: impl FnOnce(&mut Turn<'_, '_>) -> R,
    ) -> Option<R> {
        let pending = &self.shared().pending;
        let queued = pending.writes_queued(cx.call);
        let consumer = self.shared().wait_for_turn()?;
        let result = self.take_turn(&Context { call: &cx.call.fork(), ..*cx }, consumer, |turn| {
            while pending.writes_taken(cx.call) < queued {
                // A writer is between claiming its cell and filling it.
                thread::yield_now();
                turn.replay(pending);
            }
            then(turn)
        });
        self.take_leftovers(cx);
        Some(result)
    }

    /// Applies what is queued, and ends with `then`.
    fn take_turn<R>(
        &self,
        cx: &Context<'_>,
        mut guard: MutexGuard<'_, Option<Consumer>>,
        then: impl FnOnce(&mut Turn<'_, '_>) -> R,
    ) -> R {
        let shared = self.shared();
        shared.owner.store(thread_token(), Relaxed);
        let consumer = guard.get_or_insert_with(|| Consumer::new(Ledger::new(&*self.make_order)));
        let mut turn = Turn::new(cx, consumer);
        // A key's `Hash` runs when the table grows or shrinks under an eviction.
        let result = catch_unwind(AssertUnwindSafe(|| {
            turn.replay(&shared.pending);
            if shared.in_doubt.load(Relaxed) != 0 && shared.in_doubt.swap(0, SeqCst) != 0 {
                turn.audit();
            }
            then(&mut turn)
        }));
        let departed = turn.end(&shared.pending);
        shared.owner.store(0, Relaxed);
        drop(guard);
        let report = || departed.iter().for_each(|(entry, cause)| cx.expelled(entry, *cause));
        catch_unwind(AssertUnwindSafe(report)).and(result).unwrap_or_else(|panic| {
            // The batch was cut short, or the caller's own access was still waiting for room.
            shared.in_doubt.swap(1, SeqCst);
            resume_unwind(panic)
        })
    }
}
