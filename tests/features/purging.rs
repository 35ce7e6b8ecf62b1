//! `maintain`, and the purging that inserts do in passing. Its cost is counted in `timers.rs`.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use gentab::Cause::{Evicted, Expired};
use gentab::{Cache, Clock, Expiry, ManualClock};

use crate::support::*;

#[test]
fn each_maintain_purges_exactly_what_is_due() {
    for rig in rigs(|cache| cache) {
        let life = |key: u64| 1 + key * 7919 % 100;
        (0..3000).for_each(|key| _ = rig.insert_with_ttl(key, key, secs(life(key))));
        for (from, to) in [(0, 1), (1, 2), (2, 9), (9, 90), (90, 99), (99, 1000)] {
            rig.pass(to - from);
            rig.maintain();
            let due = (0..3000).filter(|&key| (from + 1..=to).contains(&life(key)));
            assert_eq!(rig.gone(Expired), sorted(due));
        }
        assert!(rig.is_empty());
    }
}

#[test]
fn no_deadline_is_lost_at_any_stage_of_growing_or_shrinking() {
    for len in (0..80).chain((80..1200).step_by(13)) {
        for kept in [len, len / 5] {
            let rig = Rig::new(Cache::builder().time_to_live(secs(10)));
            rig.fill(0..len);
            (kept..len).for_each(|key| _ = rig.remove(&key));
            rig.fill(len..len + len % 7);
            rig.pass(10);
            rig.maintain();
            assert_eq!(rig.len(), 0, "{kept} kept of {len}");
        }
    }
}

#[test]
fn an_entry_in_use_is_purged_at_its_later_deadline() {
    for rig in rigs(|cache| cache.time_to_idle(secs(10))) {
        rig.fill(0..500);
        rig.pass(5);
        (0..250).for_each(|key| _ = rig.get(&key));
        for (seconds, due) in [(5, 250..500), (4, 0..0), (1, 0..250)] {
            rig.pass(seconds);
            rig.maintain();
            assert_eq!(rig.gone(Expired), sorted(due));
        }
    }
}

#[test]
fn inserts_purge_without_maintain() {
    for rig in rigs(|cache| cache.time_to_live(secs(100))) {
        for key in 0..5000 {
            rig.insert(key, key);
            rig.pass(1);
        }
        assert!(rig.len() < 150, "{} entries, of which 99 live", rig.len());
    }
}

#[test]
fn a_full_cache_gives_up_expired_entries_before_live_ones() {
    for rig in rigs(|cache| cache.capacity(1000)) {
        (0..1000).for_each(|key| _ = rig.insert_with_expiry(key, 0, Expiry::from_secs(key % 2)));
        rig.pass(1);
        (1000..1500).for_each(|key| _ = rig.insert(key, 0));
        let evicted = rig.gone(Evicted).len();
        assert!(evicted < 10, "{evicted} live entries were evicted");
    }
}

#[test]
fn a_listener_that_writes_or_maintains_does_not_nest_purges_without_end() {
    thread_local!(static DEPTH: Cell<(u32, u32)> = const { Cell::new((0, 0)) });
    let reactions: [fn(&Numbers, u64); 2] = [
        |cache, key| _ = cache.insert_with_expiry(key, 0, Expiry::NEVER),
        |cache, _| cache.maintain(),
    ];
    for react in reactions {
        let rig = Rig::reacting(Cache::builder().time_to_live(secs(1)), move |cache, heard| {
            if let Heard::Out(key, _, Expired) = heard {
                let (depth, deepest) = DEPTH.get();
                DEPTH.set((depth + 1, deepest.max(depth + 1)));
                react(cache, key);
                DEPTH.set((depth, DEPTH.get().1));
            }
        });
        rig.fill(0..5000);
        rig.pass(1);
        rig.maintain();
        assert_eq!(rig.gone(Expired), sorted(0..5000));
        assert!(DEPTH.get().1 < 8, "{} listeners deep", DEPTH.get().1);
    }
}

#[test]
fn a_panic_in_the_clock_loses_no_deadline() {
    let (time, fuse) = (ManualClock::new(), Arc::new(AtomicU64::new(u64::MAX)));
    let (inner, burning) = (time.clone(), Arc::clone(&fuse));
    let clock =
        ClockFn(move || if burning.fetch_sub(1, Relaxed) == 0 { fail() } else { inner.now() });
    let cache = Cache::builder().time_to_live(secs(1)).clock(clock).build();
    (0..1000).for_each(|key| _ = cache.insert(key, ()));
    time.advance(secs(1));
    for reads in 0..20 {
        fuse.store(reads, Relaxed);
        panic_of(|| cache.maintain());
    }
    cache.maintain();
    assert!(cache.is_empty());
}
