//! Ends with full `static` tables, for `scripts/leaks`.
//!
//! With the argument `clear` it clears and refills them first. `leak` adds a leak of its own, and
//! `forget` a table that is really lost.

use std::hint::black_box;
use std::sync::LazyLock;
use std::time::Duration;
use std::{env, mem, thread};

use gentab::{Cache, Policy, Table};

/// Too large for the entry pool, and aligned beyond what `malloc` gives.
#[repr(align(64))]
struct Large(#[allow(dead_code)] [Box<u64>; 20]);

static TABLE: LazyLock<Table<String, Box<u64>>> = LazyLock::new(Table::new);
static LARGE: LazyLock<Table<String, Large>> = LazyLock::new(Table::new);
static CACHES: LazyLock<[Cache<String, Vec<u8>>; 3]> =
    LazyLock::new(|| [Cache::new(500), timed(Policy::Adaptive), timed(Policy::Lru)]);

fn timed(policy: Policy) -> Cache<String, Vec<u8>> {
    Cache::builder().capacity(500).policy(policy).time_to_live(Duration::from_secs(3600)).build()
}

fn fill() {
    let key = |n: u64| format!("key {}", n % 1000);
    for n in 0..1300 {
        TABLE.insert(key(n), Box::new(n));
        LARGE.insert(key(n), Large([n; 20].map(Box::new)));
        for cache in &*CACHES {
            cache.insert(key(n), vec![0; 100]);
            cache.get_or_insert_with(key(n / 2), || vec![1; 100]);
        }
    }
    for key in (0..1000).step_by(7).map(key) {
        TABLE.remove(&key);
        LARGE.remove(&key);
        CACHES.iter().for_each(|cache| _ = cache.remove(&key));
    }
}

#[inline(never)]
fn leak_of_our_own() {
    mem::forget(black_box(vec![1_u8; 4321]));
}

#[inline(never)]
fn forget_a_table() {
    let table = Box::new(Table::new());
    table.insert(1, 1);
    mem::forget(black_box(table));
}

fn main() {
    let asked = |word| env::args().any(|argument| argument == word);
    fill();
    if asked("clear") {
        TABLE.clear();
        LARGE.clear();
        CACHES.iter().for_each(|cache| cache.clear());
        thread::spawn(fill).join().unwrap();
    }
    if asked("leak") {
        // Inside a call, where too wide a suppression would hide it, and on a thread whose stack
        // is gone at the end.
        thread::spawn(|| TABLE.read("key 1", |_| leak_of_our_own())).join().unwrap().unwrap();
    }
    if asked("forget") {
        thread::spawn(forget_a_table).join().unwrap();
    }
}
