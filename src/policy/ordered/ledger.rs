//! The consumer's record of the entries, and the one place that calls an [`EvictionOrder`].

use std::collections::HashMap;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};

use foldhash::fast::FixedState;

use super::order::{EntryId, EvictionOrder, FreeIds, IdMap, lru};

/// Makes an empty order: one for the cache, and one more after each `clear`.
pub(crate) type MakeOrder = dyn Fn() -> Box<dyn EvictionOrder> + Send + Sync;

#[derive(Clone, Copy, Default)]
pub(super) struct Record {
    pub(super) ticket: u64,
    pub(super) hash: u64,
    pub(super) weight: u64,
}

pub(super) struct Ledger {
    order: Box<dyn EvictionOrder>,
    ids: HashMap<u64, EntryId, FixedState>,
    records: IdMap<Record>,
    free: FreeIds,
    weight: u128,
    /// New keys in this period.
    arrivals: usize,
}

impl Ledger {
    pub(super) fn new(make: &MakeOrder) -> Self {
        Ledger {
            order: catch_unwind(AssertUnwindSafe(make)).unwrap_or_else(|_| lru()),
            ids: HashMap::default(),
            records: IdMap::new(),
            free: FreeIds::default(),
            weight: 0,
            arrivals: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.ids.len()
    }

    #[inline]
    pub(super) fn id(&self, ticket: u64) -> Option<EntryId> {
        self.ids.get(&ticket).copied()
    }

    pub(super) fn record(&self, id: EntryId) -> Option<Record> {
        self.records.get(id).copied()
    }

    /// Every id with its record, oldest first.
    pub(super) fn all(&self) -> Vec<(EntryId, Record)> {
        let mut all =
            Vec::from_iter(self.ids.values().flat_map(|&id| Some((id, self.record(id)?))));
        all.sort_unstable_by_key(|(_, record)| record.ticket);
        all
    }

    /// Whether the entries, with `newcomer`, are within these limits.
    pub(super) fn fits(&self, newcomer: Option<Record>, capacity: usize, max_weight: u64) -> bool {
        let (len, weight) = newcomer.map_or((0, 0), |new| (1, u128::from(new.weight)));
        self.ids.len() + len <= capacity.min(u32::MAX as usize)
            && self.weight + weight <= max_weight.into()
    }

    /// Counts a new key, and tells whether a quarter of the entries have come in this period.
    pub(super) fn ends_period(&mut self) -> bool {
        self.arrivals = if self.arrivals < self.ids.len() / 4 { self.arrivals + 1 } else { 0 };
        self.arrivals == 0
    }

    pub(super) fn insert(&mut self, record: Record) -> EntryId {
        let id = self.free.lowest(&self.records);
        self.ids.insert(record.ticket, id);
        self.records.insert(id, record);
        self.weight += u128::from(record.weight);
        self.call(|order| order.insert(id, record.hash));
        id
    }

    pub(super) fn reweigh(&mut self, id: EntryId, weight: u64) {
        if let Some(record) = self.records.get_mut(id) {
            self.weight += u128::from(weight);
            self.weight -= u128::from(mem::replace(&mut record.weight, weight));
        }
    }

    pub(super) fn remove(&mut self, id: EntryId) {
        let Some(record) = self.records.remove(id) else { return };
        self.ids.remove(&record.ticket);
        self.weight -= u128::from(record.weight);
        self.free.note_removal(&self.records, id);
        if self.ids.capacity() > 4 * self.ids.len() + 64 {
            self.trim(self.ids.len());
        }
        self.call(|order| order.remove(id));
    }

    /// Gives back memory, but for room for `spare` more entries.
    #[cold]
    pub(super) fn trim(&mut self, spare: usize) {
        self.ids.shrink_to(self.ids.len() + spare);
        self.free = FreeIds::default();
    }

    /// The order's next victim, or `None` if it refuses to name one.
    pub(super) fn victim(&mut self) -> Option<EntryId> {
        self.records.last()?;
        let named = self.call(|order| order.victim()).unwrap_or_else(|| self.order.victim())?;
        self.checked(Some(named))
    }

    /// A victim whenever there is an entry.
    pub(super) fn last_resort(&mut self) -> Option<EntryId> {
        self.records.last()?;
        let named = self.call(|order| order.last_resort()).flatten();
        self.checked(named)
    }

    /// `named` if it is an entry, else any entry: a faulty order must not stop eviction.
    fn checked(&self, named: Option<EntryId>) -> Option<EntryId> {
        named.filter(|&id| self.records.get(id).is_some()).or_else(|| self.records.last())
    }

    /// Calls the order. One that panics may be in any state, so LRU takes its place.
    #[inline]
    pub(super) fn call<R>(&mut self, f: impl FnOnce(&mut dyn EvictionOrder) -> R) -> Option<R> {
        let result = catch_unwind(AssertUnwindSafe(|| f(&mut *self.order))).ok();
        if result.is_none() {
            self.fall_back();
        }
        result
    }

    #[cold]
    fn fall_back(&mut self) {
        let broken = mem::replace(&mut self.order, lru());
        for (id, record) in self.all() {
            self.order.insert(id, record.hash);
        }
        let _ = catch_unwind(AssertUnwindSafe(|| drop(broken)));
    }
}
