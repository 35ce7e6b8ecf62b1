//! Stopping a thread at every step.

use std::cell::Cell;
use std::collections::{BTreeSet, HashSet};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;

use shim::Step;

use crate::harness::subject::Subject;
use crate::harness::trial::{Trial, sweep};

/// Work that takes more steps than this is waiting for the stopped thread.
const PATIENCE: usize = 1_000_000;

/// Runs `work` as another thread, and fails if it spins.
fn meanwhile(work: impl FnOnce()) {
    let mut steps = 0;
    let count = move |step: Step| {
        steps += 1;
        assert!(steps < PATIENCE, "a call spins at {}", step.site);
    };
    shim::as_thread(1, || shim::hooked(count, work));
}

/// Runs `call`, and `work` before its step number `nth`. Returns that step, if there is one.
fn stop_at(nth: usize, call: impl FnOnce(), work: impl FnOnce() + 'static) -> Option<Step> {
    let stop = Rc::new(Cell::new(None));
    let (report, mut work, mut steps) = (Rc::clone(&stop), Some(work), 0);
    let hook = move |step: Step| {
        if let Some(work) = work.take_if(|_| steps == nth) {
            // Caught, since no real step unwinds.
            report.set(Some((step, catch_unwind(AssertUnwindSafe(|| meanwhile(work))))));
        }
        steps += 1;
        assert!(steps < PATIENCE, "the resumed call spins at {}", step.site);
    };
    shim::hooked(hook, call);
    let (step, outcome) = stop.take()?;
    if let Err(panic) = outcome {
        eprintln!("while a thread was stopped at {}", step.site);
        resume_unwind(panic);
    }
    Some(step)
}

/// Stops a thread at each step of a script, twice. Once another thread does a full round of work
/// and checks the contents, as if the first were dead; once it makes just a few calls. Then the
/// first goes on, and the whole history is judged.
///
/// Fails unless there was a stop in each of the functions that `must_reach` names.
pub fn stop_everywhere(make: impl Fn() -> Subject, must_reach: &[&str]) {
    stop_each(make, Trial::call, WORKS, must_reach);
}

pub const WORKS: &[fn(&Trial)] = &[|trial| trial.full_work(1), Trial::brief_work];

/// Stops a thread at each step of `call`, once for each of `works`.
pub fn stop_each(
    make: impl Fn() -> Subject,
    call: fn(&Trial),
    works: &[fn(&Trial)],
    must_reach: &[&str],
) {
    let (mut sites, mut stops) = (HashSet::new(), 0);
    sweep(make, 0, |set_up, nth| {
        works.iter().all(|&work| {
            shim::start(3);
            let trial = set_up();
            let other = Rc::clone(&trial);
            let step = stop_at(nth, || call(&trial), move || work(&other));
            trial.finish();
            shim::end();
            stops += usize::from(step.is_some());
            sites.extend(step.map(|step| step.site));
            step.is_some()
        })
    });
    let reached: BTreeSet<String> = sites.iter().map(|site| shim::name_of(site)).collect();
    println!("{stops} stops at {} places in {reached:?}", sites.len());
    for &name in must_reach {
        assert!(reached.contains(name), "no stop in {name}, only in {reached:?}");
    }
}

#[test]
#[should_panic(expected = "a call spins")]
fn a_spin_lock_fails_the_check() {
    let lock = Rc::new(shim::AtomicBool::new(false));
    let locked_call = move || {
        while lock.swap(true, shim::Ordering::Acquire) {}
        lock.store(false, shim::Ordering::Release);
    };
    stop_at(1, locked_call.clone(), locked_call);
}
