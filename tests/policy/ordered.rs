//! Ordered caches on one thread, and what goes wrong in custom orders.

use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use gentab::policy::{EntryId, EvictionOrder};
use gentab::{Cache, Cause, Expiry, Policy, SettingsError};
use rand::prelude::*;

use crate::reference::{Reference, ordered_policies};
use crate::support::{Log, builder, pops, sorted_keys};

/// Removes from `reference` the victim that the cache reported, which must be a legal one.
fn expect_eviction(reference: &mut Reference, legal: &[u32], heard: Option<(u32, u64, Cause)>) {
    let (key, _, cause) = heard.expect("an eviction");
    assert!(cause == Cause::Evicted && legal.contains(&key), "{heard:?}, not one of {legal:?}");
    reference.remove(key);
}

fn agrees_with_reference(policy: Policy, seed: u64) {
    let mut rng = StdRng::seed_from_u64(seed);
    let (log, mut reference) = (Log::default(), Reference::new(policy));
    let mut capacity = rng.random_range(1..40);
    let settings = builder(policy).capacity(capacity).pending_limit([1, 3, 256][seed as usize % 3]);
    let cache = log.attach(settings).build();
    for value in 0..1_500 {
        let key = rng.random_range(0..60);
        let present = reference.contains(key);
        match rng.random_range(0..100) {
            0..40 => {
                assert_eq!(cache.get(&key).is_some(), present);
                present.then(|| reference.touch(key));
            }
            40..80 => {
                assert_eq!(cache.insert(key, value), !present);
                let heard = log.take();
                if present || reference.len() < capacity {
                    assert_eq!(heard.len(), usize::from(present));
                    reference.touch(key);
                    continue;
                }
                let legal = reference.victims();
                if legal.is_empty() {
                    assert_eq!(heard, [(key, value, Cause::Refused)]);
                } else {
                    expect_eviction(&mut reference, &legal, heard.first().copied());
                    reference.touch(key);
                }
            }
            80..86 => {
                assert_eq!(cache.remove(&key), present);
                reference.remove(key);
            }
            86..94 => {
                // None of these is a use.
                let found = [cache.replace(key, value), cache.set_expiry(&key, Expiry::NEVER)];
                assert_eq!((found, cache.peek(&key).is_some()), ([present; 2], present));
            }
            94..98 => {
                let legal = reference.victims();
                assert_eq!(cache.evict().is_some(), !legal.is_empty());
                if !legal.is_empty() {
                    expect_eviction(&mut reference, &legal, log.take().pop());
                }
            }
            98 => {
                capacity = rng.random_range(1..40);
                cache.set_capacity(capacity);
                for heard in log.take() {
                    assert!(reference.len() > capacity);
                    let mut legal = reference.victims();
                    legal.extend(reference.least_used().filter(|_| legal.is_empty()));
                    expect_eviction(&mut reference, &legal, Some(heard));
                }
            }
            _ if key < 10 => {
                cache.clear();
                reference = Reference::new(policy);
            }
            _ => {}
        }
        log.take();
        assert_eq!(cache.len(), reference.len());
        assert!(cache.len() <= capacity);
    }
}

#[test]
fn every_ordered_cache_agrees_with_its_reference() {
    for policy in ordered_policies() {
        for seed in 0..24 {
            let outcome = catch_unwind(|| agrees_with_reference(policy, seed));
            assert!(outcome.is_ok(), "{policy}, seed {seed}");
        }
    }
}

#[test]
fn a_large_keyed_queue_keeps_its_order_while_it_grows_and_shrinks() {
    let queue = builder(Policy::Fifo).build();
    for round in 0..2 {
        (0..5_000).for_each(|key| assert_eq!(queue.insert(key, 0), round == 0 || key != 4_000));
        (0..5_000).filter(|key| key % 1_000 != 0).for_each(|key| assert!(queue.remove(&key)));
        if round == 0 {
            let firsts = [(); 4].map(|()| queue.evict().unwrap().0);
            assert_eq!(firsts, [0, 1_000, 2_000, 3_000]);
        }
    }
    assert_eq!(pops(&queue), [4_000, 0, 1_000, 2_000, 3_000]);
}

#[test]
fn an_entry_that_gains_weight_is_not_its_own_victim() {
    for policy in [Policy::Mru, Policy::Fifo, Policy::Mfu, Policy::LfuStar] {
        let cache = builder(policy).max_weight(10).weigher(|_, &weight| weight).build();
        cache.insert(1, 4);
        cache.insert(2, 4);
        cache.insert(1, 9);
        assert_eq!((sorted_keys(&cache), cache.weight()), (vec![1], 9), "{policy}");
    }
}

#[test]
fn new_and_read_entries_count_as_recent() {
    let cache = builder(Policy::Lru).capacity(1_000).build();
    (0..3_000).for_each(|key| _ = cache.insert(key, 0));
    let recent = cache.info().recent;
    assert!((250..=500).contains(&recent), "{recent}");
    (2_000..2_100).for_each(|key| _ = cache.get(&key));
    assert_eq!(cache.info().recent, recent + 100);
}

#[test]
fn settings_that_contradict_are_named() {
    use SettingsError::{NotOrdered, TwoPolicies, ZeroPendingLimit};
    let custom = builder(Policy::Lfu).custom_policy(|| Faulty::new(|_, _| {}));
    for (settings, error, word) in [
        (custom, TwoPolicies(Policy::Lfu), "lfu"),
        (builder(Policy::Adaptive).policy_thread(), NotOrdered(Policy::Adaptive), "adaptive"),
        (Cache::builder().pending_limit(8), NotOrdered(Policy::Generational), "generational"),
        (builder(Policy::Lru).pending_limit(0), ZeroPendingLimit, "pending_limit"),
    ] {
        assert!(error.to_string().contains(word));
        assert_eq!(settings.try_build().err(), Some(error));
    }
    assert!(builder(Policy::Lru).pending_limit(usize::MAX).build().insert(1, 1));
}

/// FIFO, which calls `fault` with each method's name and the victim that it would name.
struct Faulty<F>(Box<dyn EvictionOrder>, F);

impl<F: FnMut(&str, &mut Option<EntryId>) + Send> Faulty<F> {
    fn new(fault: F) -> Self {
        Faulty(Policy::Fifo.order().unwrap(), fault)
    }
}

impl<F: FnMut(&str, &mut Option<EntryId>) + Send> EvictionOrder for Faulty<F> {
    fn insert(&mut self, id: EntryId, key_hash: u64) {
        self.1("insert", &mut None);
        self.0.insert(id, key_hash);
    }

    fn read(&mut self, _: EntryId) {
        self.1("read", &mut None);
    }

    fn remove(&mut self, id: EntryId) {
        self.1("remove", &mut None);
        self.0.remove(id);
    }

    fn victim(&mut self) -> Option<EntryId> {
        let mut victim = self.0.victim();
        self.1("victim", &mut victim);
        victim
    }
}

#[test]
fn lru_takes_over_from_an_order_that_panics() {
    for method in ["make", "insert", "read", "remove", "victim"] {
        for threaded in [false, true] {
            let settings = Cache::builder().capacity(3).pending_limit(2).custom_policy(move || {
                assert_ne!(method, "make");
                Faulty::new(move |called, _| assert_ne!(called, method))
            });
            let cache = if threaded { settings.policy_thread() } else { settings }.build();
            for key in 0..50 {
                cache.insert(key, 0);
                cache.get(&key);
            }
            cache.get(&47);
            assert_eq!(pops(&cache), [48, 49, 47], "{method}");
        }
    }
}

#[test]
fn an_order_that_names_no_real_victim_cannot_break_the_limit() {
    for named in [None, Some(EntryId::new(1_000)), Some(EntryId::new(u32::MAX))] {
        let order = move || Faulty::new(move |_, victim| *victim = named);
        let cache = Cache::builder().capacity(8).custom_policy(order).build();
        (0..50).for_each(|key| _ = cache.insert(key, 0));
        assert_eq!((cache.len(), cache.contains_key(&49)), (8, named.is_some()));
        cache.set_capacity(2);
        assert_eq!(cache.len(), 2);
    }
}

#[test]
fn an_order_that_calls_its_own_cache_does_not_hang() {
    let cache = Arc::new_cyclic(|cache: &Weak<Cache<u32, u64>>| {
        let cache = cache.clone();
        let order = move || {
            let mut cache = Some(cache.clone());
            Faulty::new(move |_, _| {
                if let Some(cache) = cache.take().and_then(|cache| cache.upgrade()) {
                    (1..20).for_each(|key| _ = cache.insert(key, 0));
                    assert_eq!(cache.evict(), None);
                }
            })
        };
        Cache::builder().capacity(4).pending_limit(2).custom_policy(order).build()
    });
    cache.insert(0, 0);
    assert_eq!(cache.len(), 4);
    assert_eq!(pops(&cache), [16, 17, 18, 19]);
}

#[test]
fn a_hash_that_panics_in_the_consumer_leaves_the_order_in_step() {
    static ARMED: AtomicBool = AtomicBool::new(false);
    #[derive(Clone, Debug, PartialEq, Eq)]
    struct Key(u32);
    impl Hash for Key {
        fn hash<H: Hasher>(&self, state: &mut H) {
            assert!(!ARMED.swap(false, Relaxed));
            self.0.hash(state);
        }
    }
    let cache = Cache::builder().policy(Policy::Fifo).build();
    // The last insert starts to grow the table, so the first eviction rehashes keys.
    (0..193).for_each(|key| _ = cache.insert(Key(key), ()));
    ARMED.store(true, Relaxed);
    assert!(catch_unwind(AssertUnwindSafe(|| cache.set_capacity(100))).is_err());
    cache.insert(Key(193), ());
    assert_eq!(pops(&cache), Vec::from_iter((94..194).map(Key)));
}
