//! The mechanism behind every ordered policy.
//!
//! A call changes the table first and queues word of it afterwards. Whoever holds the [`Books`] is
//! the consumer for one *turn*: it replays the queue into the ledger, and evicts.
//!
//! **Staying in step.** A key draws a ticket when it is added, and overwrites hand it on. Word of
//! one ticket may arrive in any order, so the consumer takes up a ticket only if the table still has
//! it. Its `Gone` is then yet to come. If word is ever lost, to a panic or to a call from inside a
//! turn, the next turn checks the whole ledger against the table.
//!
//! **No write is left behind.** A writer that finds the books taken goes on its way. The consumer
//! looks at the queue again after letting go of them, and a fence on each side makes sure that one
//! of the two sees the other.
//!
//! Listeners and destructors run after the turn, so they may call the cache like anyone else.

use std::hash::{BuildHasher, Hash};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::TryLockError;
use std::{mem, ptr};

use crossbeam_utils::CachePadded;

use super::service::Service;
use crate::cache::Cause;
use crate::cache::core::{Core, Entry, View};
use crate::policy::EntryId;
use crate::policy::ledger::{Ledger, MakeOrder, Record};
use crate::policy::pending::{Access, Kind, Pending, Pushed};
use crate::sync::{
    AtomicU64, AtomicUsize, Mutex, MutexGuard, Relaxed, SeqCst, fence, lock, thread, thread_token,
};

const READS_AT_ONCE: usize = 32;
/// Tries for room before a caller sleeps. Waking it would take longer than most turns.
const SPINS: usize = if cfg!(gentab_shim) { 0 } else { 400 };

/// The settings of an ordered cache.
pub(in crate::cache) struct Ordered {
    pub(in crate::cache) make_order: Box<MakeOrder>,
    pub(in crate::cache) pending_limit: usize,
    pub(in crate::cache) service: Option<Service>,
}

/// The queue and the books of one set of contents.
pub(in crate::cache) struct Desk {
    pending: Pending,
    tickets: CachePadded<AtomicU64>,
    /// Made by the first turn.
    books: CachePadded<Mutex<Option<Books>>>,
    /// The consumer's thread token, by which it knows a call from inside its turn.
    consumer: AtomicUsize,
    /// Threads that wait for a turn.
    waiting: AtomicUsize,
    /// Nonzero if word of a write may have been lost.
    in_doubt: AtomicUsize,
}

struct Books {
    ledger: Ledger,
    /// Kept for its buffer.
    batch: Vec<(u64, Access)>,
}

impl Desk {
    fn has_work(&self) -> bool {
        self.pending.has_writes() || self.in_doubt.load(Relaxed) != 0
    }

    /// Waits for the books. `None` if this thread has them already, and then that turn is followed
    /// by a full check.
    fn wait_for_books(&self) -> Option<MutexGuard<'_, Option<Books>>> {
        if self.consumer.load(Relaxed) == thread_token() {
            self.in_doubt.swap(1, SeqCst);
            return None;
        }
        self.waiting.fetch_add(1, Relaxed);
        let books = lock(&self.books);
        self.waiting.fetch_sub(1, Relaxed);
        Some(books)
    }
}

impl Ordered {
    #[inline]
    fn desk<'g, K, V, S>(&self, view: View<'g, K, V, S>) -> &'g Desk {
        view.state().desk.get_or_init(|| Desk {
            pending: Pending::new(self.pending_limit),
            tickets: CachePadded::new(AtomicU64::new(1)),
            books: CachePadded::new(Mutex::new(None)),
            consumer: AtomicUsize::new(0),
            waiting: AtomicUsize::new(0),
            in_doubt: AtomicUsize::new(0),
        })
    }

    pub(super) fn draw_ticket<K, V, S>(&self, view: View<'_, K, V, S>) -> u64 {
        self.desk(view).tickets.fetch_add(1, Relaxed)
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    /// The note that holds an entry's ticket.
    #[inline]
    pub(super) fn ticket<'a>(&self, notes: &'a [AtomicU64]) -> &'a AtomicU64 {
        &notes[usize::from(self.scale.is_some())]
    }

    /// Queues word of an access, waiting for room if there is none. After a write, the caller goes
    /// on to [`prompt`](Self::prompt).
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn queue(
        &self,
        ordered: &Ordered,
        kind: Kind,
        entry: Entry<'_, K, V, S>,
        hash: u64,
    ) {
        let view = entry.view();
        let access = Access { kind, ticket: self.ticket(entry.notes()).load(Relaxed), hash };
        match ordered.desk(view).pending.push(access) {
            Pushed::Full => self.queue_when_drained(ordered, view, access),
            Pushed::Due if kind == Kind::Read => self.prompt(ordered, view),
            Pushed::Due | Pushed::Queued => {}
        }
    }

    #[cold]
    fn queue_when_drained(&self, ordered: &Ordered, view: View<'_, K, V, S>, access: Access) {
        let desk = ordered.desk(view);
        for () in std::iter::repeat_n((), SPINS) {
            if ordered.service.is_some() || desk.consumer.load(Relaxed) == 0 {
                break;
            }
            std::hint::spin_loop();
            if desk.pending.push(access) != Pushed::Full {
                return;
            }
        }
        // Contents that were cleared need no order.
        while ptr::eq(view.state(), view.call().view().state()) {
            if !ordered.service.as_ref().is_some_and(Service::await_round)
                && self.catch_up(ordered, view, |_| ()).is_none()
                || desk.pending.push(access) != Pushed::Full
            {
                return;
            }
        }
    }

    /// Sees to it that what is queued gets applied, without waiting for another thread.
    #[inline(never)]
    pub(super) fn prompt(&self, ordered: &Ordered, view: View<'_, K, V, S>) {
        // Pairs with the fence in `has_leftovers`, or with the service thread's.
        fence(SeqCst);
        match &ordered.service {
            Some(service) => service.wake(),
            None => self.volunteer(ordered, view),
        }
    }

    /// Takes turns for as long as there is work and nobody else to do it.
    fn volunteer(&self, ordered: &Ordered, view: View<'_, K, V, S>) {
        let desk = ordered.desk(view);
        loop {
            let books = match desk.books.try_lock() {
                Ok(books) => books,
                Err(TryLockError::Poisoned(books)) => books.into_inner(),
                Err(TryLockError::WouldBlock) => return,
            };
            self.take_turn(ordered, view, books, |turn| turn.replay());
            if !Self::has_leftovers(ordered, desk) {
                return;
            }
        }
    }

    /// Whether the thread that has just had a turn must take another.
    fn has_leftovers(ordered: &Ordered, desk: &Desk) -> bool {
        // Pairs with the fence in `prompt`.
        fence(SeqCst);
        ordered.service.is_none() && desk.has_work() && desk.waiting.load(Relaxed) == 0
    }

    /// Waits for a turn, applies every access that came before this call, and ends with `then`.
    /// `None` from inside a turn.
    fn catch_up<'g, R>(
        &self,
        ordered: &Ordered,
        view: View<'g, K, V, S>,
        then: impl FnOnce(&mut Turn<'_, 'g, K, V, S>) -> R,
    ) -> Option<R> {
        let desk = ordered.desk(view);
        let queued = desk.pending.writes_queued();
        let result = self.take_turn(ordered, view, desk.wait_for_books()?, |turn| {
            turn.replay();
            while desk.pending.writes_taken() < queued {
                // A writer is between claiming its cell and filling it.
                thread::yield_now();
                turn.replay();
            }
            then(turn)
        });
        if Self::has_leftovers(ordered, desk) {
            self.volunteer(ordered, view);
        }
        Some(result)
    }

    fn take_turn<'g, R>(
        &self,
        ordered: &Ordered,
        view: View<'g, K, V, S>,
        mut guard: MutexGuard<'_, Option<Books>>,
        work: impl FnOnce(&mut Turn<'_, 'g, K, V, S>) -> R,
    ) -> R {
        let desk = ordered.desk(view);
        desk.consumer.store(thread_token(), Relaxed);
        let Books { ledger, batch } = guard.get_or_insert_with(|| Books {
            ledger: Ledger::new(&*ordered.make_order),
            batch: Vec::new(),
        });
        let mut turn = Turn { core: self, view, desk, ledger, batch, departed: Vec::new() };
        // A key's `Hash` runs when the table grows or shrinks under an eviction.
        let result = catch_unwind(AssertUnwindSafe(|| work(&mut turn)));
        let departed = turn.departed;
        desk.pending.free_writes();
        desk.consumer.store(0, Relaxed);
        drop(guard);
        let report = || departed.into_iter().for_each(|(entry, cause)| self.expelled(entry, cause));
        catch_unwind(AssertUnwindSafe(report)).and(result).unwrap_or_else(|panic| {
            // The batch was cut short, or the caller's own access was still waiting for room.
            desk.in_doubt.swap(1, SeqCst);
            resume_unwind(panic)
        })
    }

    /// Applies all that is pending, and evicts what does not fit the limits.
    pub(super) fn drain(&self, ordered: &Ordered) {
        let call = self.engine.enter();
        if call.view().state().desk.get().is_some() {
            self.catch_up(ordered, call.view(), |turn| turn.shed(None));
        }
    }

    /// The entry that the order would evict next.
    pub(super) fn ordered_pick<'g>(
        &self,
        ordered: &Ordered,
        view: View<'g, K, V, S>,
    ) -> Option<Entry<'g, K, V, S>> {
        self.catch_up(ordered, view, |turn| {
            loop {
                let id = turn.ledger.victim()?;
                match turn.ledger.record(id).and_then(|it| turn.find(it.ticket, it.hash)) {
                    Some(entry) => return Some(entry),
                    None => turn.ledger.remove(id),
                }
            }
        })?
    }
}

/// One spell as the consumer.
struct Turn<'t, 'g, K, V, S> {
    core: &'t Core<K, V, S>,
    view: View<'g, K, V, S>,
    desk: &'t Desk,
    ledger: &'t mut Ledger,
    batch: &'t mut Vec<(u64, Access)>,
    /// To be reported once the books are free.
    departed: Vec<(Entry<'g, K, V, S>, Cause)>,
}

impl<'g, K: Hash + Eq, V, S: BuildHasher> Turn<'_, 'g, K, V, S> {
    fn replay(&mut self) {
        let mut batch = mem::take(self.batch);
        self.desk.pending.take(&mut batch);
        for run in batch.chunk_by(|a, b| a.1.kind == Kind::Read && b.1.kind == Kind::Read) {
            for accesses in run.chunks(READS_AT_ONCE) {
                if accesses[0].1.kind != Kind::Read || !self.apply_reads(accesses) {
                    accesses.iter().for_each(|&(_, access)| self.apply(access));
                }
            }
        }
        *self.batch = batch;
        if self.desk.in_doubt.load(Relaxed) != 0 && self.desk.in_doubt.swap(0, SeqCst) != 0 {
            self.audit();
        }
    }

    /// Looks all the ids up first, so that their cache misses overlap. Does nothing and returns
    /// false if one is unknown.
    #[inline]
    fn apply_reads(&mut self, reads: &[(u64, Access)]) -> bool {
        let mut ids = [EntryId::default(); READS_AT_ONCE];
        for (id, (_, access)) in ids.iter_mut().zip(reads) {
            let Some(known) = self.ledger.id(access.ticket) else { return false };
            *id = known;
        }
        for &id in &ids[..reads.len()] {
            self.ledger.call(|order| order.read(id));
        }
        true
    }

    #[inline]
    fn apply(&mut self, access: Access) {
        let known = self.ledger.id(access.ticket);
        let id = match known {
            None if access.kind != Kind::Gone => self.admit(access),
            _ => known,
        };
        let Some(id) = id else { return };
        match access.kind {
            Kind::Read => _ = self.ledger.call(|order| order.read(id)),
            Kind::Gone => self.ledger.remove(id),
            Kind::Stored if known.is_none() => {}
            Kind::Stored => self.reweigh(id, access),
            Kind::Overwritten => {
                self.ledger.call(|order| order.overwrite(id));
                self.reweigh(id, access);
            }
        }
    }

    fn find(&self, ticket: u64, hash: u64) -> Option<Entry<'g, K, V, S>> {
        self.view.find(hash, |entry| self.core.ticket(entry.notes()).load(Relaxed) == ticket)
    }

    fn max_weight(&self) -> u64 {
        self.core.scale.as_ref().map_or(u64::MAX, |scale| scale.max())
    }

    fn fits(&self, newcomer: Option<Record>) -> bool {
        self.ledger.fits(newcomer, self.core.engine.capacity(), self.max_weight())
    }

    /// Makes room for a ticket that is new to the ledger, or refuses it.
    fn admit(&mut self, Access { ticket, hash, .. }: Access) -> Option<EntryId> {
        let entry = self.find(ticket, hash)?;
        let record = Record { ticket, hash, weight: self.core.weight_in(|| entry.notes()) };
        while !self.fits(Some(record)) {
            // The budget may have shrunk since the newcomer was let in.
            let hopeful = record.weight <= self.max_weight();
            let Some(victim) = hopeful.then(|| self.ledger.victim()).flatten() else {
                self.expel(record, Cause::Refused);
                return None;
            };
            self.evict(victim);
        }
        if self.ledger.ends_period() {
            self.view.state().period.fetch_add(1, Relaxed);
        }
        Some(self.ledger.insert(record))
    }

    fn reweigh(&mut self, id: EntryId, Access { ticket, hash, .. }: Access) {
        if self.core.scale.is_none() {
            return;
        }
        if let Some(entry) = self.find(ticket, hash) {
            let weight = self.core.weight_in(|| entry.notes());
            self.ledger.reweigh(id, weight);
            if weight > self.max_weight() {
                self.evict(id);
            }
            self.shed(Some(id));
        }
    }

    /// Evicts until the limits hold. If the order names `written`, which has just gained weight,
    /// that starts afresh as a newcomer rather than be lost to its own write.
    fn shed(&mut self, written: Option<EntryId>) {
        let mut newcomer = None;
        while !self.fits(newcomer) {
            let Some(victim) = self.ledger.victim().or_else(|| self.ledger.last_resort()) else {
                return newcomer.into_iter().for_each(|it| self.expel(it, Cause::Evicted));
            };
            if Some(victim) == written {
                newcomer = self.ledger.record(victim);
                self.ledger.remove(victim);
            } else {
                self.evict(victim);
            }
        }
        if let Some(record) = newcomer {
            self.ledger.insert(record);
        }
    }

    fn evict(&mut self, id: EntryId) {
        if let Some(record) = self.ledger.record(id) {
            self.expel(record, Cause::Evicted);
            self.ledger.remove(id);
        }
    }

    /// Takes the ticket's entry out of the table, unless another thread has.
    fn expel(&mut self, record: Record, cause: Cause) {
        while let Some(mut entry) = self.find(record.ticket, record.hash) {
            if entry.remove() {
                self.core.unweigh(entry);
                if self.core.is_heard() {
                    self.departed.push((entry, cause));
                }
                return;
            }
        }
    }

    /// Brings the ledger into step with the table, without relying on the queue.
    #[cold]
    fn audit(&mut self) {
        for (id, record) in self.ledger.all() {
            if self.find(record.ticket, record.hash).is_none() {
                self.ledger.remove(id);
            }
        }
        let (mut present, mut from) = (Vec::new(), Some(0));
        while let Some(hash) = from {
            from = self.view.scan(hash, 64, |entry| {
                let ticket = self.core.ticket(entry.notes()).load(Relaxed);
                let known = self.ledger.id(ticket).and_then(|id| self.ledger.record(id));
                let hash = known.map_or_else(|| entry.hash(), |record| record.hash);
                present.push(Access { kind: Kind::Stored, ticket, hash });
            });
        }
        present.sort_unstable_by_key(|access| access.ticket);
        present.into_iter().for_each(|access| self.apply(access));
        self.shed(None);
    }
}
