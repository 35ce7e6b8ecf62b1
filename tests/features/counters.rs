//! Counters, and tuple keys as namespaces.

use gentab::CounterError::{NotAnInteger, NotFound, Overflow};
use gentab::{Cache, Counter, CounterError, Pair, Table};

use crate::support::*;

#[test]
fn every_integer_counts_to_its_ends_and_no_further() {
    macro_rules! check {
        ($($int:ty)*) => {$(
            let table = Table::<u8, $int>::from_iter([(0, <$int>::MIN + 1), (1, <$int>::MAX - 1)]);
            assert_eq!(table.decrement(&0, 1), Ok(<$int>::MIN));
            assert_eq!(table.increment(&1, 1), Ok(<$int>::MAX));
            for by in [1, u64::MAX] {
                assert_eq!(table.decrement(&0, by), Err(Overflow));
                assert_eq!(table.increment(&1, by), Err(Overflow));
            }
            assert_eq!(table.update_counter(&0, i64::MIN), Err(Overflow));
            assert_eq!([0, 1].map(|key| table.get(&key)), [<$int>::MIN, <$int>::MAX].map(Some));
        )*};
    }
    check!(i8 i16 i32 i64 i128 isize u8 u16 u32 u64 u128 usize);
}

#[test]
fn a_step_may_be_wider_than_the_counter() {
    let table = Table::<_, _>::from_iter([(0, i64::MIN)]);
    assert_eq!(table.increment(&0, u64::MAX), Ok(i64::MAX));
    assert_eq!(table.decrement(&0, u64::MAX), Ok(i64::MIN));
}

#[test]
fn a_missing_key_is_an_error_unless_there_is_a_default() {
    for rig in rigs(|cache| cache) {
        assert_eq!((rig.increment(&1, 1), rig.decrement(&1, 1)), (Err(NotFound), Err(NotFound)));
        assert_eq!((rig.update_counter_or(1, -3, 2), rig.heard()), (Err(Overflow), vec![]));
        assert_eq!(rig.update_counter_or(1, -3, 10), Ok(7));
        assert_eq!(rig.update_counter_or(1, -3, 10), Ok(4));
    }
}

#[derive(Clone, Debug, PartialEq)]
enum Value {
    Count(u8),
    Text(&'static str),
}

impl Counter for Value {
    fn plus(&self, delta: i128) -> Result<Self, CounterError> {
        match self {
            Self::Count(count) => count.plus(delta).map(Self::Count),
            Self::Text(_) => Err(NotAnInteger),
        }
    }
}

#[test]
fn counters_live_beside_other_values() {
    let cache = Cache::new(10);
    cache.insert("name", Value::Text("home"));
    assert_eq!(cache.update_counter_or("hits", 255, Value::Count(0)), Ok(Value::Count(255)));
    assert_eq!(cache.increment("hits", 1), Err(Overflow));
    assert_eq!(cache.update_counter_or("name", 1, Value::Count(0)), Err(NotAnInteger));
    assert_eq!(cache.get("name"), Some(Value::Text("home")));
}

#[test]
fn tuple_keys_keep_namespaces_apart() {
    let cache = Cache::new(10);
    for (space, name) in [("a", "bc"), ("ab", "c"), ("b", "bc")] {
        cache.insert((space.to_owned(), name.to_owned()), 0_u8);
    }
    assert_eq!(cache.increment(&Pair("a", "bc"), 1), Ok(1));
    assert_eq!((cache.take(&Pair("ab", "c")), cache.get(&Pair("b", "bc"))), (Some(0), Some(0)));
    assert_eq!(cache.get(&Pair("bc", "a")), None);

    let nested = Table::<_, _>::from_iter([(("users", (String::from("ada"), 7_u8)), ())]);
    assert!(nested.contains_key(&Pair("users", &Pair("ada", &7))));
}

#[test]
fn racing_increments_each_get_a_number_of_their_own() {
    for builder in builders() {
        let cache = builder.time_to_idle(secs(3600)).weigher(|_, &count| count).build();
        let draw = |_| (0..1000).map(|_| cache.update_counter_or(0, 1, 0_u64).unwrap()).collect();
        let drawn: Vec<Vec<u64>> = together(4, draw);
        assert_eq!((sorted(drawn.concat()), cache.weight()), (sorted(1..=4000), 4000));
    }
}
