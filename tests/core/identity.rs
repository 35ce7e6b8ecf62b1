//! Poor hashers give right answers, and patterned keys cause no extra work. Work is counted in key
//! comparisons, which grow as soon as hashes cluster.

use std::cell::Cell;
use std::hash::{Hash, Hasher};

use gentab::{Cache, Table};

use crate::support::{CONSTANT, IDENTITY};

thread_local!(static COMPARISONS: Cell<u64> = const { Cell::new(0) });

#[derive(Clone)]
struct Key(u64);

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0);
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        COMPARISONS.set(COMPARISONS.get() + 1);
        self.0 == other.0
    }
}

impl Eq for Key {}

#[test]
fn a_constant_hasher_gives_right_answers() {
    let table = Table::with_hasher(CONSTANT);
    (0..2000_u64).for_each(|key| assert!(table.insert(key, key)));
    (0..2000).step_by(2).for_each(|key| assert!(table.remove(&key)));
    assert!((0..2000).all(|key| table.get(&key) == (key % 2 == 1).then_some(key)));
    let cache = Cache::with_hasher(50, CONSTANT);
    (0..5000_u64).for_each(|key| assert!(cache.insert(key, key)));
    assert_eq!((cache.iter().count(), cache.get(&4999)), (50, Some(4999)));
}

#[test]
fn an_identity_hasher_spreads_patterned_keys() {
    const KEYS: u64 = 50_000;
    for stride in [1, 1000, 1 << 12, 1 << 32] {
        let table = Table::with_hasher(IDENTITY);
        COMPARISONS.set(0);
        (0..KEYS).for_each(|n| assert!(table.insert(Key(n * stride), n)));
        assert!((0..KEYS).all(|n| table.get(&Key(n * stride)) == Some(n)));
        assert!(COMPARISONS.get() < 2 * KEYS, "stride {stride}: {}", COMPARISONS.get());
    }
}

#[test]
fn filling_one_table_by_walking_another_is_linear() {
    const KEYS: u64 = 100_000;
    let (source, target) = (Table::with_hasher(IDENTITY), Table::with_hasher(IDENTITY));
    (&source).extend((0..KEYS).map(|n| (Key(n), ())));
    COMPARISONS.set(0);
    (&target).extend(&source);
    assert_eq!(target.len() as u64, KEYS);
    assert!(COMPARISONS.get() < KEYS / 2, "{}", COMPARISONS.get());
}

/// A key whose `Hash` runs a hook, if it is the key zero.
#[derive(Clone, PartialEq, Eq, Debug)]
struct Hooked(u64);

thread_local!(static HOOK: Cell<fn()> = const { Cell::new(|| ()) });
thread_local!(static HOOKED: Table<Hooked, u64> = Table::new());

impl Hash for Hooked {
    fn hash<H: Hasher>(&self, state: &mut H) {
        if self.0 == 0 {
            HOOK.get()();
        }
        state.write_u64(self.0);
    }
}

/// Grows and shrinks the table around key zero, and returns how many inserts panicked.
fn resize_around_a_hook(hook: fn()) -> usize {
    const KEYS: u64 = 20_000;
    HOOKED.with(|table| {
        table.insert(Hooked(0), 0);
        HOOK.set(hook);
        let insert = |key| std::panic::catch_unwind(|| table.insert(Hooked(key), key));
        let panics = (1..KEYS).map(|key| (0..).take_while(|_| insert(key).is_err()).count()).sum();
        HOOK.set(|| ());
        for left in [KEYS, 3000, 10] {
            table.retain(|key, _| key.0 < left);
            table.reclaim();
            assert!((0..KEYS).all(|key| table.get(&Hooked(key)) == (key < left).then_some(key)));
            let walked = crate::walk!(table);
            assert_eq!((walked.len() as u64, table.len() as u64), (left, left));
            assert_eq!(table.keys().collect::<Vec<_>>(), walked);
        }
        panics
    })
}

#[test]
fn a_stored_key_whose_hash_always_writes_does_not_stop_growth() {
    assert_eq!(resize_around_a_hook(|| HOOKED.with(|table| _ = table.insert(Hooked(1), 1))), 0);
}

#[test]
fn a_key_that_panics_through_twelve_doublings_can_still_be_removed() {
    let table = Table::new();
    table.insert(Hooked(0), 0);
    HOOK.set(|| std::panic::resume_unwind(Box::new(())));
    for key in 1..420_000 {
        let insert = || std::panic::catch_unwind(|| table.insert(Hooked(key), key));
        assert!((0..20).any(|_| insert().is_ok()), "inserts fail from key {key} on");
    }
    table.retain(|key, _| key.0 != 0);
    assert_eq!(table.len(), 419_999);
    assert!((1..420_000).all(|key| table.get(&Hooked(key)) == Some(key)));
}

#[test]
fn a_stored_key_whose_hash_always_panics_does_not_stop_growth() {
    let panics = resize_around_a_hook(|| std::panic::resume_unwind(Box::new(())));
    assert!((1..100).contains(&panics), "{panics} panics");
}
