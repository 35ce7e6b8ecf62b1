//! Seeded random calls on a `Table` and on a `HashMap`.

use std::collections::HashMap;
use std::hash::BuildHasher;

use gentab::{Change, CounterError, DefaultState, Outcome, Table};
use rand::prelude::*;

use crate::support::{CONSTANT, IDENTITY, Modulo};
use crate::walk;

fn compare<S: BuildHasher>(table: &Table<u64, u8, S>, model: &HashMap<u64, u8>) {
    let pairs: Vec<_> = table.iter().collect();
    assert_eq!(pairs.len(), model.len());
    assert_eq!(&pairs.iter().copied().collect::<HashMap<_, _>>(), model);
    let keys: Vec<_> = pairs.iter().map(|pair| pair.0).collect();
    assert_eq!(walk!(table), keys);
    assert_eq!(table.keys().collect::<Vec<_>>(), keys);
    let (mut paged, mut rest) = table.select(7, |&key, _| Some(key));
    while let Some(continuation) = rest {
        let page;
        (page, rest) = table.select_from(continuation, 7, |&key, _| Some(key));
        assert!((1..=7).contains(&page.len()));
        paged.extend(page);
    }
    assert_eq!(paged, keys);
}

fn run(hasher: impl BuildHasher, seed: u64, keys: u64, steps: u64) {
    let mut rng = StdRng::seed_from_u64(seed);
    let table = Table::with_capacity_and_hasher([0, 0, 500][seed as usize % 3], hasher);
    let mut model = HashMap::new();
    for step in 0..steps {
        let (key, value) = (rng.random_range(0..keys), rng.random::<u8>());
        let old = model.get(&key).copied();
        // Tides of inserts and of removals make the table grow and shrink.
        let ebbing = step * 5 / steps % 2 == 1;
        match if ebbing && rng.random_bool(0.9) { 9 } else { rng.random_range(0..12) } {
            0..=2 => assert_eq!(table.insert(key, value), model.insert(key, value).is_none()),
            3 => {
                assert_eq!(table.insert_new(key, value), old.is_none());
                model.entry(key).or_insert(value);
            }
            4 => {
                assert_eq!(table.replace(key, value), old.is_some());
                model.entry(key).and_modify(|old| *old = value);
            }
            5 => {
                let delta = value as i8;
                let sum = old.ok_or(CounterError::NotFound).and_then(|old: u8| {
                    old.checked_add_signed(delta).ok_or(CounterError::Overflow)
                });
                assert_eq!(table.update_counter(&key, delta.into()), sum);
                model.extend(sum.map(|sum| (key, sum)));
            }
            6 => {
                let change = [Change::Keep, Change::Put(value), Change::Remove][value as usize % 3];
                let outcome = table.compute(key, |seen| {
                    assert_eq!(seen.copied(), old);
                    change
                });
                let expected = match change {
                    Change::Put(_) if model.insert(key, value).is_some() => Outcome::Replaced,
                    Change::Put(_) => Outcome::Inserted,
                    Change::Remove if model.remove(&key).is_some() => Outcome::Removed,
                    _ => Outcome::Unchanged,
                };
                assert_eq!(outcome, expected);
            }
            7 => assert_eq!(table.take(&key), model.remove(&key)),
            8 => {
                let removed = old.is_some_and(|old| old < value) && model.remove(&key).is_some();
                assert_eq!(table.remove_if(&key, |&old| old < value), removed);
            }
            9 => assert_eq!(table.remove(&key), model.remove(&key).is_some()),
            _ => assert_eq!(table.contains_key(&key), old.is_some()),
        }
        assert_eq!(table.get(&key), model.get(&key).copied(), "seed {seed}, step {step}");
        assert_eq!(table.len(), model.len());
        match rng.random_range(0..steps) {
            0 => {
                table.clear();
                model.clear();
            }
            1..=2 => {
                table.retain(|_, &old| old > value);
                model.retain(|_, old| *old > value);
            }
            3..=5 => table.reclaim(),
            6..=20 => compare(&table, &model),
            _ => {}
        }
    }
    compare(&table, &model);
    assert_eq!(table.into_iter().collect::<HashMap<_, _>>(), model);
}

#[test]
fn agrees_with_hash_map() {
    for (seed, keys) in (0..).zip([1, 5, 40, 300, 1000, 3000, 8000]) {
        run(DefaultState::default(), seed, keys, 2000 + keys * 20);
    }
}

#[test]
fn agrees_with_hash_map_under_poor_hashers() {
    for seed in 0..3 {
        run(IDENTITY, seed, 2000, 30_000);
        run(Modulo(37), seed, 1000, 10_000);
        run(CONSTANT, seed, 300, 4000);
    }
}
