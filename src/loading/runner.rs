//! Who runs a load, and whether a wait for it could ever end.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;

use crate::sync::{Relaxed, thread_token, unpoisoned};

/// A thread, a thread that is polling a task, or a *job*: one call of a loading cache's loader.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Runner(pub(super) u64);

/// The job whose loader this thread is in, and whether that is a future.
type Current = Cell<Option<(Runner, bool)>>;

#[cfg(not(gentab_shim))]
thread_local!(static CURRENT: Current = const { Cell::new(None) });
#[cfg(gentab_shim)]
shim::thread_local!(static CURRENT: Current = Cell::default());

/// The wait-for graph of all jobs, with the number of waits on each edge. Only a loader that misses in
/// a loading cache comes here.
static WAITS: Mutex<BTreeMap<(Runner, Runner), usize>> = Mutex::new(BTreeMap::new());

impl Runner {
    /// As for a future that is suspended.
    pub(crate) const NOBODY: Self = Self(0);

    #[inline]
    pub(crate) fn thread() -> Self {
        Self((thread_token() as u64) << 2)
    }

    #[inline]
    pub(crate) fn task() -> Self {
        Self(Self::thread().0 | 1)
    }

    pub(crate) fn new_job() -> Self {
        static JOBS: AtomicU64 = AtomicU64::new(0);
        Self(JOBS.fetch_add(1, Relaxed) << 2 | 2)
    }

    /// Runs this job's loader or, if it `is_future`, polls it.
    pub(crate) fn run<R>(self, is_future: bool, loader: impl FnOnce() -> R) -> R {
        struct Restore(Option<(Runner, bool)>);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.with(|current| current.set(self.0));
            }
        }
        let _outer = Restore(CURRENT.with(|current| current.replace(Some((self, is_future)))));
        loader()
    }

    /// The job that a wait here would hold up. A future that is polled within a blocking loader may be
    /// any task of an executor that the loader runs, so only a wait that `blocks` holds up that loader.
    fn waiting_job(blocks: bool) -> Option<Self> {
        CURRENT.with(Cell::get).filter(|&(_, is_future)| blocks || is_future).map(|(job, _)| job)
    }

    /// Whether a wait for this runner would be one for the caller itself.
    pub(crate) fn is_caller(self, blocks: bool) -> bool {
        self == Self::task()
            || blocks && self == Self::thread()
            || Self::waiting_job(blocks) == Some(self)
    }

    /// Notes that the caller waits for this runner, unless that waits for the caller.
    pub(crate) fn wait_for(self, blocks: bool) -> Option<Wait> {
        if self.is_caller(blocks) {
            return None;
        }
        let Some(caller) = Self::waiting_job(blocks) else { return Some(Wait(None)) };
        let mut waits = unpoisoned(WAITS.lock());
        let (mut ahead, mut reached) = (vec![self], BTreeSet::new());
        while let Some(from) = ahead.pop() {
            let edges = waits.range((from, Self::NOBODY)..=(from, Self(u64::MAX)));
            ahead.extend(edges.map(|(&(_, to), _)| to).filter(|&to| reached.insert(to)));
        }
        (!reached.contains(&caller)).then(|| {
            *waits.entry((caller, self)).or_default() += 1;
            Wait(Some((caller, self)))
        })
    }
}

/// An edge of the wait-for graph.
pub(crate) struct Wait(Option<(Runner, Runner)>);

impl Drop for Wait {
    fn drop(&mut self) {
        let Some(edge) = self.0 else { return };
        let mut waits = unpoisoned(WAITS.lock());
        if let Some(count) = waits.remove(&edge).filter(|&count| count > 1) {
            waits.insert(edge, count - 1);
        }
    }
}
