//! The linearizability checker can fail.

use crate::harness::history::{Keys, Left, Record, Saw, check};

fn call(start: u64, end: u64, saw: Saw, left: Left) -> Record {
    Record { key: 0, start, end, saw, left, certain: true }
}

fn write(start: u64, end: u64, value: u64) -> Record {
    call(start, end, Saw::Anything, Left::Value(value))
}

fn read(start: u64, end: u64, value: Option<u64>) -> Record {
    call(start, end, value.map_or(Saw::Absent, Saw::Value), Left::Same)
}

/// Whether it passes for a table, and for a cache.
fn verdicts(history: &[Record]) -> [bool; 2] {
    [Keys::Stay, Keys::MayVanish].map(|keys| check(history.to_vec(), keys).is_ok())
}

#[test]
fn overlapping_calls_may_go_in_either_order() {
    for value in [1, 2] {
        assert_eq!(verdicts(&[write(1, 4, 1), write(2, 3, 2), read(5, 6, Some(value))]), [true; 2]);
    }
}

#[test]
fn an_older_value_is_rejected() {
    assert_eq!(verdicts(&[write(1, 2, 1), write(3, 4, 2), read(5, 6, Some(1))]), [false; 2]);
    let new_then_old = [write(1, 2, 1), write(3, 9, 2), read(4, 5, Some(2)), read(6, 7, Some(1))];
    assert_eq!(verdicts(&new_then_old), [false; 2]);
}

#[test]
fn a_value_from_the_future_is_rejected() {
    assert_eq!(verdicts(&[read(1, 2, Some(1)), write(3, 4, 1)]), [false; 2]);
}

#[test]
fn only_a_cache_may_lose_a_key_and_then_for_good() {
    let lost = [write(1, 2, 1), read(3, 4, None), read(5, 6, Some(1))];
    assert_eq!(verdicts(&lost[..2]), [false, true]);
    assert_eq!(verdicts(&lost), [false; 2]);
}

#[test]
fn two_winners_are_rejected() {
    let [a, b] = [1, 2].map(|value| call(value, 9, Saw::Absent, Left::Value(value)));
    assert_eq!(verdicts(&[a, b]), [false, true]);
    let [a, b] = [3, 4].map(|start| call(start, 9, Saw::Value(1), Left::OneMore));
    assert_eq!(verdicts(&[write(1, 2, 1), a, b]), [false; 2]);
}

#[test]
fn a_call_that_panicked_takes_effect_in_time_or_never() {
    let unsure = Record { certain: false, ..write(1, 2, 1) };
    assert_eq!(verdicts(&[unsure, read(3, 4, None)]), [true; 2]);
    assert_eq!(verdicts(&[unsure, read(3, 4, Some(1))]), [true; 2]);
    assert_eq!(verdicts(&[unsure, read(3, 4, None), read(5, 6, Some(1))]), [false; 2]);
}
