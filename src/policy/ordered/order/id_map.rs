//! A map from ids to small records that gives its memory back as it empties.

use std::collections::BTreeMap;
use std::mem;

use super::EntryId;

pub(super) const PAGE: usize = u32::BITS as usize;
/// A vector with this many slots for each page takes about as much memory as the pages do.
const SPARSE: usize = 64;

struct Page<T> {
    /// One bit for each record in use.
    used: u32,
    records: [T; PAGE],
}

pub(crate) struct IdMap<T> {
    /// The last is never `None`.
    pages: Vec<Option<Box<Page<T>>>>,
    /// Pages beyond the end of `pages`. A few survivors with high ids must not keep that long.
    outliers: BTreeMap<usize, Box<Page<T>>>,
    /// The pages in both.
    count: usize,
}

impl<T: Copy + Default> IdMap<T> {
    pub(crate) const fn new() -> Self {
        IdMap { pages: Vec::new(), outliers: BTreeMap::new(), count: 0 }
    }

    #[inline]
    fn page(&self, number: usize) -> Option<&Page<T>> {
        match self.pages.get(number) {
            Some(page) => page.as_deref(),
            None => self.outliers.get(&number).map(|page| &**page),
        }
    }

    #[inline]
    fn page_mut(&mut self, number: usize) -> Option<&mut Page<T>> {
        #[cold]
        fn outlier<P>(outliers: &mut BTreeMap<usize, Box<P>>, number: usize) -> Option<&mut P> {
            outliers.get_mut(&number).map(|page| &mut **page)
        }
        match self.pages.get_mut(number) {
            Some(page) => page.as_deref_mut(),
            None if self.outliers.is_empty() => None,
            None => outlier(&mut self.outliers, number),
        }
    }

    /// A bit for each id of a page that is in use.
    pub(super) fn used(&self, number: usize) -> u32 {
        self.page(number).map_or(0, |page| page.used)
    }

    pub(crate) fn get(&self, id: EntryId) -> Option<&T> {
        let (page, at) = (self.page(id.index() / PAGE)?, id.index() % PAGE);
        (page.used >> at & 1 == 1).then(|| &page.records[at])
    }

    /// The highest id in use.
    pub(crate) fn last(&self) -> Option<EntryId> {
        let outlier = self.outliers.last_key_value().map(|(&number, _)| number);
        let number = outlier.or(self.pages.len().checked_sub(1))?;
        Some(EntryId::new((number * PAGE) as u32 + self.used(number).checked_ilog2()?))
    }

    /// The record of an id that is in use. For any other it may be an old one: checking would cost
    /// a second cache miss.
    #[inline]
    pub(crate) fn get_mut(&mut self, id: EntryId) -> Option<&mut T> {
        Some(&mut self.page_mut(id.index() / PAGE)?.records[id.index() % PAGE])
    }

    pub(crate) fn insert(&mut self, id: EntryId, record: T) {
        let (number, at) = (id.index() / PAGE, id.index() % PAGE);
        let page = match self.page_mut(number) {
            Some(page) => page,
            None => self.add_page(number),
        };
        page.used |= 1 << at;
        page.records[at] = record;
    }

    pub(crate) fn remove(&mut self, id: EntryId) -> Option<T> {
        let record = *self.get(id)?;
        let page = self.page_mut(id.index() / PAGE)?;
        page.used &= !(1 << (id.index() % PAGE));
        if page.used == 0 {
            self.remove_page(id.index() / PAGE);
        }
        Some(record)
    }

    fn add_page(&mut self, number: usize) -> &mut Page<T> {
        while self.pages.len() <= number {
            self.pages.push(self.outliers.remove(&self.pages.len()));
        }
        self.count += 1;
        self.pages[number].insert(Box::new(Page { used: 0, records: [T::default(); PAGE] }))
    }

    fn remove_page(&mut self, number: usize) {
        match self.pages.get_mut(number) {
            Some(page) => *page = None,
            None => _ = self.outliers.remove(&number),
        }
        self.count -= 1;
        while self.pages.last().is_some_and(Option::is_none) {
            self.pages.pop();
        }
        if self.pages.len() > SPARSE * self.count {
            let pages = mem::take(&mut self.pages).into_iter().enumerate();
            self.outliers.extend(pages.filter_map(|(number, page)| Some((number, page?))));
        }
        trim(&mut self.pages);
    }
}

/// Gives back the spare room of a vector that has become mostly empty.
pub(crate) fn trim<T>(items: &mut Vec<T>) {
    if items.capacity() > 4 * items.len() + 64 {
        items.shrink_to(2 * items.len());
    }
}
