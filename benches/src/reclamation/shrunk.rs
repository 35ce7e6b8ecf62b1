//! Stores that were once large, and the drain that empties a table.

use std::time::{Duration, Instant};

use gentab::{Cache, CacheBuilder, ManualClock, Table};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;

use crate::{BATCH, Integers, Job, Payload, Place, Runner, Store};

/// Fills a store with the first number of entries, and shrinks it to the second.
pub type Shrink = fn(usize, usize) -> Twins;

/// The ways to shrink, by name.
pub const SHRINKS: [(&str, Shrink); 5] = [
    ("set_capacity", by_capacity),
    ("set_max_weight", by_max_weight),
    ("one heavy insert", by_heavy_insert),
    ("expiry and maintain", by_expiry),
    ("first and remove, on a table", by_drain),
];

/// A store that has shrunk, and a new one with the same settings and entries.
pub struct Twins {
    /// The new store, and the shrunk one.
    pub stores: [Box<dyn Store<Integers>>; 2],
    /// Their keys in shuffled order, repeated to fill whole batches.
    keys: Vec<u64>,
}

/// Gets of each key in turn.
pub struct Reading<'a>(&'a dyn Store<Integers>, &'a [u64]);

impl Job for Reading<'_> {
    fn step(&self, place: Place) -> usize {
        self.0.read(place.batch_of(self.1))
    }
}

impl Twins {
    fn new<S: Store<Integers> + 'static>(shrunk: S, new: S) -> Self
    where
        for<'a> &'a S: IntoIterator<Item = (u64, u64)>,
    {
        // The order of a walk would favour the store that it came from.
        let mut entries: Vec<_> = (&shrunk).into_iter().collect();
        let mut random = SmallRng::seed_from_u64(1);
        entries.shuffle(&mut random);
        entries.iter().for_each(|&(key, value)| new.insert(key, value));
        // Nor may the reads follow the order of the new store's memory.
        entries.shuffle(&mut random);
        let keys = entries.iter().map(|entry| entry.0).cycle();
        let keys = keys.take(entries.len().next_multiple_of(BATCH)).collect();
        Self { stores: [Box::new(new), Box::new(shrunk)], keys }
    }

    /// A runner that gets the keys from one of the [`stores`](Self::stores).
    pub fn runner(&self, store: usize) -> Runner<Reading<'_>> {
        Runner::of(Reading(&*self.stores[store], &self.keys))
    }
}

fn keys(entries: usize) -> impl Iterator<Item = u64> {
    (0..entries as u64).map(Integers::key)
}

fn filled<S: Store<Integers>>(store: S, entries: usize) -> S {
    keys(entries).for_each(|key| store.insert(key, 1));
    store
}

/// A cache in which a value is its own weight.
fn weighted(max_weight: usize) -> Cache<u64, u64> {
    Cache::builder().max_weight(max_weight as u64).weigher(|_, &weight| weight).build()
}

fn by_capacity(from: usize, to: usize) -> Twins {
    let cache = filled(Cache::new(from), from);
    cache.set_capacity(to);
    Twins::new(cache, Cache::new(to))
}

fn by_max_weight(from: usize, to: usize) -> Twins {
    let cache = filled(weighted(from), from);
    cache.set_max_weight(to as u64).expect("it has a weigher");
    Twins::new(cache, weighted(to))
}

fn by_heavy_insert(from: usize, to: usize) -> Twins {
    let cache = filled(weighted(from), from);
    cache.insert(Integers::key(from as u64), (from - to + 1) as u64);
    Twins::new(cache, weighted(from))
}

fn by_expiry(from: usize, to: usize) -> Twins {
    const HOUR: Duration = Duration::from_secs(3600);
    let clock = ManualClock::new();
    let new = || CacheBuilder::default().capacity(from).time_to_live(HOUR).clock(clock.clone());
    let cache = new().build();
    for (number, key) in keys(from).enumerate() {
        // The survivors are spread evenly over the inserts, and so over memory.
        let survives = number * to % from < to;
        cache.insert_with_ttl(key, 1, if survives { HOUR } else { HOUR / 60 });
    }
    clock.advance(HOUR / 2);
    cache.maintain();
    Twins::new(cache, new().build())
}

fn by_drain(from: usize, to: usize) -> Twins {
    let table = filled(Table::new(), from);
    drain(&table, from - to);
    Twins::new(table, Table::new())
}

fn drain(table: &Table<u64, u64>, entries: usize) {
    for _ in 0..entries {
        table.remove(&table.first().expect("entries are left"));
    }
}

/// The nanoseconds a key that `first()` and `remove` take to empty a table of `entries`.
pub fn drain_time(entries: usize) -> f64 {
    let table = filled(Table::new(), entries);
    let start = Instant::now();
    drain(&table, entries);
    let elapsed = start.elapsed();
    assert!(table.is_empty());
    elapsed.as_nanos() as f64 / entries as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shrink_leaves_twins_with_the_same_keys() {
        for (name, shrink) in SHRINKS {
            for (from, to) in [(4000, 30), (1, 1)] {
                let twins = shrink(from, to);
                for store in &twins.stores {
                    assert_eq!(store.settled_len(), to, "{name}");
                    assert_eq!(store.read(&twins.keys), 0, "{name}");
                }
                assert_eq!(twins.keys.len(), BATCH, "{name}");
            }
        }
    }
}
