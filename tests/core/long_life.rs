//! The generational rule outlasts every counter.

use gentab::Cache;

/// Uses one key after another, new ones or the same few, and checks the sets after each use.
fn flip(capacity: u64, by_reads: bool, flips: u64) {
    let mut cache = Cache::new(capacity as usize);
    cache.extend((0..capacity).map(|key| (key, ())));
    // The use that flips stays recent, so a generation is one use short of the capacity.
    let uses = (capacity - 1).max(1);
    for step in 1..=flips * uses {
        let key = capacity + step - 1;
        assert!(if by_reads {
            cache.get(&(key % capacity)).is_some()
        } else {
            cache.insert(key, ())
        });
        let (info, recent) = (cache.info(), 1 + step % uses);
        assert_eq!(
            (info.generation, info.recent as u64, info.stale as u64),
            (1 + step / uses, recent, capacity - recent),
            "capacity {capacity}, by reads: {by_reads}"
        );
    }
}

fn flip_every_way(flips: u64) {
    for (capacity, by_reads) in [(2, false), (2, true), (3, false), (3, true), (1, false)] {
        flip(capacity, by_reads, flips);
    }
}

#[test]
fn tiny_caches_keep_flipping() {
    flip_every_way((1 << 17) + 100);
}

#[test]
#[ignore = "takes a minute"]
fn tiny_caches_flip_past_generation_2_to_the_24() {
    flip_every_way((1 << 24) + 100);
}

#[test]
fn the_rule_holds_after_a_clear_in_any_generation() {
    let cache = Cache::new(2);
    for generation in 1..70_000 {
        (&cache).extend([(0, ()), (1, ())]);
        let info = cache.info();
        assert_eq!((info.generation, info.recent, info.stale), (generation, 1, 1));
        cache.clear();
    }
}
