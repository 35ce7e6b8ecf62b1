//! Destructors and closures that call the table that runs them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use gentab::{Cache, Change, Outcome, Table};

/// Removes the next key when it is dropped.
struct Link {
    table: Weak<Table<u64, Link>>,
    next: u64,
    dropped: Arc<AtomicU64>,
}

impl Drop for Link {
    fn drop(&mut self) {
        self.dropped.fetch_add(1, Relaxed);
        self.table.upgrade().map(|table| table.remove(&self.next));
    }
}

#[test]
fn a_long_chain_of_destructors_does_not_overflow_the_stack() {
    const LINKS: u64 = 20_000;
    for table in [Table::new(), Table::new().drop_promptly()] {
        let (table, dropped) = (Arc::new(table), Arc::new(AtomicU64::new(0)));
        for key in 0..LINKS {
            let link =
                Link { table: Arc::downgrade(&table), next: key + 1, dropped: dropped.clone() };
            table.insert(key, link);
        }
        table.remove(&0);
        for _ in 0..LINKS {
            table.reclaim();
            if dropped.load(Relaxed) == LINKS {
                break;
            }
        }
        assert_eq!((table.len(), dropped.load(Relaxed)), (0, LINKS));
    }
}

#[test]
fn a_compute_whose_closure_clears_ends() {
    let (table, cache) = (Table::new(), Cache::new(10));
    let outcome = table.compute(1, |_| {
        table.clear();
        Change::Put(2)
    });
    assert_eq!((outcome, table.get(&1)), (Outcome::Inserted, Some(2)));
    let outcome = cache.compute(1, |_| {
        cache.clear();
        Change::Put(2)
    });
    assert_eq!((outcome, cache.get(&1)), (Outcome::Inserted, Some(2)));
}

#[test]
fn a_table_that_turns_prompt_drops_its_earlier_garbage() {
    let (table, value) = (Table::new(), Arc::new(()));
    (0..5).for_each(|_| _ = table.insert(1, Arc::clone(&value)));
    let table = table.drop_promptly();
    assert_eq!(Arc::strong_count(&value), 2);
    table.remove(&1);
    assert_eq!(Arc::strong_count(&value), 1);
}
