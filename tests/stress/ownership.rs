//! Who owns keys and values, and when they are dropped. Most telling under a memory checker.

use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use gentab::{Cache, Table};

use crate::harness::items::{Item, Ledger, Point, hooked};
use crate::harness::rounds;

#[test]
fn references_stay_good_while_writers_replace_and_clear() {
    let (ledger, table, done) = (Ledger::default(), Table::new(), AtomicBool::new(false));
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    let pinned = table.pin();
                    let held: Vec<(u64, &Item)> =
                        (0..32).filter_map(|key| Some((key, pinned.get(&key)?))).collect();
                    thread::yield_now();
                    assert!(held.iter().all(|(key, value)| value.number() % 32 == *key));
                }
            });
        }
        for number in 0..20_000 * rounds() {
            table.insert(number % 32, ledger.item(number));
            if number % 1000 == 0 {
                table.clear();
            }
        }
        done.store(true, Relaxed);
    });
    drop(table);
    assert_eq!(ledger.alive(), 0);
}

#[test]
fn a_pin_outlasts_reclaim_and_the_drop_of_another_table() {
    let (ledger, table, other) = (Ledger::default(), Table::new(), Table::new());
    table.insert(0, ledger.item(7));
    other.insert(0, ledger.item(8));
    let pinned = table.pin();
    let held = pinned.get(&0).unwrap();
    for number in 0..1000 {
        table.insert(0, ledger.item(number));
    }
    table.clear();
    table.reclaim();
    drop(other);
    assert_eq!(held.number(), 7);
}

#[test]
fn a_single_read_outlasts_the_writes_of_another_thread() {
    let table = Table::new();
    // Plain values, which only an unpooled build lets a memory checker follow.
    table.insert(0, 7_u64);
    let overwrite = || (100..2000).for_each(|number| assert!(!table.insert(0, number)));
    let read = table.read(&0, |held| {
        thread::scope(|scope| scope.spawn(overwrite).join().unwrap());
        overwrite();
        *std::hint::black_box(held)
    });
    assert_eq!(read, Some(7));
}

#[test]
fn a_destructor_that_panics_in_the_tables_drop_leaks_nothing() {
    for nth in 0..60 {
        let (ledger, table) = (Ledger::default(), Table::new());
        // Pinned, so that the table holds replaced entries as well as live ones.
        let pinned = table.pin();
        for number in 0..30 {
            table.insert(ledger.item(number % 20), ledger.item(number));
        }
        drop(pinned);
        let mut drops = 0;
        let hook = move |point| {
            drops += usize::from(point == Point::Drop);
            if drops > nth {
                resume_unwind(Box::new(()));
            }
        };
        assert!(catch_unwind(AssertUnwindSafe(|| hooked(hook, || drop(table)))).is_err());
        assert_eq!(ledger.alive(), 0, "after a panic in drop number {nth}");
    }
}

#[test]
fn a_table_is_consumed_or_dropped_in_the_middle_of_a_resize() {
    for len in (0..20).chain(190..200).chain(382..392).chain(766..778) {
        let ledger = Ledger::default();
        let fill = || (0..len).map(|key| (key, ledger.item(key))).collect::<Table<_, _>>();
        drop(fill());
        let mut values: Vec<u64> = fill().into_iter().map(|(_, value)| value.number()).collect();
        values.sort_unstable();
        assert!(values.into_iter().eq(0..len));
        assert_eq!(ledger.alive(), 0);
    }
}

#[test]
fn a_table_is_used_while_a_thread_exits() {
    struct LastWords(Arc<Table<u64, Item>>, Ledger);
    impl Drop for LastWords {
        fn drop(&mut self) {
            for number in 0..300 {
                self.0.insert(number % 3, self.1.item(number));
            }
        }
    }
    thread_local!(static LAST: RefCell<Option<LastWords>> = const { RefCell::new(None) });
    // Both orders, so that in one of them the table's own thread-local state has gone already.
    for table_first in [false, true] {
        let (ledger, table) = (Ledger::default(), Arc::new(Table::new()));
        let (words, shared) = (LastWords(Arc::clone(&table), ledger.clone()), Arc::clone(&table));
        let run = move || {
            assert!(!table_first || shared.is_empty());
            LAST.set(Some(words));
            assert!(shared.is_empty());
        };
        thread::spawn(run).join().unwrap();
        assert_eq!(table.read(&2, Item::number), Some(299));
        drop(table);
        assert_eq!(ledger.alive(), 0);
    }
}

#[test]
fn entries_of_any_size_and_alignment() {
    fn churn<V: Clone + PartialEq>(make: impl Fn(u8) -> V) {
        let cache = Cache::new(50);
        for key in 0..1000_u32 {
            if key % 2 == 0 {
                cache.insert(key, make(key as u8));
            } else {
                cache.insert_with_ttl(
                    key,
                    make(key as u8),
                    std::time::Duration::from_secs(1 << 20),
                );
            }
            let pinned = cache.pin();
            let value = pinned.get(&key).unwrap();
            assert!(std::ptr::from_ref(value).is_aligned() && *value == make(key as u8));
        }
    }
    macro_rules! aligned {
        ($($align:literal)*) => {$({
            #[derive(Clone, PartialEq)]
            #[repr(align($align))]
            struct Aligned(u8);
            churn(Aligned);
        })*};
    }
    aligned!(1 32 128 4096);
    churn(|_| ());
    churn(|byte| [byte; 36]);
    churn(|byte| [byte; 60]);
    churn(|byte| [byte; 5000]);
    let nothing = Table::new();
    assert!(nothing.insert((), ()) && !nothing.insert((), ()) && nothing.remove(&()));
}

#[test]
fn a_hash_that_keeps_changing_costs_answers_but_no_memory() {
    #[derive(Clone, PartialEq, Eq)]
    struct Fickle(u64);
    impl Hash for Fickle {
        fn hash<H: Hasher>(&self, state: &mut H) {
            static CALLS: AtomicU64 = AtomicU64::new(0);
            state.write_u64(self.0 + CALLS.fetch_add(1, Relaxed) % 2);
        }
    }
    let ledger = Ledger::default();
    let (table, cache) = (Table::new(), Cache::new(300));
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                for number in 0..3000 {
                    table.insert(Fickle(number % 700), ledger.item(number));
                    cache.insert(Fickle(number % 700), ledger.item(number));
                    table.take(&Fickle(number / 2 % 700));
                    cache.get(&Fickle(number / 2 % 700));
                }
            });
        }
    });
    assert!(table.iter().chain(cache.iter()).all(|(_, value)| value.number() < 3000));
    drop((table, cache));
    assert_eq!(ledger.alive(), 0);
}
