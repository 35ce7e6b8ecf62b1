//! What the consumer does in a turn: it replays the queue into the ledger, and evicts.

use std::mem;

use super::ledger::{Ledger, Record};
use super::order::EntryId;
use super::pending::{Pending, Upkeep};
use super::queue::{Access, Kind, Placed};
use crate::engine::Entry;
use crate::events::Cause;
use crate::policy::evictor::Context;
use crate::sync::Relaxed;
use crate::weight::Need;

const READS_AT_ONCE: usize = 32;

/// What passes from one turn to the next.
pub(super) struct Consumer {
    ledger: Ledger,
    /// Kept for its buffer.
    batch: Vec<Placed>,
    upkeep: Upkeep,
}

impl Consumer {
    pub(super) fn new(ledger: Ledger) -> Self {
        Self { ledger, batch: Vec::new(), upkeep: Upkeep::default() }
    }
}

/// The entry that has this ticket.
pub(super) fn find<'g>(cx: &Context<'g>, ticket: u64, hash: u64) -> Option<Entry<'g>> {
    cx.call.find(hash, |entry| cx.note(entry.glimpse().notes()).load(Relaxed) == ticket)
}

/// One spell as the consumer.
pub(super) struct Turn<'t, 'g> {
    cx: &'t Context<'g>,
    ledger: &'t mut Ledger,
    batch: &'t mut Vec<Placed>,
    upkeep: &'t mut Upkeep,
    /// To be reported once the lock is free.
    departed: Vec<(Entry<'g>, Cause)>,
}

impl<'t, 'g> Turn<'t, 'g> {
    pub(super) fn new(cx: &'t Context<'g>, consumer: &'t mut Consumer) -> Self {
        let Consumer { ledger, batch, upkeep } = consumer;
        Self { cx, ledger, batch, upkeep, departed: Vec::new() }
    }

    /// Makes room in the queue, and returns the entries that have left.
    pub(super) fn end(self, pending: &Pending) -> Vec<(Entry<'g>, Cause)> {
        pending.end_turn(self.cx.call, self.ledger.len(), self.upkeep);
        // A backlog must not leave a large buffer in a small cache.
        if self.batch.capacity() > 4 * Pending::room_for(self.ledger.len()) {
            *self.batch = Vec::new();
        }
        self.departed
    }

    /// Gives back all the memory that is not in use.
    pub(super) fn trim(&mut self, pending: &Pending) {
        pending.trim(self.cx.call);
        self.ledger.trim(0);
        *self.batch = Vec::new();
    }

    /// The entry that the order would evict next.
    pub(super) fn next_victim(&mut self) -> Option<Record> {
        loop {
            let id = self.ledger.victim(Need::Count, false)?;
            match self.ledger.record(id).filter(|it| find(self.cx, it.ticket, it.hash).is_some()) {
                Some(record) => return Some(record),
                None => self.ledger.remove(id),
            }
        }
    }

    pub(super) fn replay(&mut self, pending: &Pending) {
        let mut batch = mem::take(self.batch);
        pending.take(self.cx.call, self.ledger.len(), &mut batch);
        for run in batch.chunk_by(|a, b| a.1.kind == Kind::Read && b.1.kind == Kind::Read) {
            for accesses in run.chunks(READS_AT_ONCE) {
                if accesses[0].1.kind != Kind::Read || !self.apply_reads(accesses) {
                    accesses.iter().for_each(|&(_, access)| self.apply(access));
                }
            }
        }
        *self.batch = batch;
    }

    /// Looks all the ids up first, so that their cache misses overlap. Does nothing and returns
    /// false if one is unknown.
    #[inline]
    fn apply_reads(&mut self, reads: &[Placed]) -> bool {
        let mut ids = [EntryId::default(); READS_AT_ONCE];
        for (id, (_, access)) in ids.iter_mut().zip(reads) {
            let Some(known) = self.ledger.id(access.ticket) else { return false };
            *id = known;
        }
        for &id in &ids[..reads.len()] {
            self.ledger.used(id, |order| order.read(id));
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
            Kind::Read => self.ledger.used(id, |order| order.read(id)),
            Kind::Gone => self.ledger.remove(id),
            Kind::Stored if known.is_none() => {}
            Kind::Stored => self.reweigh(id, access),
            Kind::Overwritten => {
                self.ledger.used(id, |order| order.overwrite(id));
                self.reweigh(id, access);
            }
        }
    }

    fn need(&self, newcomer: Option<Record>) -> Option<Need> {
        self.ledger.need(newcomer, self.cx.capacity(), self.cx.weights.max())
    }

    /// Makes room for a ticket that is new to the ledger, or refuses it. An exempt one has been let in.
    fn admit(&mut self, Access { ticket, hash, .. }: Access) -> Option<EntryId> {
        let entry = find(self.cx, ticket, hash)?;
        let record = Record { ticket, hash, weight: self.cx.weights.of(&entry) };
        let exempt = self.cx.weights.is_exempt(&entry);
        while let Some(need) = self.need(Some(record)) {
            // The budget may have shrunk since the newcomer was let in.
            let hopeful = exempt || record.weight <= self.cx.weights.room();
            match hopeful.then(|| self.ledger.victim(need, exempt)).flatten() {
                Some(victim) => self.evict(victim),
                None if exempt => break,
                None => {
                    self.expel(record, Cause::Refused);
                    return None;
                }
            }
        }
        if self.ledger.ends_period() {
            self.cx.period.fetch_add(1, Relaxed);
        }
        Some(self.ledger.insert(record, exempt))
    }

    fn reweigh(&mut self, id: EntryId, Access { ticket, hash, .. }: Access) {
        let weights = self.cx.weights;
        if let Some(entry) = weights.vary().then(|| find(self.cx, ticket, hash)).flatten() {
            let (weight, exempt) = (weights.of(&entry), weights.is_exempt(&entry));
            self.ledger.reweigh(id, weight, exempt);
            if !exempt && weight > weights.room() {
                self.evict(id);
            }
            self.shed(Some(id));
        }
    }

    /// Evicts until the limits hold. If the order names `written`, which has just gained weight,
    /// that starts afresh as a newcomer rather than be lost to its own write.
    pub(super) fn shed(&mut self, written: Option<EntryId>) {
        let mut newcomer = None;
        while let Some(need) = self.need(newcomer) {
            // If exempt entries alone outweigh the budget, the count may still be over.
            let too_many = self.ledger.need(newcomer, self.cx.capacity(), u64::MAX).is_some();
            let victim = self.ledger.victim(need, true);
            let victim =
                victim.or_else(|| too_many.then(|| self.ledger.victim(Need::Count, true))?);
            let Some(victim) = victim else {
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
            self.ledger.insert(record, false);
        }
    }

    fn evict(&mut self, id: EntryId) {
        if let Some(record) = self.ledger.record(id) {
            self.expel(record, Cause::Evicted);
            self.ledger.remove(id);
        }
    }

    /// Takes the ticket's entry out of the table, unless another thread has. If it has just become
    /// exempt, it stays, and word of that write brings it back into the ledger.
    fn expel(&mut self, record: Record, cause: Cause) {
        let weights = self.cx.weights;
        let evictable = |entry: &Entry<'_>| !weights.is_exempt(entry);
        while let Some(mut entry) = find(self.cx, record.ticket, record.hash).filter(evictable) {
            if self.cx.take_out(&mut entry) {
                if self.cx.report.is_some() {
                    self.departed.push((entry, cause));
                }
                return;
            }
        }
    }

    /// Brings the ledger into step with the table, without relying on the queue.
    #[cold]
    pub(super) fn audit(&mut self) {
        for (id, record) in self.ledger.all() {
            if find(self.cx, record.ticket, record.hash).is_none() {
                self.ledger.remove(id);
            }
        }
        let mut present = Vec::new();
        self.cx.call.scan_all(&mut |entry| {
            let ticket = self.cx.note(entry.glimpse().notes()).load(Relaxed);
            let known = self.ledger.id(ticket).and_then(|id| self.ledger.record(id));
            let hash = known.map_or_else(|| entry.hash(), |record| record.hash);
            present.push(Access { kind: Kind::Stored, ticket, hash });
        });
        present.sort_unstable_by_key(|access| access.ticket);
        present.into_iter().for_each(|access| self.apply(access));
        self.shed(None);
    }
}
