//! A destructor's panic costs that key or value alone.
//!
//! They panic by `resume_unwind`, which keeps the hook quiet.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crate::on;
use crate::support::{FEW, Kind, MANY, Stall, Subject, at_thread_exit, in_parallel, pin_turn};
use crate::ways::Way;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Keys,
    Values,
    Both,
    OneValueInFifty,
    /// Both, with a payload whose own destructor panics.
    Payload,
}

/// Panics when dropped, with another that does, this many times over.
struct Bomb(u32);

impl Drop for Bomb {
    fn drop(&mut self) {
        if self.0 > 0 {
            resume_unwind(Box::new(Bomb(self.0 - 1)));
        }
    }
}

/// Makes destructors panic for as long as it lives, with the number of panics before.
struct Faults(Arc<(AtomicBool, AtomicU64)>);

impl Faults {
    fn new(subject: &Subject, fault: Fault) -> Self {
        let state = Arc::new((AtomicBool::new(true), AtomicU64::new(0)));
        let hook = || {
            let state = Arc::clone(&state);
            move || match (fault, state.1.fetch_add(1, SeqCst)) {
                _ if !state.0.load(SeqCst) => {}
                (Fault::OneValueInFifty, n) if n % 50 != 0 => {}
                (Fault::Payload, _) => resume_unwind(Box::new(Bomb(2))),
                (_, n) => resume_unwind(Box::new(n)),
            }
        };
        if !matches!(fault, Fault::Values | Fault::OneValueInFifty) {
            subject.keys.on_drop(hook());
        }
        if fault != Fault::Keys {
            subject.values.on_drop(hook());
        }
        Self(state)
    }

    fn count(&self) -> u64 {
        self.0.1.load(SeqCst)
    }
}

impl Drop for Faults {
    fn drop(&mut self) {
        self.0.0.store(false, SeqCst);
    }
}

fn assert_contained(fault: Fault) {
    for kind in Kind::MAIN {
        for way in Way::of(kind) {
            for (subject, most) in [(kind.build(), FEW), (kind.prompt(), 0)] {
                let faults = Faults::new(&subject, fault);
                for round in 0..40 {
                    // Some ways store copies, which do not panic, so start anew now and then.
                    if round % 4 == 0 {
                        subject.remove(subject.last());
                    }
                    way.run(&subject, 10);
                    assert!(subject.dead() <= most, "{subject}, {way:?}: {}", subject.dead());
                }
                subject.reclaim();
                assert_eq!((subject.dead(), subject.dead_keys()), (0, 0), "{subject}, {way:?}");
                assert!(faults.count() > 0, "{subject}, {way:?}");
            }
        }
    }
}

/// Runs `f` while the thread unwinds, where a second panic that escaped would abort.
fn while_unwinding(f: impl FnOnce()) {
    struct OnDrop<F: FnMut()>(F);
    impl<F: FnMut()> Drop for OnDrop<F> {
        fn drop(&mut self) {
            self.0();
        }
    }
    let (mut f, mut result) = (Some(f), None);
    _ = catch_unwind(AssertUnwindSafe(|| {
        let _guard = OnDrop(|| result = f.take().map(|f| catch_unwind(AssertUnwindSafe(f))));
        resume_unwind(Box::new(()));
    }));
    result.unwrap().unwrap_or_else(|panic| resume_unwind(panic));
}

#[test]
fn a_keys_panic_stays_inside_the_call() {
    assert_contained(Fault::Keys);
}

#[test]
fn a_values_panic_stays_inside_the_call() {
    assert_contained(Fault::Values);
}

#[test]
fn a_key_and_its_value_may_both_panic() {
    assert_contained(Fault::Both);
}

#[test]
fn the_payload_may_panic_too() {
    assert_contained(Fault::Payload);
}

#[test]
fn they_may_panic_while_the_thread_unwinds() {
    while_unwinding(|| assert_contained(Fault::Both));
}

#[test]
fn they_may_panic_in_a_thread_locals_destructor() {
    at_thread_exit(|| assert_contained(Fault::Both));
}

#[test]
fn a_closures_own_panic_is_the_one_that_comes_out() {
    for subject in Kind::MAIN.into_iter().flat_map(|kind| [kind.build(), kind.prompt()]) {
        let _faults = Faults::new(&subject, Fault::Both);
        for _ in 0..20 {
            subject.fill(50);
            let mut removals = 0..30;
            let keep = |_: &_, _: &_| match removals.next() {
                Some(_) => false,
                None => resume_unwind(Box::new("the closure")),
            };
            let panic = catch_unwind(AssertUnwindSafe(|| on!(subject, map => map.retain(keep))));
            assert_eq!(panic.unwrap_err().downcast_ref(), Some(&"the closure"), "{subject}");
        }
        subject.reclaim();
        assert_eq!((subject.len(), subject.dead(), subject.dead_keys()), (20, 0, 0), "{subject}");
    }
}

#[test]
fn rare_panics_let_nothing_pile_up() {
    for kind in Kind::MAIN {
        for threads in [1, 4] {
            let subject = kind.build();
            subject.fill(4000);
            let _faults = Faults::new(&subject, Fault::OneValueInFifty);
            in_parallel(threads, |_| (0..5000).for_each(|n| _ = subject.insert(n % 4000 + 1)));
            let peak = subject.values.peak() - 4000;
            assert!(peak <= threads * (MANY + 2), "{subject}, {threads} threads: {peak}");
        }
    }
}

#[test]
fn one_reclaim_gets_through_a_backlog_of_panics() {
    let _turn = pin_turn();
    for kind in Kind::MAIN {
        let subject = kind.build();
        let _faults = Faults::new(&subject, Fault::Both);
        subject.while_stalled(Stall::Pin, || {
            (0..500).for_each(|_| _ = subject.insert(0));
            Way::Clear.run(&subject, 500);
        });
        subject.reclaim();
        assert_eq!((subject.keys.live(), subject.values.live()), (0, 0), "{subject}");
    }
}

/// Gives `end` a map with live and dead entries that panic.
fn assert_all_dropped(end: impl Fn(Subject)) {
    for kind in Kind::all() {
        for fault in [Fault::Keys, Fault::Values, Fault::Both] {
            let subject = kind.build();
            subject.fill(300);
            (1..=5).for_each(|id| assert!(subject.remove(id)));
            let _faults = Faults::new(&subject, fault);
            let (keys, values) = (Arc::clone(&subject.keys), Arc::clone(&subject.values));
            end(subject);
            assert_eq!((keys.live(), values.live()), (0, 0), "{kind:?}, {fault:?}");
        }
    }
}

#[test]
fn the_tables_drop_passes_the_first_panic_on_after_dropping_everything() {
    assert_all_dropped(|subject| {
        let panic = catch_unwind(AssertUnwindSafe(|| drop(subject))).unwrap_err();
        assert_eq!(panic.downcast_ref(), Some(&0_u64));
    });
}

#[test]
fn a_table_that_unwinding_drops_does_not_abort() {
    assert_all_dropped(|subject| {
        let panic = catch_unwind(AssertUnwindSafe(move || {
            let _owned = subject;
            resume_unwind(Box::new("the owner"));
        }));
        assert_eq!(panic.unwrap_err().downcast_ref(), Some(&"the owner"));
    });
}

#[test]
fn the_tables_drop_survives_the_payloads_that_it_discards() {
    let subject = Kind::Table.build();
    subject.fill(100);
    let (_faults, values) = (Faults::new(&subject, Fault::Payload), Arc::clone(&subject.values));
    let panic = catch_unwind(AssertUnwindSafe(|| drop(subject))).unwrap_err();
    panic.downcast::<Bomb>().unwrap().0 = 0;
    assert_eq!(values.live(), 0);
}
