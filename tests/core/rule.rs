//! The generational rule, exactly.

use std::collections::HashMap;
use std::hash::BuildHasher;

use gentab::{Cache, DefaultState};
use rand::prelude::*;

use crate::support::{CONSTANT, IDENTITY};

fn sets<V>(cache: &Cache<char, V>) -> (u64, usize, usize) {
    let info = cache.info();
    (info.generation, info.recent, info.stale)
}

fn abc() -> Cache<char, u8> {
    let mut cache = Cache::new(3);
    cache.extend([('a', 0), ('b', 0), ('c', 0)]);
    cache
}

#[test]
fn the_entry_that_was_not_read_goes() {
    let cache = abc();
    assert_eq!(sets(&cache), (1, 1, 2));
    cache.get(&'b');
    assert_eq!(sets(&cache), (1, 2, 1));
    cache.insert('d', 0);
    assert_eq!(['a', 'b', 'c', 'd'].map(|key| cache.contains_key(&key)), [false, true, true, true]);
    assert_eq!(sets(&cache), (2, 1, 2));
}

#[test]
fn looking_and_replacing_promote_nothing() {
    let cache = abc();
    assert!(cache.replace('a', 1) && cache.replace('c', 1) && cache.contains_key(&'a'));
    assert_eq!((cache.peek(&'a'), cache.pin().peek(&'a')), (Some(1), Some(&1)));
    assert!(!cache.insert_new('a', 2));
    assert_eq!(cache.iter().count(), 3);
    cache.retain(|_, _| true);
    assert_eq!(sets(&cache), (1, 1, 2));
}

#[test]
fn a_read_of_the_last_stale_entry_flips() {
    let cache = abc();
    cache.pin().get(&'a');
    cache.read(&'b', |_| ());
    assert_eq!(sets(&cache), (2, 1, 2));
    let mut evicted: Vec<_> = std::iter::from_fn(|| cache.evict()).collect();
    evicted.sort_unstable();
    assert_eq!(evicted, [('a', 0), ('c', 0)]);
}

/// The rule, with any stale victim allowed.
#[derive(Default)]
struct Model {
    capacity: usize,
    generation: u64,
    /// The value, and the generation of the last use.
    entries: HashMap<u64, (u64, u64)>,
    recent: usize,
}

impl Model {
    fn is_stale(&self, key: u64) -> bool {
        self.entries[&key].1 != self.generation
    }

    fn remove(&mut self, key: u64) -> Option<u64> {
        let (value, used) = self.entries.remove(&key)?;
        self.recent -= usize::from(used == self.generation);
        Some(value)
    }

    fn flip_if_due(&mut self) -> bool {
        let due = self.entries.len() == self.capacity && self.recent == self.capacity;
        if due {
            (self.generation, self.recent) = (self.generation + 1, 0);
        }
        due
    }

    fn put(&mut self, key: u64, value: u64) {
        let was_recent = self.entries.contains_key(&key) && !self.is_stale(key);
        self.recent += usize::from(!was_recent);
        if !was_recent {
            self.entries.insert(key, (value, self.generation));
            self.recent += usize::from(self.flip_if_due());
        }
        self.entries.insert(key, (value, self.generation));
    }
}

fn run(hasher: impl BuildHasher, seed: u64, capacity: usize, steps: u64) {
    let mut rng = StdRng::seed_from_u64(seed);
    let cache = Cache::with_hasher(capacity, hasher);
    let mut model = Model { capacity, ..Model::default() };
    // With few keys beyond the capacity it is reads that flip; with many, inserts.
    let keys = capacity as u64 * [1, 1, 2, 10][seed as usize % 4] + seed % 4;
    for step in 0..steps {
        let key = rng.random_range(0..keys);
        let old = model.entries.get(&key).map(|entry| entry.0);
        match rng.random_range(0..1000) {
            0..450 => {
                assert_eq!(cache.get(&key), old);
                old.into_iter().for_each(|old| model.put(key, old));
            }
            450..900 => {
                assert_eq!(cache.insert(key, step), old.is_none());
                if old.is_none() && model.entries.len() == model.capacity {
                    let gone = model.entries.keys().find(|key| !cache.contains_key(key));
                    let gone = *gone.expect("a full cache evicts");
                    assert!(model.is_stale(gone) || model.capacity == 1, "evicted a recent entry");
                    model.remove(gone);
                }
                model.put(key, step);
            }
            900..990 => {
                assert_eq!(cache.replace(key, step), old.is_some());
                model.entries.entry(key).and_modify(|entry| entry.0 = step);
            }
            990..995 if seed % 8 < 4 => assert_eq!(cache.take(&key), model.remove(key)),
            995.. if seed % 8 < 4 => {
                let first = cache.keys().find(|&key| model.is_stale(key));
                assert_eq!(cache.evict(), first.map(|key| (key, model.remove(key).unwrap())));
            }
            _ => assert_eq!(cache.peek(&key), old),
        }
        assert_eq!(cache.len(), model.entries.len());
        if capacity < 100 || model.recent < 3 || step % 64 == 0 {
            let info = cache.info();
            assert_eq!(
                (info.generation, info.recent, info.stale),
                (model.generation, model.recent, model.entries.len() - model.recent),
                "seed {seed}, capacity {capacity}, step {step}"
            );
        }
    }
    assert!(model.generation > 0 || seed % 8 < 4);
}

#[test]
fn agrees_with_a_model_of_the_rule() {
    for seed in 0..8 {
        for capacity in [1, 2, 3, 7, 33] {
            run(DefaultState::default(), seed, capacity, 3000);
        }
        run(DefaultState::default(), seed, 193, 10_000);
        run(IDENTITY, seed, 800, 40_000);
        run(CONSTANT, seed, 20, 2000);
    }
}
