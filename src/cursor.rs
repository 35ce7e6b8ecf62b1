//! The state of an iterator. It lists a segment ahead, but reads each entry only when its turn comes.
//!
//! Nearly every entry has its tag to itself, and tags are in hash order. So those are listed from the slots
//! alone, and are found again as the first entry with their tag: a key that has lasted comes before any that
//! have joined it. That holds while the directory stays. The other entries are listed by their hashes.

use std::collections::VecDeque;

use crate::engine::{Call, Entry, Spot, TAG_BITS, acquire_absences, prefetch_at};
use crate::store::{Store, Usage};

pub(crate) struct Cursor<R> {
    page: Page,
    /// Copies that are yet to be handed out, where keys share a hash.
    ready: VecDeque<R>,
}

/// What is left of one segment, in descending order.
struct Page {
    /// The least hash of each tag that had one entry, and where that lay.
    tags: Vec<(u64, usize)>,
    hashes: Vec<u64>,
    /// The serial number of the directory.
    directory: u64,
    next: Option<u64>,
}

/// How many entries ahead of its turn one is prefetched.
const AHEAD: usize = 10;
/// The words of a set of tags.
const WORDS: usize = 1 << TAG_BITS >> 6;

/// The word of a tag, and its bit.
fn place(tag: u64) -> (usize, u64) {
    (tag as usize / 64 % WORDS, 1 << (tag % 64))
}

impl Page {
    /// Lists the next segment that has entries, or this one anew. `None` if the table has ended.
    #[inline(never)]
    fn turn(&mut self, call: &Call<'_>) -> Option<()> {
        let left = self.tags.last().map(|(start, _)| start).into_iter().chain(self.hashes.last());
        self.next = left.min().copied().or(self.next);
        self.tags.clear();
        self.hashes.clear();
        self.next = call.seek(self.next?);
        let from = self.next?;
        let (directory, spot) = (call.directory().serial, call.spot(from));
        let (mut single, mut shared) = ([0_u64; WORDS], [0; WORDS]);
        let mut entries = Vec::with_capacity(spot.rows() * 5);
        let next = spot.scan(from, usize::MAX, |entry| {
            let (word, bit) = place(entry.tag());
            shared[word] |= single[word] & bit;
            single[word] |= bit;
            entries.push(entry);
        });
        if spot.is_blurred() {
            shared.fill(u64::MAX);
        } else if spot.hash_of(spot.tag()) != from {
            // Keys that we have passed may have this tag too.
            let (word, bit) = place(spot.tag());
            shared[word] |= bit;
        }
        // Sorted by counting, which mispredicts no branch.
        let (mut above, mut len) = ([0; WORDS], 0);
        for word in (0..WORDS).rev() {
            single[word] &= !shared[word];
            (above[word], len) = (len, len + single[word].count_ones() as usize);
        }
        let mut tags = vec![(0, 0); len];
        entries.retain(|entry| {
            let (word, bit) = place(entry.tag());
            let rank = above[word] + (single[word] & !(bit | (bit - 1))).count_ones() as usize;
            match single[word] & bit {
                0 => prefetch_at(entry.address(), false),
                _ => tags[rank] = (spot.hash_of(entry.tag()), entry.address()),
            }
            single[word] & bit == 0
        });
        tags.iter().rev().take(AHEAD).for_each(|&(_, address)| prefetch_at(address, false));
        let mut hashes = Vec::from_iter(entries.iter().map(Entry::hash));
        hashes.sort_unstable_by(|a, b| b.cmp(a));
        hashes.dedup();
        *self = Self { tags, hashes, directory, next };
        Some(())
    }
}

/// The first entry with the tag of `spot`.
#[inline]
fn first<'g>(spot: &Spot<'g>) -> Option<Entry<'g>> {
    for row in (spot.home()..).map(|at| spot.row(at)) {
        // An empty slot has tag zero, and may have been filled since the glance.
        let entry = row
            .tagged(spot.tag())
            .filter_map(|index| row.entry(index))
            .find(|it| it.tag() == spot.tag());
        if entry.is_some() || !row.is_full() {
            return entry;
        }
    }
    None
}

impl<R> Cursor<R> {
    pub(crate) fn new() -> Self {
        let page = Page { tags: Vec::new(), hashes: Vec::new(), directory: 0, next: Some(0) };
        Self { page, ready: VecDeque::new() }
    }

    #[inline]
    pub(crate) fn next<T: Store>(
        &mut self,
        store: &T,
        copy: impl Fn(&T::Key, &T::Value) -> R,
    ) -> Option<R> {
        let engine = store.engine();
        let copy = |entry: Entry<'_>| {
            let (entry, value) = store.hold(entry, Usage::Untouched)?;
            Some(copy(engine.key(&entry), &value))
        };
        while self.ready.is_empty() {
            let (call, page) = (engine.enter(), &mut self.page);
            match (page.tags.last(), page.hashes.last()) {
                (Some(&(start, _)), hash) if hash.is_none_or(|&hash| start < hash) => {
                    let spot = call.spot(start);
                    if call.directory().serial != page.directory {
                        page.turn(&call)?;
                        continue;
                    }
                    page.tags.pop();
                    if let Some(&(_, address)) = page.tags.get(page.tags.len().wrapping_sub(AHEAD))
                    {
                        prefetch_at(address, false);
                    }
                    match first(&spot).and_then(copy) {
                        None => acquire_absences(),
                        copied => return copied,
                    }
                }
                (_, Some(&hash)) => {
                    page.hashes.pop();
                    call.find(hash, |&entry| {
                        self.ready.extend((entry.rehash() == hash).then(|| copy(entry)).flatten());
                        false
                    });
                }
                (_, None) => page.turn(&call)?,
            }
        }
        self.ready.pop_front()
    }
}
