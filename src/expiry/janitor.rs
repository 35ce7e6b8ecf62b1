//! The background thread that purges idle caches.

use std::collections::BTreeMap;
use std::sync::{Arc, Condvar, Mutex, Weak};
use std::thread::{self, ThreadId};
use std::time::Duration;
use std::{fmt, io};

use crate::engine::quietly;
use crate::sync::unpoisoned;

/// One background thread that calls [`Cache::maintain`](crate::Cache::maintain) on any number of caches.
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
    watched: Mutex<Watched>,
    changed: Condvar,
}

#[derive(Default)]
struct Watched {
    caches: BTreeMap<u64, Weak<dyn Maintain>>,
    last_id: u64,
    /// The cache that the thread holds just now.
    busy: Option<u64>,
    thread: Option<ThreadId>,
}

/// A cache, as a janitor sees it.
pub(crate) trait Maintain: Send + Sync {
    fn maintain(&self);
}

impl Janitor {
    /// A janitor that rests for `period`, and at least a millisecond, between its rounds.
    #[must_use]
    pub fn new(period: Duration) -> Self {
        let period = period.max(Duration::from_millis(1));
        Self(Arc::new(Shared { period, watched: Mutex::default(), changed: Condvar::new() }))
    }

    /// Looks after `cache` until the result is dropped.
    pub(crate) fn register(&self, cache: Weak<dyn Maintain>) -> io::Result<Registration> {
        let mut watched = unpoisoned(self.0.watched.lock());
        if watched.thread.is_none() {
            let shared = Arc::clone(&self.0);
            let builder = thread::Builder::new().name("gentab-janitor".into());
            watched.thread = Some(builder.spawn(move || shared.work())?.thread().id());
        }
        watched.last_id += 1;
        let id = watched.last_id;
        watched.caches.insert(id, cache);
        Ok(Registration(Arc::clone(&self.0), id))
    }
}

impl fmt::Debug for Janitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Janitor").field("period", &self.0.period).finish_non_exhaustive()
    }
}

impl Shared {
    fn work(&self) {
        let mut watched = unpoisoned(self.watched.lock());
        while !watched.caches.is_empty() {
            let rest =
                self.changed.wait_timeout_while(watched, self.period, |r| !r.caches.is_empty());
            watched = unpoisoned(rest).0;
            // By id, since the list changes while it is unlocked.
            let (mut done, last) = (0, watched.last_id);
            while let Some((id, cache)) = watched.after(done).filter(|&(id, _)| id <= last) {
                (done, watched.busy) = (id, Some(id));
                drop(watched);
                // One cache's destructor must not end the care of the others.
                quietly(|| cache.upgrade().into_iter().for_each(|cache| cache.maintain()));
                watched = unpoisoned(self.watched.lock());
                watched.busy = None;
                self.changed.notify_all();
            }
        }
        watched.thread = None;
    }
}

impl Watched {
    fn after(&self, done: u64) -> Option<(u64, Weak<dyn Maintain>)> {
        self.caches.range(done + 1..).next().map(|(&id, cache)| (id, Weak::clone(cache)))
    }
}

/// A cache's place with a janitor.
pub(crate) struct Registration(Arc<Shared>, u64);

impl Drop for Registration {
    /// Returns once the janitor no longer holds the cache, unless it is the calling thread.
    fn drop(&mut self) {
        let Self(shared, id) = self;
        let mut watched = unpoisoned(shared.watched.lock());
        watched.caches.remove(id);
        shared.changed.notify_all();
        if watched.thread != Some(thread::current().id()) {
            drop(shared.changed.wait_while(watched, |watched| watched.busy == Some(*id)));
        }
    }
}
