//! The LFU family and MFU: a tree sorted by use count, then by last use. Every step is O(log n),
//! amortized where counts age.

use std::collections::BTreeMap;
use std::mem;

use super::id_map::IdMap;
use super::{EntryId, EvictionOrder};

/// Aging halves the counts after this many uses per entry held, which also pays for the pass.
const USES_PER_HALVING: u64 = 8;

/// The entries that may be victims.
#[derive(Clone, Copy)]
pub(in crate::policy) enum Pick {
    Least,
    Most,
    UsedOnce,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    count: u64,
    last_use: u64,
}

pub(in crate::policy) struct Frequency {
    ranks: IdMap<Rank>,
    sorted: BTreeMap<Rank, EntryId>,
    pick: Pick,
    now: u64,
    /// When the counts were last halved; `None` if they never are.
    halved_at: Option<u64>,
}

impl Frequency {
    pub(in crate::policy) fn new(pick: Pick) -> Self {
        Frequency { ranks: IdMap::new(), sorted: BTreeMap::new(), pick, now: 0, halved_at: None }
    }

    pub(in crate::policy) fn aging(pick: Pick) -> Self {
        Frequency { halved_at: Some(0), ..Frequency::new(pick) }
    }

    fn place(&mut self, id: EntryId, count: u64) {
        let last_use = self.now;
        let rank = Rank { count, last_use };
        self.ranks.insert(id, rank);
        self.sorted.insert(rank, id);
        self.tick();
    }

    fn tick(&mut self) {
        self.now += 1;
        let period = USES_PER_HALVING * self.sorted.len() as u64;
        if self.halved_at.is_some_and(|then| self.now - then >= period) {
            self.halved_at = Some(self.now);
            let halved = mem::take(&mut self.sorted).into_iter().map(|(rank, id)| {
                let count = (rank.count / 2).max(1);
                let rank = Rank { count, ..rank };
                self.ranks.insert(id, rank);
                (rank, id)
            });
            self.sorted = halved.collect();
        }
    }
}

impl EvictionOrder for Frequency {
    fn insert(&mut self, id: EntryId, _key_hash: u64) {
        self.place(id, 1);
    }

    fn read(&mut self, id: EntryId) {
        if let Some(&mut rank) = self.ranks.get_mut(id) {
            self.sorted.remove(&rank);
            self.place(id, rank.count + 1);
        }
    }

    fn remove(&mut self, id: EntryId) {
        if let Some(rank) = self.ranks.remove(id) {
            self.sorted.remove(&rank);
        }
    }

    fn victim(&mut self) -> Option<EntryId> {
        let (least, &id) = self.sorted.first_key_value()?;
        match self.pick {
            Pick::Most => {
                let count = self.sorted.last_key_value()?.0.count;
                let mut most = self.sorted.range(Rank { count, last_use: 0 }..);
                most.next().map(|(_, &id)| id)
            }
            Pick::UsedOnce if least.count > 1 => {
                // Otherwise a cache that sees only misses would never age, and never admit one.
                self.tick();
                None
            }
            Pick::Least | Pick::UsedOnce => Some(id),
        }
    }

    fn last_resort(&mut self) -> Option<EntryId> {
        self.sorted.values().next().copied()
    }
}
