//! Lifetimes by value, reports of a `clear`, upkeep in slices, and how the newer writes meet them.

use gentab::Cause::{Cleared, Expired, Replaced};
use gentab::{Expiry, Remaining};

use crate::support::Heard::{In, Out};
use crate::support::*;

#[test]
fn every_write_that_brings_no_lifetime_gets_that_of_its_value() {
    let writes: [fn(&Numbers); 10] = [
        |cache| _ = cache.insert(1, 7),
        |cache| _ = cache.replace(1, 7),
        |cache| _ = cache.swap(1, 7),
        |cache| _ = cache.update(&1, |_| 7),
        |cache| _ = cache.upsert(1, |_| 7),
        |cache| _ = cache.increment(&1, 4),
        |cache| _ = (cache.remove(&1), cache.insert_new(1, 7)),
        |cache| _ = (cache.remove(&1), cache.get_or_insert_with(1, || 7)),
        |cache| _ = (cache.remove(&1), cache.read_or_insert_with(1, || 7, |_| ())),
        |cache| _ = cache.insert_with_ttl(1, 100, secs(7)),
    ];
    let by_value = |cache: Builder| cache.expire_after(|_, &value| Expiry::from_secs(value));
    for rig in rigs(|cache| by_value(cache.time_to_live(secs(1)))) {
        for write in writes {
            rig.insert(1, 3);
            rig.pass(2);
            write(&rig);
            assert_eq!(rig.remaining(&1), left(7));
        }
        rig.insert(1, 0);
        assert_eq!(rig.remaining(&1), Some(Remaining::Forever));
    }
    let plain = by_value(Numbers::builder()).build();
    assert!(plain.insert(1, 60) && plain.remaining(&1) != Some(Remaining::Forever));
}

#[test]
fn swap_starts_a_lifetime_and_the_updates_keep_it() {
    for rig in rigs(|cache| cache.time_to_live(secs(10))) {
        rig.fill([1]);
        rig.pass(4);
        assert_eq!(
            (rig.update(&1, |n| n + 1), rig.upsert(1, |_| 3), rig.remaining(&1)),
            (Some(2), 3, left(6))
        );
        rig.heard();
        assert_eq!((rig.swap(1, 4), rig.remaining(&1)), (Some(3), left(10)));
        rig.pass(10);
        assert_eq!(rig.swap(1, 5), None);
        assert_eq!(rig.heard(), [Out(1, 3, Replaced), In(1, 4), Out(1, 4, Expired), In(1, 5)]);
    }
}

#[test]
fn a_clear_may_report_each_entry() {
    for rig in rigs(Builder::report_cleared) {
        rig.insert_with_ttl(1000, 0, secs(1));
        rig.fill(0..1000);
        rig.pass(1);
        rig.clear();
        let mut heard = rig.heard();
        assert_eq!((heard.pop(), heard.len()), (Some(Heard::Cleared), 1001));
        assert!((0..1000).all(|key| heard.contains(&Out(key, key, Cleared))));
        assert!(heard.contains(&Out(1000, 0, Expired)));
    }
}

#[test]
fn each_value_leaves_once_though_clears_race_with_writes() {
    for rig in rigs(|cache| cache.capacity(20).report_cleared()) {
        together(4, |thread| {
            for step in 0..1500 {
                match step % 50 {
                    0 => rig.clear(),
                    _ => _ = rig.insert(step % 30, thread * 1500 + step),
                }
            }
        });
        rig.clear();
        let left = rig.heard().into_iter().filter_map(|heard| match heard {
            Out(_, value, _) => Some(value),
            _ => None,
        });
        assert_eq!(sorted(left), Vec::from_iter((0..6000).filter(|value| value % 50 != 0)));
    }
}

#[test]
fn upkeep_comes_in_slices_of_bounded_size() {
    for (limit, rig) in
        [0, 1, 500].into_iter().cycle().zip(rigs(|cache| cache.time_to_live(secs(1))))
    {
        rig.fill(0..5000);
        assert!(rig.maintain_up_to(limit));
        rig.pass(1);
        let mut slices = 0;
        while !rig.maintain_up_to(limit) {
            assert!(rig.gone(Expired).len() <= limit + 300);
            slices += 1;
        }
        assert!(rig.is_empty() && (5..=5000 / limit.max(4)).contains(&slices), "{slices}");
    }
}
