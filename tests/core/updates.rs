//! The calls that read and write in one step, on tables and on caches.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::thread;

use gentab::{Cache, CacheBuilder, Policy, Table};

macro_rules! on_both {
    (|$map:ident| $body:block) => {
        let $map = Table::new();
        $body
        let $map = Cache::<_, _>::default();
        $body
    };
}

fn on_threads<R: Send>(work: impl Fn(u64) -> R + Sync) -> Vec<R> {
    let (start, work) = (&Barrier::new(4), &work);
    thread::scope(|scope| {
        let threads = [0, 1, 2, 3].map(|at| scope.spawn(move || (start.wait(), work(at)).1));
        threads.map(|thread| thread.join().unwrap()).into()
    })
}

#[test]
fn each_returns_what_it_says() {
    on_both!(|map| {
        assert_eq!((map.update("a", |n| n + 1), map.len()), (None, 0));
        assert_eq!(map.upsert("a".to_owned(), |n| n.map_or(1, |n| n + 1)), 1);
        assert_eq!(map.upsert("a".to_owned(), |n| n.map_or(1, |n| n + 1)), 2);
        assert_eq!(map.update("a", |n| n * 5), Some(10));
        assert_eq!((map.swap("a".into(), 3), map.swap("b".into(), 4)), (Some(10), None));
        assert_eq!(map.read_or_insert_with("a".into(), || unreachable!(), |n| n + 1), 4);
        assert_eq!(map.read_or_insert_with("c".into(), || 5, |n| n + 1), 6);
        let mut pairs = Vec::new();
        map.for_each(|key, &value| pairs.push((key.clone(), value)));
        pairs.sort();
        assert_eq!(pairs, [("a".into(), 3), ("b".into(), 4), ("c".into(), 5)]);
        assert!(map.values().eq(map.iter().map(|(_, value)| value)));
    });
}

#[test]
fn racing_callers_all_change_the_one_stored_value() {
    on_both!(|map| {
        let raise =
            |key| map.read_or_insert_with(key, AtomicU64::default, |n| n.fetch_add(1, SeqCst));
        on_threads(|_| (0..5000).for_each(|key| _ = raise(key)));
        assert!((0..5000).all(|key| raise(key) == 4));
    });
    let table = Table::new();
    let seen = on_threads(|thread| {
        Vec::from_iter((0..5000).map(|key| table.get_or_insert_with(key, || thread)))
    });
    assert!(seen.iter().all(|values| *values == seen[0]));
}

#[test]
fn the_reader_sees_a_value_that_is_refused_or_removed_at_once() {
    for &policy in Policy::ALL {
        let cache = Cache::builder().policy(policy).capacity(0).build();
        assert_eq!(cache.read_or_insert_with(1, || String::from("one"), String::len), 3);
    }
    let (table, value) = (Table::new().drop_promptly(), Arc::new(()));
    let owners = table.read_or_insert_with(
        1,
        || Arc::clone(&value),
        |stored| {
            assert!(table.remove(&1));
            table.reclaim();
            Arc::strong_count(stored)
        },
    );
    table.reclaim();
    assert_eq!((owners, Arc::strong_count(&value)), (2, 1));
}

/// A limiter that admits three requests for each key, and forgets the keys that have made none.
#[test]
fn retain_loses_no_upsert() {
    on_both!(|map| {
        (0..3000).for_each(|key| _ = map.insert(key, 0));
        let admitted = on_threads(|thread| {
            let admit = |&key: &u64| map.upsert(key, |used| used.map_or(1, |used| used + 1)) <= 3;
            (thread == 0).then(|| map.retain(|_, &used| used > 0));
            (0..3000).filter(admit).count()
        });
        assert_eq!(admitted.iter().sum::<usize>(), 3 * 3000);
    });
}

#[test]
fn the_hasher_is_the_one_that_was_given() {
    let hasher = RandomState::new();
    let table = Table::<u8, u8, _>::with_hasher(hasher.clone());
    let builder = || Cache::<u8, u8>::builder().capacity(7).policy(Policy::Lru);
    let cache = builder().hasher(hasher.clone()).policy_thread().build();
    assert_eq!([table.hasher().hash_one(1), cache.hasher().hash_one(1)], [hasher.hash_one(1); 2]);
    assert_eq!((cache.capacity(), Cache::<u8, u8>::default().capacity()), (7, usize::MAX));
    let error = CacheBuilder::try_build(builder().policy_thread().hasher(hasher)).unwrap_err();
    assert_eq!(error.to_string(), "`policy_thread` needs to come after `hasher`");
}
