//! A map from ids to small records that gives its memory back as it empties.

use super::EntryId;

const PAGE: usize = u32::BITS as usize;

struct Page<T> {
    /// One bit for each record in use.
    used: u32,
    records: [T; PAGE],
}

pub(crate) struct IdMap<T> {
    /// The last is never `None`.
    pages: Vec<Option<Box<Page<T>>>>,
}

impl<T: Copy + Default> IdMap<T> {
    pub(crate) const fn new() -> Self {
        IdMap { pages: Vec::new() }
    }

    pub(crate) fn get(&self, id: EntryId) -> Option<&T> {
        let page = self.pages.get(id.index() / PAGE)?.as_ref()?;
        let at = id.index() % PAGE;
        (page.used >> at & 1 == 1).then(|| &page.records[at])
    }

    /// The highest id in use.
    pub(crate) fn last(&self) -> Option<EntryId> {
        let at = self.pages.last()?.as_ref()?.used.checked_ilog2()?;
        Some(EntryId::new(((self.pages.len() - 1) * PAGE) as u32 + at))
    }

    /// The record of an id that is in use. For any other it may be an old one: checking would cost
    /// a second cache miss.
    #[inline]
    pub(crate) fn get_mut(&mut self, id: EntryId) -> Option<&mut T> {
        let page = self.pages.get_mut(id.index() / PAGE)?.as_mut()?;
        Some(&mut page.records[id.index() % PAGE])
    }

    pub(crate) fn insert(&mut self, id: EntryId, record: T) {
        let (number, at) = (id.index() / PAGE, id.index() % PAGE);
        if self.pages.len() <= number {
            self.pages.resize_with(number + 1, || None);
        }
        let page = self.pages[number]
            .get_or_insert_with(|| Box::new(Page { used: 0, records: [T::default(); PAGE] }));
        page.used |= 1 << at;
        page.records[at] = record;
    }

    pub(crate) fn remove(&mut self, id: EntryId) -> Option<T> {
        let record = *self.get(id)?;
        let holder = &mut self.pages[id.index() / PAGE];
        let page = holder.as_mut()?;
        page.used &= !(1 << (id.index() % PAGE));
        if page.used == 0 {
            *holder = None;
            while self.pages.last().is_some_and(Option::is_none) {
                self.pages.pop();
            }
            trim(&mut self.pages);
        }
        Some(record)
    }
}

/// Gives back the spare room of a vector that has become mostly empty.
pub(crate) fn trim<T>(items: &mut Vec<T>) {
    if items.capacity() > 4 * items.len() + 64 {
        items.shrink_to(2 * items.len());
    }
}
