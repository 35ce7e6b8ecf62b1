//! The background thread that purges idle caches.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, Hash};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::thread::{self, ThreadId};
use std::time::Duration;
use std::{fmt, io, mem};

use super::Cache;
use super::core::Core;

/// One background thread that calls [`Cache::maintain`] on any number of caches.
///
/// The thread starts with the first cache and ends with the last, whether or not this handle is
/// kept. Listeners hear its expirations on that thread. Dropping a cache waits for a purge of it that
/// is under way.
///
/// ```
/// use std::time::Duration;
/// use gentab::{Cache, Janitor};
///
/// let sessions = Cache::<u64, String>::builder().time_to_idle(Duration::from_secs(900)).build();
/// Janitor::new(Duration::from_secs(1)).watch(&sessions)?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone)]
pub struct Janitor(Arc<Shared>);

struct Shared {
    period: Duration,
    roster: Mutex<Roster>,
    changed: Condvar,
}

#[derive(Default)]
struct Roster {
    caches: BTreeMap<u64, Weak<dyn Chore>>,
    last_id: u64,
    /// The cache that the thread holds just now.
    busy: Option<u64>,
    thread: Option<ThreadId>,
}

trait Chore: Send + Sync {
    fn run(&self);
}

impl<K: Hash + Eq, V, S: BuildHasher> Chore for Core<K, V, S>
where
    Self: Send + Sync,
{
    fn run(&self) {
        self.maintain();
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Janitor {
    /// A janitor that rests for `period`, and at least a millisecond, between its rounds.
    #[must_use]
    pub fn new(period: Duration) -> Self {
        let period = period.max(Duration::from_millis(1));
        Self(Arc::new(Shared { period, roster: Mutex::default(), changed: Condvar::new() }))
    }

    /// Looks after `cache` until it is dropped.
    ///
    /// # Errors
    /// If the thread cannot be started.
    pub fn watch<K, V, S>(&self, cache: &Cache<K, V, S>) -> io::Result<()>
    where
        K: Hash + Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
        S: BuildHasher + Send + Sync + 'static,
    {
        let mut roster = lock(&self.0.roster);
        if roster.thread.is_none() {
            let shared = Arc::clone(&self.0);
            let builder = thread::Builder::new().name("gentab-janitor".into());
            roster.thread = Some(builder.spawn(move || shared.work())?.thread().id());
        }
        roster.last_id += 1;
        let id = roster.last_id;
        roster.caches.insert(id, Arc::downgrade(&cache.core) as _);
        lock(&cache.core.posts.0).push((self.clone(), id));
        Ok(())
    }
}

impl fmt::Debug for Janitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Janitor").field("period", &self.0.period).finish_non_exhaustive()
    }
}

impl Shared {
    fn work(&self) {
        let mut roster = lock(&self.roster);
        while !roster.caches.is_empty() {
            let rest =
                self.changed.wait_timeout_while(roster, self.period, |r| !r.caches.is_empty());
            roster = rest.unwrap_or_else(PoisonError::into_inner).0;
            // By id, since the roster changes while it is unlocked.
            let (mut done, last) = (0, roster.last_id);
            while let Some((id, cache)) = roster.after(done).filter(|&(id, _)| id <= last) {
                (done, roster.busy) = (id, Some(id));
                drop(roster);
                // One cache's destructor must not end the care of the others.
                let _ = catch_unwind(AssertUnwindSafe(|| cache.upgrade().map(|cache| cache.run())));
                roster = lock(&self.roster);
                roster.busy = None;
                self.changed.notify_all();
            }
        }
        roster.thread = None;
    }
}

impl Roster {
    fn after(&self, done: u64) -> Option<(u64, Weak<dyn Chore>)> {
        self.caches.range(done + 1..).next().map(|(&id, cache)| (id, Weak::clone(cache)))
    }
}

/// The janitors that look after one cache.
#[derive(Default)]
pub(super) struct Posts(Mutex<Vec<(Janitor, u64)>>);

impl Posts {
    /// Returns once no janitor holds the cache, other than the calling thread.
    pub(super) fn leave(&self) {
        let posts = mem::take(&mut *lock(&self.0));
        for (Janitor(shared), id) in posts {
            let mut roster = lock(&shared.roster);
            roster.caches.remove(&id);
            shared.changed.notify_all();
            if roster.thread != Some(thread::current().id()) {
                drop(shared.changed.wait_while(roster, |roster| roster.busy == Some(id)));
            }
        }
    }
}
