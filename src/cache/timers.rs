//! Finding the expired entries without looking at the others.
//!
//! The hash space is cut into ranges of a few entries, and a tree holds the earliest deadline of each
//! range and of each group of ranges. A deadline in the tree may be too early, never too late, so a
//! removal or a later deadline needs no update, and no record is kept for each entry. To purge a
//! range is to look at its entries, and to file the earliest deadline among those that stay.
//!
//! All accesses are `SeqCst`: a writer stores its entry and then reads the tree, while a purger
//! resets the tree and then reads the entries, and one of them must see the other.

use std::cell::{Cell, LazyCell};
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::core::{Core, Entry, View};
use super::expiry::{Lifetime, NEVER};
use crate::engine::Swap;
use crate::store::{Store, Usage};
use crate::sync::{AtomicU64, SeqCst, fence};

/// A node has `1 << FAN` children, which is a cache line.
const FAN: u32 = 3;
/// A new tree has a range for about `1 << SPAN` entries.
const SPAN: u32 = if cfg!(gentab_tiny) { 0 } else { 3 };

/// How deep listeners may nest calls of `maintain`. Beyond that the outer calls do the work.
const NESTING: usize = 4;

thread_local! {
    /// The purges that this thread is in. A listener that writes would otherwise start one within
    /// another, as deep as there are ranges due.
    static PURGES: Cell<usize> = const { Cell::new(0) };
}

struct Tree {
    /// The ranges first, the root last.
    levels: Vec<Box<[AtomicU64]>>,
    /// There are `1 << bits` ranges.
    bits: u32,
}

impl Tree {
    fn bits_for(entries: usize) -> u32 {
        entries.max(1).ilog2().saturating_sub(SPAN)
    }

    fn new(bits: u32) -> Arc<Self> {
        let level = |height| {
            (0..1usize << bits.saturating_sub(height * FAN)).map(|_| AtomicU64::new(NEVER))
        };
        let levels = (0..=bits.div_ceil(FAN)).map(|height| level(height).collect()).collect();
        Arc::new(Self { levels, bits })
    }

    fn range_of(&self, hash: u64) -> usize {
        hash.checked_shr(64 - self.bits).unwrap_or(0) as usize
    }

    fn earliest(&self) -> u64 {
        self.levels[self.levels.len() - 1][0].load(SeqCst)
    }

    fn file(&self, mut index: usize, deadline: u64) {
        // Every level, since whoever lowered one below may not have got to the top yet.
        for level in &self.levels {
            if level[index].load(SeqCst) > deadline {
                level[index].fetch_min(deadline, SeqCst);
            }
            index >>= FAN;
        }
    }

    fn children(&self, height: usize, index: usize) -> &[AtomicU64] {
        let below = &self.levels[height - 1][index << FAN..];
        &below[..below.len().min(1 << FAN)]
    }

    /// Raises the nodes from this one up to the earliest deadline below each.
    fn repair(&self, height: usize, mut index: usize) {
        for height in height..self.levels.len() {
            let children = self.children(height, index);
            let earliest = || children.iter().fold(NEVER, |min, child| min.min(child.load(SeqCst)));
            let node = &self.levels[height][index];
            let raised = earliest();
            if node.load(SeqCst) != raised {
                node.swap(raised, SeqCst);
                // That may have undone a racing `file`.
                node.fetch_min(earliest(), SeqCst);
            }
            index >>= FAN;
        }
    }

    /// Files anew a deadline that a racing `repair` hides for now, and tells whether there was one.
    fn uncover(&self) -> bool {
        let hidden = self.levels[0].iter().position(|range| range.load(SeqCst) != NEVER);
        hidden.inspect(|&range| self.file(range, 0)).is_some()
    }

    /// Resets a range with a deadline up to `now`, and returns it. `salt` spreads callers out.
    fn take_due(&self, now: u64, salt: u64) -> Option<usize> {
        'search: while self.earliest() <= now {
            let mut index = 0;
            for height in (1..self.levels.len()).rev() {
                let children = self.children(height, index);
                let start = (salt >> (height as u32 * FAN)) as usize;
                let mut order =
                    (0..children.len()).map(|step| start.wrapping_add(step) % children.len());
                let Some(child) = order.find(|&child| children[child].load(SeqCst) <= now) else {
                    self.repair(height, index);
                    continue 'search;
                };
                index = index << FAN | child;
            }
            self.levels[0][index].swap(NEVER, SeqCst);
            fence(SeqCst);
            return Some(index);
        }
        None
    }
}

struct Trees {
    current: Arc<Tree>,
    /// A tree of a size that no longer suits. Its ranges are refiled one by one.
    outgoing: Option<Arc<Tree>>,
}

impl Trees {
    fn earliest(&self) -> u64 {
        self.outgoing.as_ref().map_or(NEVER, |old| old.earliest()).min(self.current.earliest())
    }
}

/// Empty until an entry has a deadline.
#[derive(Default)]
pub(super) struct Timers(Swap<Trees>);

impl Timers {
    #[inline]
    pub(super) fn is_set<K, V, S>(&self, view: View<'_, K, V, S>) -> bool {
        self.0.get(view).is_some()
    }
}

impl Timers {
    /// Asked after filing in `tree`, since an outgoing one may have been emptied and dropped already.
    fn is_current<K, V, S>(&self, view: View<'_, K, V, S>, tree: &Tree) -> bool {
        self.0.get(view).is_some_and(|trees| std::ptr::eq(&*trees.current, tree))
    }
}

/// A range that is out of its tree. It goes back with `earliest`, which is zero until all its entries
/// have been seen, in case a clock or a `Hash` panics.
struct Purge<'a> {
    tree: &'a Tree,
    range: usize,
    earliest: u64,
}

impl<'a> Purge<'a> {
    fn begin(tree: &'a Tree, now: u64, salt: u64) -> Option<Self> {
        let range = tree.take_due(now, salt)?;
        PURGES.set(PURGES.get() + 1);
        Some(Self { tree, range, earliest: 0 })
    }
}

impl Drop for Purge<'_> {
    fn drop(&mut self) {
        PURGES.set(PURGES.get() - 1);
        self.tree.file(self.range, self.earliest);
        self.tree.repair(1, self.range >> FAN);
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    /// Sees to it that a purge finds `entry` once it is due.
    #[inline]
    pub(super) fn schedule(&self, entry: Entry<'_, K, V, S>) {
        if let Some(lifetime) = Lifetime::of(entry) {
            Self::file(entry.view(), entry.hash(), lifetime.deadline);
        }
    }

    fn file(view: View<'_, K, V, S>, hash: u64, deadline: u64) {
        let timers = &view.state().timers.0;
        loop {
            let Some(trees) = timers.get(view) else {
                let current = Tree::new(Tree::bits_for(view.count_now()));
                timers.replace(view, None, Some(Trees { current, outgoing: None }));
                continue;
            };
            trees.current.file(trees.current.range_of(hash), deadline);
            if view.state().timers.is_current(view, &trees.current) {
                return;
            }
        }
    }

    /// Visits the entries of a range that have a deadline, and a few beyond it: a scan ends with a line.
    fn visit<'g>(
        view: View<'g, K, V, S>,
        (tree, range): (&Tree, usize),
        mut visit: impl FnMut(Entry<'g, K, V, S>, u64),
    ) {
        let mut from = Some((range as u64).checked_shl(64 - tree.bits).unwrap_or(0));
        while let Some(hash) = from.filter(|&hash| tree.range_of(hash) == range) {
            from = view.scan(hash, 1, |entry| {
                #[cfg(all(test, not(gentab_shim)))]
                tests::LOOKS.set(tests::LOOKS.get() + 1);
                if let Some(lifetime) = Lifetime::of(entry) {
                    visit(entry, lifetime.deadline);
                }
            });
        }
    }

    /// Files the entries of a range of an outgoing tree in the current one.
    fn refile(view: View<'_, K, V, S>, range: (&Tree, usize)) {
        Self::visit(view, range, |entry, deadline| Self::file(view, entry.hash(), deadline));
    }

    /// Moves one range of `outgoing` with a deadline up to `limit`, if there is one.
    fn move_range(view: View<'_, K, V, S>, outgoing: &Tree, limit: u64, salt: u64) -> bool {
        let Some(mut purge) = Purge::begin(outgoing, limit, salt) else { return false };
        Self::refile(view, (outgoing, purge.range));
        purge.earliest = NEVER;
        true
    }

    /// Purges one range of `tree` with a deadline up to `now`, if there is one.
    fn purge_range(&self, view: View<'_, K, V, S>, tree: &Tree, now: u64, salt: u64) -> bool {
        let Some(mut purge) = Purge::begin(tree, now, salt) else { return false };
        let (range, mut earliest) = ((tree, purge.range), NEVER);
        // An entry that stays costs no clock read, and its key is not hashed.
        Self::visit(view, range, |entry, deadline| {
            if deadline > now {
                earliest = earliest.min(deadline);
            } else if !self.expire_if_due(entry, Usage::Untouched) {
                // A use has just put it off, or else the clock went back: not due again in this purge.
                earliest = earliest.min(now + 1);
            }
        });
        purge.earliest = earliest;
        drop(purge);
        if !view.state().timers.is_current(view, tree) {
            Self::refile(view, range);
        }
        true
    }

    /// Takes one step towards a tree that suits the number of entries, if one is needed.
    fn resize_step(view: View<'_, K, V, S>, trees: &Trees, salt: u64) -> bool {
        let bits = Tree::bits_for(view.count_now());
        let current = Arc::clone;
        let next = match &trees.outgoing {
            Some(outgoing) if Self::move_range(view, outgoing, NEVER - 1, salt) => return true,
            Some(outgoing) if outgoing.uncover() => return true,
            Some(_) => Trees { current: current(&trees.current), outgoing: None },
            None if bits.abs_diff(trees.current.bits) < 2 => return false,
            None => Trees { current: Tree::new(bits), outgoing: Some(current(&trees.current)) },
        };
        view.state().timers.0.replace(view, Some(trees), Some(next));
        fence(SeqCst);
        true
    }

    /// A little upkeep before a key is added, so that expired entries go before live ones do.
    #[inline]
    pub(super) fn purge_in_passing(&self, view: View<'_, K, V, S>, hash: u64) {
        if let Some(trees) = view.state().timers.0.get(view) {
            self.upkeep(view, trees, hash);
        }
    }

    #[inline(never)]
    fn upkeep(&self, view: View<'_, K, V, S>, trees: &Trees, hash: u64) {
        Self::resize_step(view, trees, hash);
        if trees.earliest() != NEVER && PURGES.get() == 0 {
            self.purge_step(view, trees, self.now(), hash);
        }
    }

    /// Deals with one range that is due, if there is one.
    fn purge_step(&self, view: View<'_, K, V, S>, trees: &Trees, now: u64, salt: u64) -> bool {
        let moved =
            trees.outgoing.as_ref().is_some_and(|old| Self::move_range(view, old, now, salt));
        self.purge_range(view, &trees.current, now, salt) || moved
    }

    /// Repeats `step` while it has work, with a call for each time.
    fn repeat(&self, step: impl Fn(View<'_, K, V, S>, &Trees) -> bool) {
        loop {
            let call = self.engine.enter();
            let view = call.view();
            if !view.state().timers.0.get(view).is_some_and(|trees| step(view, trees)) {
                return;
            }
        }
    }

    pub(super) fn resize_timers(&self) {
        self.repeat(|view, trees| Self::resize_step(view, trees, 0));
    }

    pub(super) fn maintain(&self) {
        // Read once, so that a stream of short lives cannot keep us here.
        let now = LazyCell::new(|| self.now());
        if PURGES.get() < NESTING {
            self.repeat(|view, trees| {
                // A tree that is far too large shrinks, at a cost below that of the removals.
                let largest =
                    trees.outgoing.as_ref().map_or(0, |old| old.bits).max(trees.current.bits);
                self.purge_step(view, trees, *now, 0)
                    || largest >= Tree::bits_for(view.count_now()) + 2
                        && Self::resize_step(view, trees, 0)
            });
        }
        self.apply_pending();
        self.engine().reclaim(false);
    }
}

#[cfg(all(test, not(gentab_shim)))]
mod tests {
    use std::cell::Cell;
    use std::time::Duration;

    use crate::{Cache, ManualClock};

    thread_local!(pub(super) static LOOKS: Cell<usize> = const { Cell::new(0) });

    /// How many entries `maintain` looks at once `seconds` have passed.
    fn looks_after(seconds: u64, clock: &ManualClock, cache: &Cache<usize, ()>) -> usize {
        clock.advance(Duration::from_secs(seconds));
        LOOKS.set(0);
        cache.maintain();
        LOOKS.get()
    }

    #[test]
    fn maintain_works_in_proportion_to_what_is_due() {
        for len in [1000, 33_000, 100_000] {
            let clock = ManualClock::new();
            let cache = Cache::builder().clock(clock.clone()).build();
            for key in 0..len {
                let seconds = if key % (len / 20) == 0 { 10 } else { 1000 };
                cache.insert_with_ttl(key, (), Duration::from_secs(seconds));
            }
            assert_eq!(looks_after(9, &clock, &cache), 0);
            let looks = looks_after(1, &clock, &cache);
            assert!((20..20 * 100).contains(&looks), "{looks} looks for 20 of {len}");
            assert_eq!((looks_after(1, &clock, &cache), cache.len()), (0, len - 20));
            let looks = looks_after(1000, &clock, &cache);
            assert!(cache.is_empty() && looks < 3 * len, "{looks} looks for all of {len}");
        }
    }

    #[test]
    fn a_deadline_that_was_put_off_is_looked_at_in_one_purge_only() {
        let clock = ManualClock::new();
        let cache = Cache::builder().clock(clock.clone()).build();
        for seconds in [10, 20, 30, 1000] {
            (0..5000)
                .for_each(|key| _ = cache.insert_with_ttl(key, (), Duration::from_secs(seconds)));
        }
        assert!(looks_after(10, &clock, &cache) < 3 * 5000);
        assert_eq!((looks_after(100, &clock, &cache), cache.len()), (0, 5000));
    }
}
