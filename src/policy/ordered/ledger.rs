//! The consumer's record of the entries, and the one place that calls an [`EvictionOrder`].

use std::collections::{BTreeMap, HashMap};
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};

use foldhash::fast::FixedState;

use super::order::{EntryId, EvictionOrder, FreeIds, IdMap, lru};
use crate::weight::Need;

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
    /// The entries that the order does not know: the exempt ones, and those set aside under this number.
    unranked: BTreeMap<EntryId, Option<u64>>,
    /// Weightless entries that the order named when weight was needed. They are the next to go for the
    /// count, unless they are used first.
    aside: BTreeMap<u64, EntryId>,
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
            unranked: BTreeMap::new(),
            aside: BTreeMap::new(),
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

    /// The limit that the entries, with `newcomer`, are over.
    pub(super) fn need(&self, newcomer: Option<Record>, capacity: usize, max: u64) -> Option<Need> {
        let (len, weight) = newcomer.map_or((0, 0), |new| (1, u128::from(new.weight)));
        let too_many = self.ids.len() + len > capacity.min(u32::MAX as usize);
        // Weight first, since its victim serves the count too.
        (self.weight + weight > max.into())
            .then_some(Need::Weight)
            .or(too_many.then_some(Need::Count))
    }

    /// Counts a new key, and tells whether a quarter of the entries have come in this period.
    pub(super) fn ends_period(&mut self) -> bool {
        self.arrivals = if self.arrivals < self.ids.len() / 4 { self.arrivals + 1 } else { 0 };
        self.arrivals == 0
    }

    pub(super) fn insert(&mut self, record: Record, exempt: bool) -> EntryId {
        let id = self.free.lowest(&self.records);
        self.ids.insert(record.ticket, id);
        self.records.insert(id, record);
        self.weight += u128::from(record.weight);
        match exempt {
            true => _ = self.unranked.insert(id, None),
            false => _ = self.call(|order| order.insert(id, record.hash)),
        }
        id
    }

    /// Tells the order of a use. An entry that was set aside starts afresh there.
    #[inline]
    pub(super) fn used(&mut self, id: EntryId, tell: impl FnOnce(&mut dyn EvictionOrder)) {
        match self.unranked.get(&id) {
            None => _ = self.call(tell),
            Some(Some(_)) => self.rank(id),
            Some(None) => {}
        }
    }

    #[cold]
    fn rank(&mut self, id: EntryId) {
        if let Some(record) = self.record(id).filter(|_| self.forget_unranked(id)) {
            self.call(|order| order.insert(id, record.hash));
        }
    }

    /// Tells whether the entry was unranked.
    fn forget_unranked(&mut self, id: EntryId) -> bool {
        let was = self.unranked.remove(&id);
        was.flatten().inspect(|number| _ = self.aside.remove(number));
        was.is_some()
    }

    fn unrank(&mut self, id: EntryId, aside: Option<u64>) {
        let was_ranked = !self.forget_unranked(id);
        self.unranked.insert(id, aside);
        self.aside.extend(aside.map(|number| (number, id)));
        if was_ranked {
            self.call(|order| order.remove(id));
        }
    }

    pub(super) fn reweigh(&mut self, id: EntryId, weight: u64, exempt: bool) {
        let Some(record) = self.records.get_mut(id) else { return };
        self.weight += u128::from(weight);
        self.weight -= u128::from(mem::replace(&mut record.weight, weight));
        match self.unranked.get(&id) {
            _ if exempt => self.unrank(id, None),
            Some(aside) if aside.is_none() || weight > 0 => self.rank(id),
            _ => {}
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
        if !self.forget_unranked(id) {
            self.call(|order| order.remove(id));
        }
    }

    /// Gives back memory, but for room for `spare` more entries.
    #[cold]
    pub(super) fn trim(&mut self, spare: usize) {
        self.ids.shrink_to(self.ids.len() + spare);
        self.free = FreeIds::default();
    }

    /// The next victim, or `None` if the order refuses to name one. If we `insist`, there is one whenever
    /// an entry could meet the `need`.
    pub(super) fn victim(&mut self, need: Need, insist: bool) -> Option<EntryId> {
        if let Some((_, &id)) = self.aside.first_key_value().filter(|_| need == Need::Count) {
            return Some(id);
        }
        while self.ids.len() > self.unranked.len() {
            let named = self.call(|order| order.victim()).unwrap_or_else(|| self.order.victim());
            let last_resort = || insist.then(|| self.call(|order| order.last_resort()).flatten());
            let named = named.map(Some).or_else(last_resort)?;
            let id = self.checked(named)?;
            if need == Need::Count || self.record(id)?.weight > 0 {
                return Some(id);
            }
            self.unrank(id, Some(self.aside.last_key_value().map_or(0, |(last, _)| last + 1)));
        }
        None
    }

    /// `named` if the order knows it, else any entry that it knows: a faulty one must not stop eviction.
    fn checked(&self, named: Option<EntryId>) -> Option<EntryId> {
        let mut all =
            named.into_iter().chain(self.records.last()).chain(self.ids.values().copied());
        all.find(|id| self.records.get(*id).is_some() && !self.unranked.contains_key(id))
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
        for (id, record) in self.all().into_iter().filter(|it| !self.unranked.contains_key(&it.0)) {
            self.order.insert(id, record.hash);
        }
        let _ = catch_unwind(AssertUnwindSafe(|| drop(broken)));
    }
}
