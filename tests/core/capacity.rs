//! The capacity is exact.

use std::thread;

use gentab::Cache;

#[test]
fn all_keys_stay_and_never_one_more() {
    for capacity in [0, 1, 7, 1001, 20_000] {
        let cache = Cache::new(capacity);
        (0..capacity).for_each(|key| assert!(cache.insert(key, key)));
        assert!((0..capacity).all(|key| cache.peek(&key) == Some(key)));
        for key in capacity..capacity * 3 + 5 {
            assert!(cache.insert(key, key));
            assert_eq!((cache.len(), cache.contains_key(&key)), (capacity, capacity > 0));
        }
        assert_eq!((cache.iter().count(), cache.capacity()), (capacity, capacity));
    }
}

#[test]
fn a_huge_capacity_is_only_a_limit() {
    for capacity in [usize::MAX / 2, usize::MAX] {
        let mut cache = Cache::new(capacity);
        cache.extend((0..10).map(|key| (key, key)));
        assert_eq!((cache.len(), cache.capacity(), cache.info().generation), (10, capacity, 0));
    }
}

#[test]
fn racing_writers_fill_it_without_an_eviction() {
    let cache = Cache::new(8000);
    thread::scope(|scope| {
        for part in 0..8 {
            let cache = &cache;
            scope.spawn(move || (0..1000).for_each(|n| assert!(cache.insert(part * 1000 + n, ()))));
        }
    });
    assert!((0..8000).all(|key| cache.contains_key(&key)));
}

#[test]
fn a_tiny_cache_keeps_count_under_mixed_writes() {
    const THREADS: u64 = 6;
    for capacity in [1, 2, 5, 300] {
        let cache = Cache::new(capacity);
        thread::scope(|scope| {
            for thread in 0..THREADS {
                let cache = &cache;
                scope.spawn(move || {
                    for n in 0..20_000 {
                        match n % 5 {
                            0 | 1 => cache.insert(n % 3, n),
                            2 => cache.get(&(n % 3)).is_some(),
                            3 if n % 7 == 0 => cache.remove(&(n % 3)),
                            _ => cache.insert(3 + n * THREADS + thread, n),
                        };
                        assert!(cache.len() <= capacity + THREADS as usize);
                    }
                });
            }
        });
        assert!(cache.len() <= capacity);
        assert_eq!(cache.len(), cache.iter().count());
        (1..=capacity as u64).for_each(|n| assert!(cache.insert(u64::MAX - n, 0)));
        assert_eq!(cache.iter().count(), capacity);
    }
}

#[test]
fn a_new_working_set_takes_over() {
    let cache = Cache::new(1000);
    let pass = |keys: std::ops::Range<u32>| {
        keys.filter(|&key| cache.get(&key).is_some() || !cache.insert(key, ())).count()
    };
    (0..20).for_each(|_| _ = pass(0..1000));
    (0..5).for_each(|_| _ = pass(1000..1800));
    assert_eq!(pass(1000..1800), 800);
}
