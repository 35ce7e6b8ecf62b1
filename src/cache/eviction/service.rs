//! The thread that an ordered cache may have as its consumer.

use std::hash::{BuildHasher, Hash};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, JoinHandle, Thread};
use std::time::Duration;

use crate::cache::core::Core;

/// How long a caller waits for a round before it takes a turn itself. The thread may be in a
/// listener that waits for that very caller.
const PATIENCE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(in crate::cache) struct Service {
    thread: OnceLock<Thread>,
    handle: Mutex<Option<JoinHandle<()>>>,
    /// Whether a round is to begin after the present one.
    wanted: AtomicBool,
    stopped: AtomicBool,
    rounds: Mutex<u64>,
    round_ended: Condvar,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Service {
    /// Starts the thread of `core`, if it is to have one.
    pub(in crate::cache) fn start<K, V, S>(core: &Arc<Core<K, V, S>>) -> io::Result<()>
    where
        K: Hash + Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
        S: BuildHasher + Send + Sync + 'static,
    {
        let Some(service) = core.rule.service() else { return Ok(()) };
        let core = Arc::clone(core);
        let handle = thread::Builder::new().name("gentab-policy".into()).spawn(move || {
            if let Some(service) = core.rule.service() {
                service.run(|| core.apply_pending());
            }
        })?;
        service.thread.get_or_init(|| handle.thread().clone());
        *lock(&service.handle) = Some(handle);
        Ok(())
    }

    fn run(&self, round: impl Fn()) {
        while !self.stopped.load(Relaxed) {
            if !self.wanted.swap(false, Relaxed) {
                thread::park();
                continue;
            }
            // Pairs with the fence before `wake`: we see that write, or its writer sees `false`.
            fence(SeqCst);
            // A panic in a key's `Hash` or in a destructor must not end the service.
            let _ = catch_unwind(AssertUnwindSafe(&round));
            *lock(&self.rounds) += 1;
            self.round_ended.notify_all();
        }
    }

    /// Asks for a round.
    pub(super) fn wake(&self) {
        if !self.wanted.load(Relaxed) && !self.wanted.swap(true, Relaxed) {
            self.thread.get().inspect(|thread| thread.unpark());
        }
    }

    /// Waits for a round to end. False if the caller must take a turn itself.
    pub(super) fn await_round(&self) -> bool {
        if self.is_this_thread() {
            return false;
        }
        let rounds = lock(&self.rounds);
        let seen = *rounds;
        self.wake();
        let waited = self.round_ended.wait_timeout_while(rounds, PATIENCE, |now| *now == seen);
        waited.is_ok_and(|(_, wait)| !wait.timed_out())
    }

    fn is_this_thread(&self) -> bool {
        self.thread.get().is_some_and(|thread| thread.id() == thread::current().id())
    }

    /// Ends the thread, and waits for that unless it is the caller.
    pub(in crate::cache) fn stop(&self) {
        self.stopped.store(true, Relaxed);
        let handle = lock(&self.handle).take();
        if let Some(handle) = handle.filter(|_| !self.is_this_thread()) {
            handle.thread().unpark();
            let _ = handle.join();
        }
    }
}
