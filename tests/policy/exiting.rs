//! Threads that call a cache from a thread-local's destructor, several at once.

use std::cell::Cell;
use std::sync::{Arc, Barrier, mpsc};
use std::thread;

use gentab::policy::{EntryId, EvictionOrder};
use gentab::{Cache, Policy};

use crate::support::{builder, pops};

const THREADS: u32 = 4;
const EACH: u32 = 3000;

/// `Fifo`, but it gives up its core in mid-turn, so that threads overlap even on one core.
struct Yielding(Box<dyn EvictionOrder>);

impl EvictionOrder for Yielding {
    fn insert(&mut self, id: EntryId, key_hash: u64) {
        self.0.insert(id, key_hash);
    }

    fn read(&mut self, id: EntryId) {
        self.0.read(id);
    }

    fn remove(&mut self, id: EntryId) {
        self.0.remove(id);
    }

    fn victim(&mut self) -> Option<EntryId> {
        thread::yield_now();
        self.0.victim()
    }
}

/// Runs `work` on exiting threads and on this one, all at once, and gathers what it returns.
fn at_exit<R: Send + 'static>(work: impl Fn(u32) -> R + Send + Sync + 'static) -> Vec<R> {
    struct AtExit(Option<Box<dyn FnOnce()>>);
    impl Drop for AtExit {
        fn drop(&mut self) {
            self.0.take().unwrap()();
        }
    }
    thread_local! {
        static EARLY: Cell<Option<AtExit>> = const { Cell::new(None) };
        static LATE: Cell<Option<AtExit>> = const { Cell::new(None) };
    }

    let (shared, (sender, results)) =
        (Arc::new((work, Barrier::new(THREADS as usize))), mpsc::channel());
    let run = |thread| {
        let (shared, sender) = (Arc::clone(&shared), sender.clone());
        move || {
            shared.1.wait();
            sender.send(shared.0(thread)).unwrap();
        }
    };
    let spawn = |thread| {
        let run = run(thread);
        thread::spawn(move || {
            // Platforms differ in their order, so one is made before the crate's own and one after.
            EARLY.take();
            Cache::new(1).insert(0, 0);
            [&LATE, &EARLY][usize::from(thread > 1)].set(Some(AtExit(Some(Box::new(run)))));
        })
    };
    let threads: Vec<_> = (1..THREADS).map(spawn).collect();
    run(0)();
    threads.into_iter().for_each(|thread| thread.join().unwrap());
    results.try_iter().collect()
}

#[test]
fn evict_gives_each_job_once_and_none_too_early() {
    for &policy in Policy::ALL.iter().filter(|policy| policy.is_ordered()) {
        let mut jobs = builder(policy).build();
        jobs.extend((0..THREADS * EACH).map(|job| (job, 0)));
        let take =
            move |_| (0..EACH).map_while(|_| jobs.evict()).map(|it| it.0).collect::<Vec<_>>();
        let taken = at_exit(take);
        assert!(policy != Policy::Fifo || taken.iter().all(|jobs| jobs.is_sorted()));
        let mut taken = taken.concat();
        assert_eq!(taken.len() as u32, THREADS * EACH, "{policy}");
        taken.sort_unstable();
        assert!(taken.into_iter().eq(0..THREADS * EACH), "{policy}");
    }
}

#[test]
fn evict_waits_for_the_turn_of_another_exiting_thread() {
    let mut jobs =
        Cache::builder().custom_policy(|| Yielding(Policy::Fifo.order().unwrap())).build();
    jobs.extend((0..THREADS * 50).map(|job| (job, ())));
    let taken = at_exit(move |_| (0..50).map_while(|_| jobs.evict()).count());
    assert_eq!(taken, [50; THREADS as usize]);
}

#[test]
fn no_write_is_lost_to_a_full_queue() {
    let queue = Arc::new(builder(Policy::Fifo).pending_limit(1).build());
    let shared = Arc::clone(&queue);
    at_exit(move |thread| (0..EACH).for_each(|n| _ = shared.insert(n * THREADS + thread, 0)));
    let jobs = pops(&queue);
    for thread in 0..THREADS {
        let own = jobs.iter().filter(|&job| job % THREADS == thread).map(|job| job / THREADS);
        assert!(own.eq(0..EACH), "the jobs of thread {thread} are out of order");
    }
}

#[test]
fn limits_and_statistics_stay_exact() {
    for policy in [Policy::Generational, Policy::Adaptive, Policy::Lru] {
        let cache = Arc::new(builder(policy).capacity(100).statistics(true).build());
        let shared = Arc::clone(&cache);
        at_exit(move |thread| {
            for key in (0..EACH).map(|n| n * THREADS + thread) {
                shared.insert(key, 0);
                shared.get(&key);
            }
        });
        let (stats, calls) = (cache.stats().unwrap(), u64::from(THREADS * EACH));
        assert_eq!((stats.inserts, stats.hits() + stats.misses), (calls, calls), "{policy}");
        assert!(cache.len() <= 100, "{policy}");
        assert_eq!(stats.evictions + cache.len() as u64, calls, "{policy}");
    }
}
