//! Real threads against the policies, the pending queue and the policy thread.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Mutex, Weak, mpsc};
use std::thread;

use gentab::policy::{EntryId, EvictionOrder};
use gentab::{Cache, Cause, Event, Policy};
use rand::prelude::*;

use crate::support::{Builder, Log, builder, pops, sorted_keys};

fn on_threads(count: u32, work: impl Fn(u32) + Sync) {
    thread::scope(|scope| {
        for number in 0..count {
            let work = &work;
            scope.spawn(move || work(number));
        }
    });
}

fn with_thread(settings: Builder, threaded: bool) -> Builder {
    if threaded { settings.policy_thread() } else { settings }
}

/// What a [`Spy`] has been told.
#[derive(Default)]
struct Calls {
    held: Mutex<Vec<EntryId>>,
    reads: AtomicUsize,
    /// Calls about an id that was not held, and inserts of one that was.
    wrong: AtomicUsize,
    /// Locked by a test to hold the consumer up in `insert`.
    gate: Mutex<()>,
    at_gate: AtomicUsize,
}

/// FIFO that keeps count.
struct Spy(Arc<Calls>);

impl Spy {
    fn attach(calls: &Arc<Calls>) -> Builder {
        let calls = Arc::clone(calls);
        Cache::builder().custom_policy(move || Spy(Arc::clone(&calls)))
    }

    fn expect(&self, id: EntryId, held: bool) {
        let wrong = self.0.held.lock().unwrap().contains(&id) != held;
        self.0.wrong.fetch_add(wrong.into(), SeqCst);
    }
}

impl EvictionOrder for Spy {
    fn insert(&mut self, id: EntryId, _: u64) {
        self.0.at_gate.fetch_add(1, SeqCst);
        drop(self.0.gate.lock());
        self.expect(id, false);
        self.0.held.lock().unwrap().push(id);
    }

    fn read(&mut self, id: EntryId) {
        self.expect(id, true);
        self.0.reads.fetch_add(1, SeqCst);
    }

    fn remove(&mut self, id: EntryId) {
        self.expect(id, true);
        self.0.held.lock().unwrap().retain(|&other| other != id);
    }

    fn victim(&mut self) -> Option<EntryId> {
        self.0.held.lock().unwrap().first().copied()
    }
}

/// Mixes every kind of write over a few keys, and returns the values that it stored.
fn storm(cache: &Cache<u32, u64>) -> Vec<u64> {
    let stored = Mutex::new(Vec::new());
    on_threads(4, |number| {
        let mut rng = StdRng::seed_from_u64(number.into());
        let mine = (0..6_000).map(|step| step * 4 + u64::from(number)).filter(|&value| {
            let key = rng.random_range(0..24);
            match rng.random_range(0..12) {
                0 | 1 => _ = cache.remove(&key),
                2 => _ = cache.evict(),
                3..6 => _ = cache.get(&key),
                6 => return cache.replace(key, value),
                7 => return cache.insert_new(key, value),
                _ => return cache.insert(key, value) | true,
            }
            false
        });
        let mine: Vec<_> = mine.collect();
        stored.lock().unwrap().extend(mine);
    });
    stored.into_inner().unwrap()
}

#[test]
fn after_a_storm_the_limits_hold_and_each_value_has_left_once() {
    for &policy in Policy::ALL {
        let log = Log::default();
        let settings = builder(policy).capacity(8).max_weight(30).weigher(|_, value| value % 9);
        let cache = log.attach(settings).build();
        let mut stored = storm(&cache);
        let held: Vec<_> = cache.iter().map(|(_, value)| value).collect();
        let weight = held.iter().map(|value| value % 9).sum();
        assert_eq!((cache.len(), cache.weight()), (held.len(), weight), "{policy}");
        assert!(held.len() <= 8 && weight <= 30, "{policy}");
        let mut seen: Vec<_> = log.take().into_iter().map(|gone| gone.1).chain(held).collect();
        seen.sort_unstable();
        stored.sort_unstable();
        assert!(seen == stored, "{policy}");
    }
}

#[test]
fn after_a_storm_the_order_is_in_step_with_the_table() {
    for (limit, threaded) in [(1, false), (4, false), (256, false), (8, true), (256, true)] {
        let calls = Arc::default();
        let settings = Spy::attach(&calls).capacity(8).pending_limit(limit);
        let cache = with_thread(settings, threaded).build();
        storm(&cache);
        if threaded {
            cache.reclaim();
        }
        let keys = sorted_keys(&cache);
        assert!(keys.len() <= 8);
        assert_eq!((calls.held.lock().unwrap().len(), calls.wrong.load(SeqCst)), (keys.len(), 0));
        assert_eq!(pops(&cache).len(), keys.len());
    }
}

#[test]
fn no_read_is_lost_to_a_full_queue() {
    for (limit, threaded) in [(1, false), (256, false), (16, true)] {
        let calls = Arc::default();
        let cache = with_thread(Spy::attach(&calls).pending_limit(limit), threaded).build();
        cache.insert(1, 1);
        on_threads(4, |_| (0..5_000).for_each(|_| _ = cache.get(&1)));
        cache.reclaim();
        assert_eq!(calls.reads.load(SeqCst), 20_000);
    }
}

#[test]
fn writers_wait_for_a_slow_consumer_within_the_stated_overshoot() {
    const WRITERS: usize = 3;
    for threaded in [false, true] {
        let calls = Arc::<Calls>::default();
        let settings = Spy::attach(&calls).capacity(1).pending_limit(10);
        let cache = &with_thread(settings, threaded).build();
        let gate = calls.gate.lock().unwrap();
        thread::scope(|scope| {
            scope.spawn(|| cache.insert(0, 0));
            while calls.at_gate.load(SeqCst) == 0 {
                thread::yield_now();
            }
            for writer in 1..=WRITERS as u32 {
                scope.spawn(move || (0..100).for_each(|n| _ = cache.insert(writer * 100 + n, 0)));
            }
            while cache.len() < 10 + WRITERS {
                thread::yield_now();
            }
            (0..200).for_each(|_| thread::yield_now());
            let len = cache.len();
            drop(gate);
            assert_eq!(len, 10 + WRITERS);
        });
        cache.reclaim();
        assert_eq!((cache.len(), calls.at_gate.load(SeqCst)), (1, 301));
    }
}

#[test]
fn a_read_on_another_thread_counts_before_a_later_write() {
    let cache = builder(Policy::Lru).capacity(2).build();
    cache.insert(1, 0);
    cache.insert(2, 0);
    on_threads(1, |_| _ = cache.get(&1));
    cache.insert(3, 0);
    assert_eq!(sorted_keys(&cache), [1, 3]);
}

#[test]
fn a_keyed_queue_gives_each_job_once_and_in_each_producers_order() {
    let (queue, done) = (builder(Policy::Fifo).pending_limit(8).build(), AtomicUsize::new(0));
    on_threads(4, |number| {
        let mut last = [None; 2];
        if number < 2 {
            return (0..3_000).for_each(|job| _ = queue.insert(job * 2 + number, 0));
        }
        while done.load(SeqCst) < 6_000 {
            let Some((job, _)) = queue.evict() else {
                thread::yield_now();
                continue;
            };
            done.fetch_add(1, SeqCst);
            assert!(last[job as usize % 2].replace(job) < Some(job));
        }
    });
    assert_eq!((done.into_inner(), queue.len()), (6_000, 0));
}

#[test]
fn clear_strands_no_waiting_caller() {
    for threaded in [false, true] {
        let settings = builder(Policy::Lru).capacity(4).pending_limit(1);
        let cache = with_thread(settings, threaded).build();
        on_threads(3, |number| {
            for key in 0..1_000 {
                cache.insert(key, 0);
                (number == 0 && key % 4 == 0).then(|| cache.clear());
            }
        });
        cache.reclaim();
        let len = cache.len();
        assert!(len <= 4 && pops(&cache).len() == len);
    }
}

#[test]
fn the_policy_thread_evicts_unprompted_and_ends_with_the_cache() {
    let (sender, evictions) = mpsc::channel();
    let listener = move |event: Event<'_, u32, u64>| {
        if let Event::Removed { key, cause: Cause::Evicted, .. } = event {
            sender.send((*key, thread::current().name().map(String::from))).unwrap();
        }
    };
    let cache = builder(Policy::Lru).capacity(2).policy_thread().listener(listener).build();
    cache.insert(1, 0);
    cache.insert(2, 0);
    cache.get(&1);
    cache.insert(3, 0);
    assert_eq!(evictions.recv(), Ok((2, Some("gentab-policy".into()))));
    drop(cache);
    // The listener is dropped only once the thread has let go of the cache.
    assert_eq!(evictions.try_recv(), Err(mpsc::TryRecvError::Disconnected));
}

#[test]
fn a_listener_on_the_policy_thread_may_fill_the_queue_and_drop_the_cache() {
    let (step, (alive, ended)) = (Arc::new(Barrier::new(2)), mpsc::channel());
    let cache = Arc::new_cyclic(|cache: &Weak<Cache<u32, u64>>| {
        let (cache, step) = (cache.clone(), Arc::clone(&step));
        let listener = move |event: Event<'_, u32, u64>| {
            if let Event::Removed { key: 0, .. } = event {
                let cache = cache.upgrade().unwrap();
                (10..50).for_each(|key| _ = cache.insert(key, 0));
                step.wait();
                step.wait();
                drop(cache);
                alive.send(()).unwrap();
            }
        };
        let settings = builder(Policy::Fifo).capacity(1).pending_limit(4);
        settings.policy_thread().listener(listener).build()
    });
    cache.insert(0, 0);
    cache.insert(1, 0);
    step.wait();
    // The thread is stuck in the listener, and yet a full queue does not stop this caller.
    (50..55).for_each(|key| _ = cache.insert(key, 0));
    drop(cache);
    step.wait();
    assert_eq!(ended.iter().count(), 1);
}
