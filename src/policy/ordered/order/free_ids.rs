//! Finds the lowest id that a map lacks, so that the ids in use stay close together.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::EntryId;
use super::id_map::{IdMap, PAGE};

/// An index of one map's pages. A new one may take its place at any time.
#[derive(Default)]
pub(crate) struct FreeIds {
    /// The pages below `searched` that have room.
    open: BinaryHeap<Reverse<u32>>,
    searched: u32,
}

impl FreeIds {
    /// The lowest free id, which the caller goes on to insert.
    pub(crate) fn lowest<T: Copy + Default>(&mut self, map: &IdMap<T>) -> EntryId {
        loop {
            let Some(&Reverse(page)) = self.open.peek() else {
                self.open.push(Reverse(self.searched));
                self.searched += 1;
                continue;
            };
            let free = !map.used(page as usize);
            if free.count_ones() <= 1 {
                self.open.pop();
            }
            if free != 0 {
                return EntryId::new(page * PAGE as u32 + free.trailing_zeros());
            }
        }
    }

    /// To be called when `id` has left `map`.
    pub(crate) fn note_removal<T: Copy + Default>(&mut self, map: &IdMap<T>, id: EntryId) {
        let page = id.index() / PAGE;
        if page < self.searched as usize && map.used(page).count_zeros() == 1 {
            self.open.push(Reverse(page as u32));
        }
    }
}
