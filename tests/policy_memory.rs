//! A policy's memory follows the contents. One test, since the allocator counts for the process.

use std::alloc::System;
use std::sync::{Barrier, Mutex};
use std::thread;

use gentab::{Cache, Policy};

#[global_allocator]
static HEAP: cap::Cap<System> = cap::Cap::new(System, usize::MAX);

const ENTRIES: u64 = 100_000;

type Shrink = fn(&Cache<u64, u64>);

#[test]
fn a_policy_takes_little_memory() {
    memory_follows_the_contents_with_each_kind_of_policy();
    a_small_cache_stays_small_under_eight_readers();
    an_ordered_cache_is_small_again_after_mass_removal();
    idle_readers_give_their_memory_back();
}

fn memory_follows_the_contents_with_each_kind_of_policy() {
    let shrinks: [(&str, Shrink); 3] = [
        ("capacity", |cache| cache.set_capacity(10)),
        ("budget", |cache| cache.set_max_weight(10).unwrap()),
        ("removal", |cache| {
            cache.retain(|key, _| key % 5_000 == 0);
            cache.reclaim();
        }),
    ];
    // The first pin of a process sets the epoch collector up.
    Cache::<u64, u64>::new(1).reclaim();
    for policy in [Policy::Generational, Policy::Adaptive, Policy::Lru, Policy::Lfu, Policy::Random]
    {
        for (name, shrink) in shrinks {
            let start = HEAP.allocated();
            let used = || HEAP.allocated().saturating_sub(start);
            let settings = Cache::builder().policy(policy).capacity(ENTRIES as usize);
            let cache = settings.weigher(|_, _| 1).build();
            assert_eq!(cache.get(&0), None);
            assert!(used() < 2048, "{policy}: {} bytes when empty", used());
            (0..ENTRIES * 5 / 4).for_each(|key| _ = cache.insert(key, key));
            let full = used();
            shrink(&cache);
            // Garbage waits for a few later writes.
            (0..2_000).for_each(|key| _ = cache.insert(key % 50, key));
            assert!(used() < full / 5, "{policy}, {name}: {} of {full} bytes", used());
        }
    }
}

const SMALL: usize = 64 << 10;

/// The bytes that dropping `cache` frees, which leaves out what threads keep for themselves.
fn size_of_cache(cache: Cache<u64, u64>) -> usize {
    let before = HEAP.allocated();
    drop(cache);
    before - HEAP.allocated()
}

/// Has each of `threads` make `reads` hits, one thread after another. All live until the last is
/// done, so that none takes over the buffer of another.
fn read_on_threads(cache: &Cache<u64, u64>, threads: usize, reads: u64) {
    let (turn, done) = (Mutex::new(()), Barrier::new(threads));
    let keys = Vec::from_iter(cache.keys().take(8));
    let read = || {
        let turn = turn.lock().unwrap();
        (0..reads).for_each(|n| assert!(cache.get(&keys[n as usize % keys.len()]).is_some()));
        drop(turn);
        done.wait();
    };
    thread::scope(|scope| {
        let spawn = |_| thread::Builder::new().stack_size(256 << 10).spawn_scoped(scope, read);
        // Unlike the end of a scope, a join waits for the thread to free its own memory.
        Vec::from_iter((0..threads).map(spawn))
            .into_iter()
            .for_each(|it| it.unwrap().join().unwrap());
    });
}

fn filled(policy: Policy, capacity: usize, entries: u64) -> Cache<u64, u64> {
    let cache = Cache::builder().policy(policy).capacity(capacity).build();
    (0..entries).for_each(|key| _ = cache.insert(key, key));
    cache
}

fn a_small_cache_stays_small_under_eight_readers() {
    for capacity in [8, 10_000, usize::MAX] {
        for reads in [1, 10_000] {
            let cache = filled(Policy::Lru, capacity, 8);
            read_on_threads(&cache, 8, reads);
            let size = size_of_cache(cache);
            println!("capacity {capacity}, {reads} reads a thread: {size} bytes");
            assert!(size <= SMALL);
        }
    }
    let cache = Cache::builder().policy(Policy::Lru).pending_limit(usize::MAX).build();
    (0..100_000).for_each(|n| _ = cache.insert(n % 8, n));
    read_on_threads(&cache, 8, 10_000);
    let size = size_of_cache(cache);
    println!("the highest pending limit: {size} bytes");
    assert!(size <= SMALL);
}

fn an_ordered_cache_is_small_again_after_mass_removal() {
    type Keep = fn(u64) -> bool;
    let survivors: [(&str, Keep); 3] = [
        ("oldest", |key| key < 8),
        ("newest", |key| key >= ENTRIES - 8),
        ("scattered", |key| key % (ENTRIES / 8) == 0),
    ];
    for (name, keep) in survivors {
        let shrunk = |policy| {
            let cache = filled(policy, usize::MAX, ENTRIES);
            read_on_threads(&cache, 8, 3_000);
            cache.retain(|&key, _| keep(key));
            cache.reclaim();
            assert_eq!(cache.len(), 8);
            size_of_cache(cache)
        };
        for policy in [Policy::Lru, Policy::LfuAging, Policy::Random] {
            let size = shrunk(policy);
            println!("{policy}, {name} kept: {size} bytes");
            assert!(size <= SMALL);
        }
    }
}

fn idle_readers_give_their_memory_back() {
    const THREADS: usize = 300;
    type Tidy = fn(&Cache<u64, u64>);
    let tidies: [(&str, Tidy); 2] = [
        ("reclaim", Cache::reclaim),
        ("writes", |cache| (0..10_000).for_each(|n| _ = cache.insert(n % 8, n))),
    ];
    for (name, tidy) in tidies {
        for reads in [1, 2_000] {
            let [alone, crowded] = [1, THREADS].map(|threads| {
                let cache = filled(Policy::Lru, usize::MAX, 10_000);
                read_on_threads(&cache, threads, reads);
                tidy(&cache);
                size_of_cache(cache)
            });
            let each = crowded.saturating_sub(alone) / THREADS;
            println!("{reads} reads, then {name}: {each} bytes a thread");
            assert!(each < 256);
        }
    }
}
