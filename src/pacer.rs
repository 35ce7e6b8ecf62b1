//! When garbage is freed. The engine says what is ripe; this decides when to ask, and how much of it
//! each write frees.
//!
//! A stash scans every few writes, and each write then frees one entry, so that the allocator's
//! thread cache serves the next write. A stash is *urgent*, and frees all that it can at once, if the
//! table drops promptly or the stash holds too much weight.

use std::sync::Arc;

use crossbeam_utils::CachePadded;

use crate::engine::{Backlog, Lease, Pacer, Raw, Striped, TINY};
use crate::sync::{Acquire, AtomicBool, AtomicU64, Relaxed, Release};

/// Writes between two scans of a stash, in a small table and in a large one.
const BATCH: [u64; 2] = if TINY { [1, 1] } else { [14, 128] };
/// The most entries that a write frees from its own stash, and from others, beyond those it retired.
const SHARE: usize = if TINY { 4 } else { 128 };
/// A stash that rests while another serves this many calls, and four batches, has its garbage adopted.
const IDLE_CALLS: u64 = if TINY { 32 } else { 128 };
/// A roster is pruned once it has more absent threads than the first number, and scans have wasted
/// as many looks on them as the second.
const ABSENCES: [u64; 2] = if TINY { [0, 64] } else { [8, 2048] };

/// A number that only the holder of a lease writes. A model checker need not see it.
#[derive(Default)]
struct Count(std::sync::atomic::AtomicU64);

impl Count {
    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn set(&self, count: u64) -> u64 {
        self.0.store(count, Relaxed);
        count
    }
}

/// The schedule of one stash.
#[derive(Default)]
struct Pace {
    /// Its calls so far, with those that it is left to itself for. One that retires many entries
    /// counts as many.
    calls: Count,
    /// Calls from one scan to the next, and the call at which the next is due.
    batch: Count,
    due: Count,
    /// Scans in a row that left values unripe.
    setbacks: Count,
    /// Looks at absent threads since the roster was pruned.
    absences: Count,
    /// The position of a stash that may be idle, its calls, and ours when we noted that.
    watched: [Count; 3],
    /// Whether it has garbage that any write should free as soon as it can.
    overdue: AtomicBool,
}

impl Backlog {
    fn is_empty(&self) -> bool {
        self.values + self.keys + self.blocks == 0
    }
}

#[derive(Default)]
pub(crate) struct Pacing {
    prompt: bool,
    /// The table's weight budget, of which dead values may take a quarter.
    budget: Option<Arc<AtomicU64>>,
    /// Whether any stash is overdue.
    overdue: AtomicBool,
    paces: Striped<CachePadded<Pace>>,
}

impl Pacing {
    pub(crate) fn boxed(prompt: bool, budget: Option<Arc<AtomicU64>>) -> Box<dyn Pacer> {
        Box::new(Self { prompt, budget, ..Self::default() })
    }

    #[inline]
    fn is_urgent(&self, lease: &mut Lease<'_>) -> bool {
        let too_heavy = |budget: &Arc<AtomicU64>| {
            // These shares add up to a quarter, however many stashes there are.
            let number = lease.home().1 as u128;
            let parts = 4 * (number + 1) * (number + 2);
            lease.backlog().weight.saturating_mul(parts) > budget.load(Relaxed).into()
        };
        self.prompt || self.budget.as_ref().is_some_and(too_heavy)
    }

    #[cold]
    fn scan(&self, lease: &mut Lease<'_>, pace: &Pace, newest: usize) {
        let table = lease.home().0;
        // Another thread may be scanning in its holder's place.
        pace.calls.set(pace.calls.get() - lease.leave_for(0) as u64);
        // Entries that own memory may be large, so a small table keeps few dead ones.
        let fixed = TINY || self.prompt || table.is_light();
        let batch = if fixed { BATCH[1] } else { table.count() as u64 / 64 };
        let batch = pace.batch.set(batch.clamp(BATCH[0], BATCH[1]));
        let absent = lease.scan(newest) as u64;
        // A read that was searching just then has mostly ended by the next write, so try once more.
        let setbacks = if lease.backlog().held_back { pace.setbacks.get() + 1 } else { 0 };
        pace.due
            .set(pace.calls.get() + if pace.setbacks.set(setbacks) % 2 == 1 { 1 } else { batch });
        if absent > ABSENCES[0] && pace.absences.set(pace.absences.get() + absent) > ABSENCES[1] {
            pace.absences.set(0);
            table.prune();
        }
        lease.trim(4 * BATCH[1] as usize);
        table.sweep_pools(false);
    }

    /// Scans, and frees all that is ripe within `budget`, beginning with the `newest` values. Returns
    /// what is left of the budget.
    fn collect(&self, lease: &mut Lease<'_>, pace: &Pace, newest: usize, budget: usize) -> usize {
        if lease.backlog().is_empty() {
            return budget;
        }
        self.scan(lease, pace, newest);
        let left = free(lease, 0, budget);
        let backlog = lease.backlog();
        if left == 0 || backlog.values + backlog.eras > 0 && self.is_urgent(lease) {
            self.mark_overdue(pace);
        }
        left
    }

    fn mark_overdue(&self, pace: &Pace) {
        pace.overdue.store(true, Relaxed);
        // Release pairs with `collect_overdue`.
        self.overdue.swap(true, Release);
    }

    #[cold]
    fn collect_overdue(&self, table: &Raw) {
        self.overdue.swap(false, Acquire);
        let mut budget = SHARE;
        for (number, pace) in self.paces.iter().filter(|(_, pace)| pace.overdue.load(Relaxed)) {
            match (budget > 0).then(|| table.lease(number)).flatten() {
                Some(mut lease) => {
                    pace.overdue.store(false, Relaxed);
                    budget = self.collect(&mut lease, pace, 0, budget);
                }
                None => self.mark_overdue(pace),
            }
        }
    }

    /// Looks after the stash that `own` has been watching, if it has served no call meanwhile, and
    /// goes on to watch the next.
    #[cold]
    fn adopt(&self, table: &Raw, own: &Pace) {
        let [position, calls, since] = &own.watched;
        let mut paces = self.paces.iter().enumerate().skip(position.get() as usize);
        let idle = paces.next().map(|(_, it)| it).filter(|(_, it)| it.calls.get() == calls.get());
        if let Some((number, pace)) = idle {
            if let Some(mut lease) = table.lease(number) {
                match lease.backlog().is_empty() {
                    true => lease.trim(0),
                    false => self.mark_overdue(pace),
                }
            }
        }
        if let Some((at, (_, next))) = paces.next().or_else(|| self.paces.iter().enumerate().next())
        {
            position.set(at as u64);
            calls.set(next.calls.get());
        }
        since.set(own.calls.get());
    }
}

/// Frees one entry, and then more while the stash holds `keep` values or twice as many keys, up to
/// `budget` steps. Returns what is left of the budget.
#[inline]
fn free(lease: &mut Lease<'_>, keep: usize, mut budget: usize) -> usize {
    while budget > 0 && lease.free_next() {
        budget -= 1;
        let backlog = lease.backlog();
        if backlog.values < keep && backlog.keys < 2 * keep && !backlog.ripe_block {
            break;
        }
    }
    budget
}

impl Pacer for Pacing {
    fn is_strict(&self) -> bool {
        self.prompt || self.budget.is_some()
    }

    fn end_call(&self, mut lease: Lease<'_>, retired: Option<usize>) {
        let (table, number) = lease.home();
        let pace = self.paces.get(number);
        let made = pace.calls.get() - lease.leave_for(0) as u64;
        let calls = pace.calls.set(made + retired.unwrap_or(0).max(1) as u64);
        let urgent = retired.is_some() && self.is_urgent(&mut lease);
        if !urgent && calls >= pace.due.get() {
            self.scan(&mut lease, pace, 0);
        }
        let Some(retired) = retired else { return lease.free_blocks() };
        let keep = if table.is_light() { 0 } else { pace.batch.get() as usize };
        let left = match urgent {
            true => self.collect(&mut lease, pace, retired, SHARE + retired),
            false => free(&mut lease, keep, SHARE + retired),
        };
        if calls.saturating_sub(pace.watched[2].get()) >= IDLE_CALLS.max(4 * pace.batch.get()) {
            self.adopt(table, pace);
        }
        if self.overdue.load(Relaxed) {
            drop(lease);
            self.collect_overdue(table);
        } else if left > 0 && !self.is_strict() {
            let credit = pace.due.get().saturating_sub(calls + 1);
            lease.leave_for(credit as usize);
            pace.calls.set(calls + credit);
        }
    }

    fn reclaim(&self, table: &Raw, thorough: bool) {
        for (number, pace) in self.paces.iter() {
            let Some(mut lease) = table.lease(number) else { continue };
            // Again and again, for short calls and pins to end. It waits for none.
            for _ in 0..if thorough && !TINY { 16 } else { 1 } {
                self.collect(&mut lease, pace, 0, usize::MAX);
            }
            lease.trim(if thorough { 0 } else { 4 * BATCH[1] as usize });
        }
        table.sweep_pools(thorough);
    }
}
