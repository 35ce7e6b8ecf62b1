//! What garbage costs in bytes.
//!
//! The allocator counts for the whole process, so the tests take turns.

#[path = "garbage/stall.rs"]
mod stall;

use std::alloc::System;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;

use gentab::{Cache, Policy, Table};

use crate::stall::{stall, while_stalled};

#[global_allocator]
static HEAP: cap::Cap<System> = cap::Cap::new(System, usize::MAX);

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const POLICIES: [Policy; 3] = [Policy::Generational, Policy::Adaptive, Policy::Lru];

fn turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Bytes allocated since this call, by whoever.
fn meter() -> impl Fn() -> usize {
    Table::<u8, u8>::new().reclaim();
    let start = HEAP.allocated();
    move || HEAP.allocated().saturating_sub(start)
}

/// Runs `$test` with `$map` as a table, a prompt one, and a cache of each mechanism.
macro_rules! for_each_map {
    ($used:ident, $map:ident => $test:block) => {
        for prompt in [false, true] {
            let $used = meter();
            let $map = if prompt { Table::new().drop_promptly() } else { Table::new() };
            $test
        }
        for policy in POLICIES {
            let $used = meter();
            let $map = Cache::builder().capacity(100).policy(policy).build();
            $test
        }
    };
}

#[test]
fn a_stall_costs_one_entry_an_overwrite_and_all_goes_with_the_table() {
    const WRITES: usize = 20_000;
    let _turn = turn();
    for pins in [true, false] {
        for_each_map!(used, map => {
            map.insert(0, Box::new(0));
            let call = || match pins {
                true => _ = map.pin().get(&0).map(|_| stall()),
                false => _ = map.read(&0, |_| stall()),
            };
            while_stalled(call, || {
                (0..WRITES).for_each(|n| _ = map.insert(n % 10, Box::new(n)));
                assert!(used() < WRITES * 128, "{} bytes each", used() / WRITES);
            });
            drop(map);
            assert!(used() < 64 * KIB, "{} bytes stay", used());
        });
    }
}

#[test]
fn a_stalled_read_keeps_no_large_values() {
    let _turn = turn();
    for_each_map!(used, map => {
        map.insert(0, Vec::<u8>::new());
        while_stalled(
            || _ = map.read(&0, |_| stall()),
            || {
                for n in 0..1000 {
                    map.insert(n % 10, Vec::with_capacity(64 * KIB));
                    assert!(used() < 32 * 64 * KIB, "{} bytes after {n} writes", used());
                }
            },
        );
    });
}

#[test]
fn later_writes_return_the_memory_that_a_stall_took() {
    let _turn = turn();
    for_each_map!(used, map => {
        let write = || (0..50_000_usize).for_each(|n| _ = map.insert(n % 10, Box::new(n)));
        map.insert(0, Box::new(0));
        while_stalled(|| _ = map.pin().get(&0).map(|_| stall()), write);
        let piled = used();
        write();
        assert!(used() < piled / 2, "{} of {piled} bytes", used());
        map.reclaim();
        assert!(used() < 128 * KIB, "{} bytes after `reclaim`", used());
    });
}

#[test]
fn a_stall_costs_other_tables_no_memory() {
    let _turn = turn();
    let stalled: Table<u8, u8> = [(0, 0)].into_iter().collect();
    let others = || {
        // These entries have no destructor, so only the allocator sees them pile up.
        for_each_map!(used, map => {
            for n in 0..50_000_u64 {
                map.insert(n, n);
                map.remove(&n.wrapping_sub(50));
                if n % 1000 == 0 {
                    map.clear();
                }
                assert!(used() < 256 * KIB, "{} bytes after {n} writes", used());
            }
        });
        let used = meter();
        for _ in 0..1000 {
            let brief = Table::new();
            (0..20).for_each(|n| _ = brief.insert(0, Box::new(n)));
        }
        assert!(used() < 64 * KIB, "{} bytes outlive their tables", used());
    };
    while_stalled(|| _ = stalled.read(&0, |_| stall()), others);
    while_stalled(|| _ = stalled.pin().get(&0).map(|_| stall()), others);
}

#[test]
fn threads_that_have_ended_cost_no_memory() {
    let _turn = turn();
    let (table, used) = (Table::new(), meter());
    for n in 0..1000 {
        let write = || table.insert(n % 10, Vec::<u8>::with_capacity(4 * KIB));
        thread::scope(|scope| scope.spawn(write).join().unwrap());
        assert!(used() < 256 * KIB, "{} bytes after {n} threads", used());
    }
}

#[test]
fn rewriting_a_heavy_value_keeps_the_heap_near_the_budget() {
    let _turn = turn();
    for policy in POLICIES {
        for threads in [1, 8] {
            let builder = Cache::builder().policy(policy).max_weight(4 * MIB as u64);
            let cache = builder.weigher(|_, value: &Vec<u8>| value.capacity() as u64).build();
            (1..=2048).for_each(|key| _ = cache.insert(key, vec![0; 16]));
            let (used, peak) = (meter(), AtomicUsize::new(0));
            let rewrite = || {
                for _ in 0..1000 / threads {
                    cache.insert(0, Vec::with_capacity(MIB));
                    cache.read(&0, |_| peak.fetch_max(used(), Relaxed));
                }
            };
            thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(rewrite)));
            // The live value, a quarter of the budget, and for each thread a dead and a new one.
            let most = (2 + 2 * threads) * MIB + MIB / 2;
            assert!(peak.load(Relaxed) < most, "{policy}, {threads} threads: {peak:?} bytes");
        }
    }
}

#[test]
fn panicking_destructors_leave_memory_flat() {
    struct Faulty(Box<u64>);
    impl Drop for Faulty {
        fn drop(&mut self) {
            if *self.0 % 50 == 49 {
                std::panic::resume_unwind(Box::new([0_u8; KIB]));
            }
        }
    }
    let _turn = turn();
    let table: Table<_, _> = (0..5000).map(|key| (key, Faulty(Box::new(0)))).collect();
    let used = meter();
    (0..100_000).for_each(|n| _ = table.insert(n % 5000, Faulty(Box::new(n))));
    // Its drop would pass a panic on.
    std::mem::forget(table);
    assert!(used() < 256 * KIB, "{} bytes", used());
}
