//! A walk meets each lasting key once, in order, whatever moves meanwhile.

use std::iter::successors;

use shim::{Model, race};

use crate::script::Call::{self, *};
use crate::script::{contents, table_after};
use crate::support::{A, B, C, D, Table};
use crate::table::{BLURRED, MERGING, SPLITTING, WORN, resize};

fn first_next(table: &Table) -> Vec<u16> {
    successors(table.first(), |key| table.next(key)).map(|key| key.get()).collect()
}

fn iterate(table: &Table) -> Vec<u16> {
    table.keys().map(|key| key.get()).collect()
}

fn select(table: &Table) -> Vec<u16> {
    let (mut keys, mut rest) = table.select(1, |key, _| Some(key.get()));
    while let Some(from) = rest {
        let page;
        (page, rest) = table.select_from(from, 1, |key, _| Some(key.get()));
        keys.extend(page);
    }
    keys
}

fn check(
    model: Model,
    setup: &'static [Call],
    (walk, write): (fn(&Table) -> Vec<u16>, Call),
    legal: [&[u16]; 2],
) {
    model.check(legal.map(<[u16]>::to_vec), move || {
        let table = table_after(setup);
        let (met, _) = race(|| walk(&table), || write.on(&table));
        contents(&table);
        met
    });
}

#[test]
fn first_next_split() {
    check(resize(), SPLITTING, (first_next, Take(B)), [&[A, C], &[A, B, C]]);
}

#[test]
fn iter_split() {
    check(resize(), SPLITTING, (iterate, Insert(D, 1)), [&[A, B, C], &[A, B, C, D]]);
}

#[test]
fn select_split() {
    check(resize(), SPLITTING, (select, Take(A)), [&[B, C], &[A, B, C]]);
}

#[test]
fn first_next_merge() {
    check(resize(), MERGING, (first_next, Insert(B, 1)), [&[A], &[A, B]]);
}

#[test]
fn first_next_rebuild() {
    let model = Model::preemptions(2).reaches(&["freeze"]);
    check(model, WORN, (first_next, Insert(C, 1)), [&[A], &[A, C]]);
}

#[test]
fn first_next_blurred() {
    let model = Model::preemptions(2).stale_loads(2).reaches(&["freeze"]);
    let legal: [&[u16]; 2] = [&[A, A + 1, C], &[A, A + 1, A + 2, C]];
    check(model, BLURRED, (first_next, Insert(A + 2, 1)), legal);
}
