//! A panic, or calls to the same table, at each place where a call runs its user's code.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;

use gentab::Policy;

use crate::harness::items::Hashing::{Colliding, Spread};
use crate::harness::items::{Point, hooked, pass};
use crate::harness::subject::{Subject, TICK, weigh};
use crate::harness::trial::{Trial, sweep};

struct Injected;

/// Makes the trial's call, with `interrupt` run at its point number `nth`, which it returns.
fn interrupt_at(trial: &Rc<Trial>, nth: usize, interrupt: fn(&Trial)) -> Option<Point> {
    let reached = Rc::new(RefCell::new(None));
    let (report, inner, mut points) = (Rc::clone(&reached), Rc::clone(trial), 0);
    let hook = move |point| {
        points += 1;
        if points == nth + 1 {
            report.replace(Some(point));
            interrupt(&inner);
        }
    };
    match catch_unwind(AssertUnwindSafe(|| hooked(hook, || trial.call()))) {
        Err(panic) if !panic.is::<Injected>() => resume_unwind(panic),
        _ => reached.take(),
    }
}

fn interrupt_everywhere(make: impl Fn() -> Subject, ballast: u64, also: &[Point]) {
    let mut reached = BTreeSet::new();
    sweep(make, ballast, |set_up, nth| {
        // Walks pass the same few places for each key of the ballast.
        let nth = if ballast > 0 && nth > 8 { nth * nth } else { nth };
        let trial = set_up();
        // Not `panic!`, which would print each time.
        let Some(point) = interrupt_at(&trial, nth, |_| resume_unwind(Box::new(Injected))) else {
            return false;
        };
        reached.insert(point);
        trial.subject().check_counts(0);
        trial.full_work(0);
        trial.finish();
        for work in [Trial::brief_work, |trial: &Trial| trial.full_work(1)] {
            let trial = set_up();
            interrupt_at(&trial, nth, work);
            trial.finish();
        }
        true
    });
    for point in
        [Point::Hash, Point::Eq, Point::Clone, Point::Drop, Point::Closure].iter().chain(also)
    {
        assert!(reached.contains(point), "no call was interrupted in {point:?}");
    }
}

#[test]
fn a_table() {
    interrupt_everywhere(|| Subject::table(Spread), 0, &[]);
}

#[test]
fn a_table_of_colliding_keys() {
    interrupt_everywhere(|| Subject::table(Colliding), 0, &[]);
}

/// The script takes it past 192 entries, where a split hashes the keys again.
#[test]
#[cfg_attr(gentab_tiny, ignore = "every table splits at this size")]
fn a_table_that_splits() {
    interrupt_everywhere(|| Subject::table(Spread), 180, &[]);
}

#[test]
fn a_full_cache() {
    interrupt_everywhere(|| Subject::cache(Spread, |cache| cache.capacity(6)), 0, &[]);
}

#[test]
fn an_adaptive_cache() {
    let make = || Subject::cache(Spread, |cache| cache.capacity(6).policy(Policy::Adaptive));
    interrupt_everywhere(make, 0, &[]);
}

#[test]
fn an_ordered_cache() {
    let make = || Subject::cache(Spread, |cache| cache.capacity(6).policy(Policy::Lru));
    interrupt_everywhere(make, 0, &[]);
}

#[test]
fn a_cache_with_weights_expiry_and_a_listener() {
    let make = || {
        Subject::cache(Spread, |cache| {
            let cache = cache.weigher(weigh).max_weight(24).listener(|_| pass(Point::Listener));
            cache.time_to_live(TICK * 3).time_to_idle(TICK * 2)
        })
        .expiring()
    };
    interrupt_everywhere(make, 0, &[Point::Weigher, Point::Clock, Point::Listener]);
}
