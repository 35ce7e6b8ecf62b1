//! Litmus tests of the shim: it must allow what Rust's memory model allows, and no more.

use std::sync::atomic::Ordering::{self, AcqRel, Acquire, Relaxed, Release, SeqCst};

use shim::{AtomicBool, AtomicU64, Model, UnsafeCell, fence, race};

/// Each thread writes its own flag and reads the other's, with `between` between.
fn store_buffering(sides: [(Ordering, fn(), Ordering); 2], both_may_miss: bool) {
    let legal = [(0, 1), (1, 0), (1, 1)].into_iter().chain(both_may_miss.then_some((0, 0)));
    Model::preemptions(2).check(legal, move || {
        let flags = [AtomicU64::new(0), AtomicU64::new(0)];
        let side = |own: usize| {
            let (write, between, read) = sides[own];
            flags[own].swap(1, write);
            between();
            flags[1 - own].load(read)
        };
        race(|| side(0), || side(1))
    });
}

const SEQ_CST: (Ordering, fn(), Ordering) = (SeqCst, || (), SeqCst);

#[test]
fn seq_cst_accesses_have_one_order() {
    store_buffering([SEQ_CST, SEQ_CST], false);
}

#[test]
fn a_fence_joins_that_order() {
    store_buffering([SEQ_CST, (Relaxed, || fence(SeqCst), Relaxed)], false);
}

#[test]
fn a_weaker_write_does_not() {
    store_buffering([SEQ_CST, (AcqRel, || (), SeqCst)], true);
}

#[test]
fn a_weaker_read_does_not() {
    store_buffering([SEQ_CST, (SeqCst, || (), Acquire)], true);
}

#[test]
fn a_pin_is_no_fence() {
    store_buffering([(Release, || drop(shim::pin()), Acquire); 2], true);
}

/// Without the shim's marks, loom never lets the second thread go first.
#[test]
fn a_load_before_a_write_hides_no_race() {
    Model::preemptions(2).check([0, 1], || {
        let flag = AtomicU64::new(0);
        race(|| flag.load(Relaxed), || flag.swap(flag.load(Relaxed) + 1, Relaxed)).0
    });
}

/// Of the six orders of two steps each, four have at most one preemption.
#[test]
fn going_first_is_no_preemption() {
    Model::preemptions(1).check([[0, 1], [2, 3], [0, 3], [1, 2]], || {
        let steps = AtomicU64::new(0);
        let two_steps = || [(); 2].map(|()| steps.fetch_add(1, Relaxed));
        race(two_steps, two_steps).0
    });
}

/// A zero that the `SeqCst` order rules out must not pass for the later one, and skip its release.
#[test]
fn a_repeated_value_is_read_from_the_write_that_is_allowed() {
    Model::preemptions(3).check([false, true], || {
        let (hazard, gone) = (AtomicU64::new(0), AtomicU64::new(0));
        let data = UnsafeCell::<()>::default();
        let read = || {
            hazard.swap(1, SeqCst);
            (gone.load(SeqCst) == 0).then(|| data.with_mut(|_| ()));
            hazard.store(0, Release);
        };
        let free = || {
            gone.swap(1, SeqCst);
            fence(SeqCst);
            (hazard.load(Acquire) == 0).then(|| data.with_mut(|_| ())).is_some()
        };
        race(read, free).1
    });
}

#[test]
fn a_failed_swap_does_not_undo_an_unlock() {
    Model::preemptions(2).check([()], || {
        let locked = AtomicBool::new(true);
        let relock = || {
            locked.store(false, Release);
            !locked.swap(true, Acquire)
        };
        let (first, second) = race(relock, || !locked.swap(true, Acquire));
        assert_ne!(first, second);
    });
}
