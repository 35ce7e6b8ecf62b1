//! Dead values are few and light, and no call pays for many.

use crate::on;
use crate::support::{
    FEW, HELD, Kind, MANY, Setup, Stall, Subject, Value, at_thread_exit, in_parallel, pin_turn,
};
use crate::ways::Way;

/// The destructors of keys, and of values, that one write may run for earlier calls.
const SHARE: u64 = 350;

fn assert_bounded(subject: &Subject, way: Way, size: u64, rounds: u64, most: u64) {
    for round in 0..rounds {
        way.run(subject, size);
        let dead = subject.dead();
        assert!(dead <= most, "{subject}, {way:?}, size {size}, round {round}: {dead} dead values");
    }
}

#[test]
fn a_small_table_holds_sixteen_dead_values() {
    for kind in Kind::all() {
        for way in Way::of(kind) {
            assert_bounded(&kind.build(), way, 10, 100, FEW);
            // Expiry in passing lags, so that cache would not stay small.
            if way != Way::ExpiryInPassing {
                assert_bounded(&kind.build(), way, 100, 40, FEW);
            }
        }
    }
}

#[test]
fn a_large_table_holds_256_dead_values() {
    for kind in Kind::MAIN {
        for way in Way::of(kind) {
            assert_bounded(&kind.build(), way, 4200, if way.is_slow() { 2 } else { 700 }, MANY);
        }
    }
}

#[test]
fn a_mass_removal_leaves_no_more() {
    type Shrink = fn(&Subject, u64);
    let shrinks: [(Way, Shrink); 5] = [
        (Way::Remove, |it, left| (left..it.len()).for_each(|id| assert!(it.remove(id + 1)))),
        (Way::Retain, |it, left| on!(it, map => map.retain(|key, _| key.id <= left))),
        (Way::SetCapacity, |it, left| it.cache().set_capacity(left as usize)),
        (Way::SetMaxWeight, |it, left| it.cache().set_max_weight(left).unwrap()),
        (Way::ExpiryByMaintain, |it, left| {
            let expiry = gentab::Expiry::from_secs(1);
            (left..it.len()).for_each(|id| assert!(it.cache().set_expiry(&(id + 1), expiry)));
            it.clock.advance(std::time::Duration::from_secs(2));
            it.cache().maintain();
        }),
    ];
    for kind in Kind::MAIN {
        for (way, shrink) in shrinks.iter().filter(|it| Way::of(kind).any(|way| way == it.0)) {
            for (left, most) in [(2000, MANY), (10, FEW)] {
                let subject = kind.build();
                subject.fill(5000);
                shrink(&subject, left);
                assert_eq!(subject.len(), left);
                assert!(subject.dead() <= most, "{subject}, {way:?}, {left}: {}", subject.dead());
            }
        }
    }
}

#[test]
fn the_bounds_hold_for_each_of_many_writers() {
    const THREADS: u64 = 8;
    for kind in Kind::MAIN {
        for (size, most) in [(10, FEW), (3000, MANY)] {
            let subject = kind.build();
            subject.fill(size);
            in_parallel(THREADS, |thread| {
                for id in (0..4000).map(|n| (n * 7 + thread) % size + 1) {
                    subject.insert(id);
                    on!(subject, map => map.remove_if(&id, |_| false));
                }
            });
            // Each thread also has a new value in hand, and may be preempted while it reads one.
            let peak = subject.values.peak() - size;
            assert!(peak <= THREADS * (most + 2), "{subject}, {size}: {peak}");
        }
    }
}

#[test]
fn the_bounds_hold_inside_a_read_of_the_same_table() {
    for kind in Kind::MAIN {
        for way in Way::of(kind) {
            let subject = kind.build();
            subject.hold();
            let nested = |_: &Value| {
                subject.remove(HELD);
                assert_bounded(&subject, way, 10, 50, FEW);
                assert_eq!(subject.held.live(), 1, "{subject}, {way:?}");
            };
            on!(subject, map => map.read(&HELD, nested)).unwrap();
        }
    }
}

#[test]
fn the_bounds_hold_in_a_thread_locals_destructor() {
    at_thread_exit(|| {
        for kind in Kind::MAIN {
            Way::of(kind).for_each(|way| assert_bounded(&kind.build(), way, 10, 50, FEW));
        }
    });
}

const BUDGET: u64 = 4 << 20;

/// A cache of 2,048 light entries.
fn weighted(kind: Kind, budget: u64) -> Subject {
    let subject = Setup { budget: Some(budget), ..kind.setup() }.build();
    subject.fill(2048);
    subject
}

fn insert_heavy(subject: &Subject, id: u64, weight: u64) {
    subject.cache().insert(subject.key(id), Value::new(weight, &subject.values));
}

fn assert_light(subject: &Subject, heaviest: u64) {
    let dead = subject.values.live() - subject.cache().weight();
    let most = subject.cache().max_weight() / 4 + heaviest;
    assert!(dead <= most, "{subject}: {dead} of dead weight, in values of {heaviest}");
}

#[test]
fn dead_weight_stays_under_a_quarter_of_the_budget_by_every_way() {
    for kind in Kind::weighted() {
        for way in Way::of(kind) {
            let subject = Setup { budget: Some(12), ..kind.setup() }.build();
            assert_bounded(&subject, way, 10, 40, 12 / 4 + 1);
        }
    }
}

#[test]
fn heavy_values_among_light_ones_do_not_pile_up() {
    for kind in Kind::weighted() {
        for weight in [BUDGET / 2, BUDGET / 4, BUDGET / 20, BUDGET / 200] {
            let subject = weighted(kind, BUDGET);
            // Overwritten, then removed, then evicted.
            for round in 0..900 {
                insert_heavy(&subject, if round < 600 { 0 } else { subject.fresh() }, weight);
                if (300..600).contains(&round) {
                    subject.remove(0);
                }
                assert_light(&subject, weight);
            }
        }
    }
}

#[test]
fn dead_weight_follows_a_lowered_budget() {
    for kind in Kind::weighted() {
        let subject = weighted(kind, u64::MAX);
        (0..100).for_each(|_| insert_heavy(&subject, 0, BUDGET / 4));
        subject.cache().set_max_weight(BUDGET).unwrap();
        assert_light(&subject, BUDGET / 4);
    }
}

#[test]
fn dead_weight_is_one_budget_for_all_threads() {
    const THREADS: u64 = 8;
    for kind in Kind::MAIN.into_iter().filter(|kind| matches!(kind, Kind::Full(_))) {
        for weight in [BUDGET / 4, BUDGET / 50] {
            let subject = weighted(kind, BUDGET);
            in_parallel(THREADS, |_| {
                for _ in 0..3000 {
                    insert_heavy(&subject, 0, weight);
                    subject.cache().read(&0, |_| ());
                }
            });
            // Beside its dead value, each thread has a new one in hand.
            let peak = subject.values.peak() - 2048 - weight;
            assert!(peak <= BUDGET / 4 + THREADS * 2 * weight, "{subject}, {weight}: {peak}");
            assert_light(&subject, THREADS * weight);
        }
    }
}

/// Removes `count` entries behind a stalled thread, and returns once that has ended.
fn pile_up(subject: &Subject, place: Stall, way: Way, count: u64) {
    let mut live = (0, 0);
    subject.while_stalled(place, || {
        match way {
            Way::Clear => way.run(subject, count),
            Way::Retain => {
                subject.fill(count);
                on!(subject, map => map.retain(|_, _| false));
            }
            _ => (0..count).for_each(|_| way.run(subject, 10)),
        }
        live = (subject.keys.live(), subject.values.live());
    });
    let after = (subject.keys.live(), subject.values.live());
    assert_eq!(after, live, "{subject}: the end of {place:?} ran destructors");
}

#[test]
fn no_write_pays_for_a_whole_backlog() {
    const BACKLOG: u64 = 5000;
    let _turn = pin_turn();
    for kind in Kind::MAIN {
        for place in [Stall::Read, Stall::Pin] {
            for way in [Way::Clear, Way::Retain, Way::Overwrite] {
                let subject = kind.build();
                pile_up(&subject, place, way, BACKLOG);
                for n in 0..BACKLOG {
                    let before = [subject.keys.dropped(), subject.values.dropped()];
                    _ = if n % 3 == 2 { subject.remove(0) } else { subject.insert(0) };
                    let run =
                        [subject.keys.dropped() - before[0], subject.values.dropped() - before[1]];
                    assert!(run[0].max(run[1]) <= SHARE, "{subject}, {place:?}, {way:?}: {run:?}");
                }
                let left = (subject.dead(), subject.dead_keys());
                assert!(left.0 <= FEW && left.1 < BACKLOG / 5, "{subject}, {way:?}: {left:?}");
            }
        }
    }
}

fn assert_reads_drop_nothing(subject: &Subject) {
    let (before, id) = ((subject.keys.live(), subject.values.live()), subject.last());
    let check = |call: &str| {
        let after = (subject.keys.live(), subject.values.live());
        assert_eq!(after, before, "{subject}, {} entries: `{call}`", subject.len());
    };
    macro_rules! check {
        ($($call:expr),* $(,)?) => {{$(
            _ = $call;
            check(stringify!($call));
        )*}};
    }
    on!(subject, map => check!(
        (0..=id).filter_map(|id| map.get(&id)).count(),
        map.contains_key(&id),
        map.pin().get(&id).is_some(),
        map.first(),
        map.next(&id),
        map.keys().count(),
        map.iter().count(),
        map.select(usize::MAX, |_, _| Some(())),
        map.retain(|_, _| true),
    ));
    if subject.setup.kind != Kind::Table {
        let cache = subject.cache();
        check!(cache.peek(&id), cache.remaining(&id), cache.info(), cache.weight(), cache.stats());
    }
}

#[test]
fn a_read_or_walk_runs_no_destructor() {
    let _turn = pin_turn();
    for kind in Kind::MAIN {
        // Just past a doubling, a walk finishes the resize and so leaves garbage of its own.
        for size in [10, 193, 194, 769, 770, 772, 3073, 3076] {
            let subject = kind.build();
            pile_up(&subject, Stall::Pin, Way::Overwrite, 300);
            subject.fill(size - 5);
            (0..5).for_each(|_| _ = subject.insert(1));
            subject.fill(size);
            assert_reads_drop_nothing(&subject);
        }
        for subject in [kind.build(), kind.prompt()] {
            pile_up(&subject, Stall::Pin, Way::Overwrite, 1000);
            assert_reads_drop_nothing(&subject);
        }
    }
}
