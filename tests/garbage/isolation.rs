//! A stalled call holds back next to nothing, a pin only its own table, and an idle thread nothing.

use std::sync::{Arc, Barrier, RwLock};
use std::thread;

use crate::on;
use crate::stall::{stall, while_stalled};
use crate::support::{
    Census, FEW, HELD, Key, Kind, MANY, Stall, Subject, Value, pin_turn, while_parked,
};
use crate::ways::Way;

fn assert_unaffected(kind: Kind, cause: &str) {
    for way in [Way::Overwrite, Way::Remove, Way::Clear] {
        let subject = kind.build();
        for _ in 0..100 {
            way.run(&subject, 10);
            assert!(subject.dead() <= FEW, "{subject}, {way:?}, {cause}: {}", subject.dead());
        }
        subject.reclaim();
        assert_eq!((subject.dead(), subject.dead_keys()), (0, 0), "{subject}, {way:?}, {cause}");
    }
}

#[test]
fn a_stalled_call_holds_back_nothing_of_another_table() {
    for stalled in Kind::MAIN {
        for place in Stall::calls(stalled) {
            stalled.build().while_stalled(place, || {
                let cause = format!("{place:?} on {stalled:?}");
                Kind::MAIN.into_iter().for_each(|kind| assert_unaffected(kind, &cause));
            });
        }
    }
}

#[test]
fn a_pin_holds_back_nothing_of_another_table() {
    let _turn = pin_turn();
    for pinned in [Kind::Table, Kind::Plain] {
        let check = |cause| Kind::all().for_each(|kind| assert_unaffected(kind, cause));
        let subject = pinned.build();
        subject.while_stalled(Stall::Pin, || check("another thread's pin"));
        on!(subject, map => map.pin().get(&HELD).map(|_| check("this thread's pin"))).unwrap();
    }
}

#[test]
fn a_stalled_destructor_holds_back_nothing_of_another_table() {
    let subject = Kind::Table.build();
    subject.values.on_drop(stall);
    while_stalled(
        || (0..1000).for_each(|_| _ = subject.insert(1)),
        || Kind::MAIN.into_iter().for_each(|kind| assert_unaffected(kind, "a destructor")),
    );
}

#[test]
fn a_call_holds_back_nothing_of_a_table_that_it_writes_to() {
    fn nest(outer: &Subject, depth: u32) {
        match depth {
            0 => Kind::MAIN.into_iter().for_each(|kind| assert_unaffected(kind, "nested")),
            _ => on!(outer, map => map.read(&1, |_| nest(outer, depth - 1))).unwrap(),
        }
    }
    for (kind, depth) in [(Kind::Table, 1), (Kind::Table, 40), (Kind::Plain, 2)] {
        let outer = kind.build();
        outer.fill(1);
        nest(&outer, depth);
    }
}

#[test]
fn a_stalled_call_holds_back_only_its_own_value() {
    for kind in Kind::MAIN {
        for place in Stall::calls(kind) {
            for way in Way::of(kind) {
                let subject = kind.build();
                subject.while_stalled(place, || {
                    subject.remove(HELD);
                    for _ in 0..40 {
                        way.run(&subject, 10);
                        let dead = subject.dead();
                        assert!(dead <= FEW, "{subject}, {place:?}, {way:?}: {dead}");
                    }
                    subject.reclaim();
                    assert_eq!(subject.dead(), 0, "{subject}, {place:?}, {way:?}");
                });
                subject.reclaim();
                assert_eq!((subject.held.live(), subject.dead_keys()), (0, 0), "{subject}");
            }
        }
    }
}

#[test]
fn a_stalled_call_holds_back_no_later_value_of_its_key() {
    for kind in Kind::all() {
        for place in Stall::calls(kind) {
            let subject = kind.build();
            subject.while_stalled(place, || {
                (0..1000).for_each(|_| _ = subject.insert(HELD));
                assert!(subject.values.peak() <= FEW + 2, "{subject}, {place:?}");
            });
        }
    }
}

#[test]
fn a_stalled_walk_keeps_its_key() {
    for kind in Kind::MAIN {
        let (subject, key) = (kind.build(), Arc::<Census>::default());
        on!(subject, map => map.insert(Key::new(0, &key), subject.value()));
        let keep = |_: &Key, _: &Value| {
            stall();
            true
        };
        while_stalled(
            || on!(subject, map => map.retain(keep)),
            || {
                (0..1000).for_each(|_| _ = subject.insert(0));
                subject.reclaim();
                assert_eq!(key.live(), 1, "{subject}");
            },
        );
        subject.reclaim();
        assert_eq!(key.live(), 0, "{subject}");
    }
}

#[test]
fn a_pin_keeps_every_value_that_it_has_returned() {
    let _turn = pin_turn();
    for subject in Kind::MAIN.into_iter().flat_map(|kind| [kind.build(), kind.prompt()]) {
        on!(subject, map => {
            let pinned = map.pin();
            for stored in 1..=500 {
                subject.insert(1);
                assert!(pinned.get(&1).is_some());
                match stored % 100 {
                    0 => map.clear(),
                    50 => map.reclaim(),
                    _ => {}
                }
                assert_eq!(subject.values.live(), stored, "{subject}");
            }
        });
        subject.reclaim();
        assert_eq!((subject.dead(), subject.dead_keys()), (0, 0), "{subject}");
    }
}

fn assert_earlier_garbage_goes(dead: fn(&Subject) -> u64) {
    for kind in Kind::MAIN {
        let subject = kind.build();
        subject.fill(5000);
        (1..=5).for_each(|id| assert!(subject.remove(id)));
        let call = || on!(subject, map => _ = map.read(&6, |_| stall()));
        while_stalled(call, || {
            subject.reclaim();
            assert_eq!(dead(&subject), 0, "{subject}");
        });
    }
}

#[test]
fn a_call_holds_back_no_value_that_left_before_it_began() {
    assert_earlier_garbage_goes(Subject::dead);
}

#[test]
fn a_call_holds_back_no_key_that_left_before_it_began() {
    assert_earlier_garbage_goes(Subject::dead_keys);
}

#[test]
fn the_garbage_of_an_idle_thread_is_adopted() {
    let both = |way| [(way, true), (way, false)];
    for kind in Kind::MAIN {
        for (size, removals) in [(10, 1), (10, 7), (3000, 1), (3000, 300)] {
            for (way, parks) in [Way::Overwrite, Way::Remove].into_iter().flat_map(both) {
                let (subject, theirs) = (kind.build(), Arc::default());
                subject.fill(size);
                let litter = || {
                    on!(subject, map => for _ in 0..removals {
                        map.insert(Key::new(0, &theirs), Value::new(1, &theirs));
                        map.remove(&0);
                    });
                };
                let adopt = || {
                    (0..5000)
                        .take_while(|_| theirs.live() > 0)
                        .for_each(|_| way.run(&subject, size));
                    assert_eq!(theirs.live(), 0, "{subject}, {size}, {way:?}, parked: {parks}");
                };
                if parks {
                    while_parked(litter, adopt);
                } else {
                    thread::scope(|scope| scope.spawn(litter).join().unwrap());
                    adopt();
                }
            }
        }
    }
}

#[test]
fn parked_threads_do_not_loosen_the_bounds() {
    const THREADS: usize = 200;
    let subjects = Kind::MAIN.map(|kind| [(10, FEW), (3000, MANY)].map(|it| (kind.build(), it)));
    let (subjects, parked, gate) =
        (subjects.as_flattened(), Barrier::new(THREADS + 1), RwLock::new(()));
    subjects.iter().for_each(|(subject, (size, _))| subject.fill(*size));
    thread::scope(|scope| {
        let _closed = gate.write().unwrap();
        for _ in 0..THREADS {
            scope.spawn(|| {
                subjects.iter().for_each(|(subject, _)| _ = on!(subject, map => map.get(&1)));
                parked.wait();
                drop(gate.read());
            });
        }
        parked.wait();
        for (subject, (size, most)) in subjects {
            for _ in 0..2000 {
                Way::Overwrite.run(subject, *size);
                assert!(subject.dead() <= *most, "{subject}, {size}: {}", subject.dead());
            }
        }
    });
}
