//! A policy's memory follows the contents. One test, since the allocator counts for the process.

use std::alloc::System;

use gentab::{Cache, Policy};

#[global_allocator]
static HEAP: cap::Cap<System> = cap::Cap::new(System, usize::MAX);

const ENTRIES: u64 = 100_000;

type Shrink = fn(&Cache<u64, u64>);

#[test]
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
