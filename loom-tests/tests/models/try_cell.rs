//! The cell that holds the key of a load. It must order its own contents, whatever its callers do.

use shim::{Model, UnsafeCell, race};

use crate::engine::TryCell;

fn full() -> TryCell<u8> {
    let cell = TryCell::default();
    assert_eq!(cell.put(1), Ok(()));
    cell
}

#[test]
fn a_reader_sees_what_was_put() {
    Model::preemptions(3).check([None, Some(1)], || {
        let cell = TryCell::default();
        race(|| assert_eq!(cell.put(1), Ok(())), || cell.peek(|&value| value)).1
    });
}

#[test]
fn nothing_is_taken_from_under_a_reader() {
    let legal = [(Some(1), None), (Some(1), Some(1)), (None, Some(1))];
    Model::preemptions(3).check(legal, || {
        let cell = full();
        let (taken, seen) = race(|| cell.take(), || cell.peek(|&value| value));
        assert_eq!(cell.take().xor(taken), Some(1));
        (taken, seen)
    });
}

#[test]
fn reopening_hands_on_what_was_done_meanwhile() {
    Model::preemptions(3).check([false, true], || {
        let (cell, data) = (full(), UnsafeCell::<()>::default());
        let leave = || (cell.take(), data.with_mut(|_| ()), cell.reopen());
        race(leave, || cell.put(2).map(|()| data.with_mut(|_| ())).is_ok()).1
    });
}
