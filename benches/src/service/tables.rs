//! The tables of the rows. All grow from empty.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use gentab::Table;

use super::Side;
use super::calls::{Counters, Counting, Exchanging, ServiceTable, Subject, Value};
use crate::Hasher;

type DashMap<V> = dashmap::DashMap<String, V, Hasher>;
type Papaya<V> = papaya::HashMap<String, V, Hasher>;

/// What a table row does with each key.
#[derive(Clone, Copy, Debug)]
pub(super) enum TableCalls {
    /// Inserts and removes in turns.
    Exchange,
    /// Raises a `u64`.
    Count,
    /// Raises an `AtomicU64` in place. dashmap still raises a `u64` under its lock.
    Atomic,
}

pub(super) fn build(side: Side, calls: TableCalls) -> Box<dyn Subject> {
    use TableCalls::{Atomic, Count, Exchange};
    match (side, calls) {
        (Side::Gentab, Exchange) => Box::new(Exchanging(Table::new())),
        (Side::Gentab, Count) => Box::new(Counting(Table::<_, u64>::new())),
        (Side::Gentab, Atomic) => Box::new(Counting(Table::<_, AtomicU64>::new())),
        (Side::Peer, Exchange) => Box::new(Exchanging(DashMap::default())),
        (Side::Peer, Count | Atomic) => Box::new(Counting(DashMap::default())),
        (Side::Other, Exchange) => Box::new(Exchanging(Papaya::default())),
        (Side::Other, Count) => Box::new(Counting(Papaya::<u64>::default())),
        (Side::Other, Atomic) => Box::new(Counting(Papaya::<AtomicU64>::default())),
    }
}

/// Implements [`ServiceTable`] from a type's two calls.
macro_rules! table {
    ($type:ty, |$map:ident, $key:ident, $value:ident| { put: $put:expr, delete: $delete:expr, }) => {
        impl ServiceTable for $type {
            #[inline]
            fn put(&self, $key: String, $value: Value) -> bool {
                let $map = self;
                $put
            }

            #[inline]
            fn delete(&self, $key: &str) -> bool {
                let $map = self;
                $delete
            }
        }
    };
}

table!(Table<String, Value>, |table, key, value| {
    put: !table.insert(key, value),
    delete: table.remove(key),
});

table!(DashMap<Value>, |map, key, value| {
    put: map.insert(key, value).is_some(),
    delete: map.remove(key).is_some(),
});

table!(Papaya<Value>, |map, key, value| {
    put: map.pin().insert(key, value).is_some(),
    delete: map.pin().remove(key).is_some(),
});

/// Implements [`Counters`] from a type's three calls.
macro_rules! counters {
    ($type:ty, |$map:ident, $key:ident| { start: $start:expr, raise: $raise:expr, sum: $sum:expr, }) => {
        impl Counters for $type {
            fn start(&self, $key: String) {
                let $map = self;
                $start;
            }

            #[inline]
            fn raise(&self, $key: &str) -> Option<u64> {
                let $map = self;
                $raise
            }

            fn sum(&self) -> u64 {
                let $map = self;
                $sum
            }
        }
    };
}

counters!(Table<String, u64>, |table, key| {
    start: table.insert(key, 0),
    raise: table.update_counter(key, 1).ok(),
    sum: table.iter().map(|(_, count)| count).sum(),
});

counters!(Table<String, AtomicU64>, |table, key| {
    start: table.insert(key, AtomicU64::new(0)),
    raise: table.read(key, |count| count.fetch_add(1, Relaxed) + 1),
    sum: table.keys().filter_map(|key| table.read(&key, |count| count.load(Relaxed))).sum(),
});

counters!(DashMap<u64>, |map, key| {
    start: map.insert(key, 0),
    raise: map.get_mut(key).map(|mut count| {
        *count += 1;
        *count
    }),
    sum: map.iter().map(|count| *count).sum(),
});

counters!(Papaya<u64>, |map, key| {
    start: map.pin().insert(key, 0),
    raise: map.pin().update(key.to_owned(), |count| count + 1).copied(),
    sum: map.pin().values().sum(),
});

counters!(Papaya<AtomicU64>, |map, key| {
    start: map.pin().insert(key, AtomicU64::new(0)),
    raise: map.pin().get(key).map(|count| count.fetch_add(1, Relaxed) + 1),
    sum: map.pin().values().map(|count| count.load(Relaxed)).sum(),
});
