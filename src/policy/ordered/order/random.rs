//! Uniformly random eviction, with every step in O(1).

use std::hash::BuildHasher;

use foldhash::quality::RandomState;

use super::id_map::{IdMap, trim};
use super::{EntryId, EvictionOrder};

pub(in crate::policy) struct Random {
    ids: Vec<EntryId>,
    /// Where each id stands in `ids`.
    places: IdMap<u32>,
    /// A seeded hash of a counter serves as the generator.
    seed: RandomState,
    draws: u64,
}

impl Random {
    pub(in crate::policy) fn new() -> Self {
        Random { ids: Vec::new(), places: IdMap::new(), seed: RandomState::default(), draws: 0 }
    }
}

impl EvictionOrder for Random {
    fn insert(&mut self, id: EntryId, _key_hash: u64) {
        self.places.insert(id, self.ids.len() as u32);
        self.ids.push(id);
    }

    fn read(&mut self, _id: EntryId) {}

    fn remove(&mut self, id: EntryId) {
        let Some(place) = self.places.remove(id) else {
            return;
        };
        self.ids.swap_remove(place as usize);
        if let Some(&moved) = self.ids.get(place as usize) {
            self.places.insert(moved, place);
        }
        trim(&mut self.ids);
    }

    fn victim(&mut self) -> Option<EntryId> {
        self.draws += 1;
        let draw = self.seed.hash_one(self.draws);
        let place = draw.checked_rem(self.ids.len() as u64)?;
        Some(self.ids[place as usize])
    }
}
