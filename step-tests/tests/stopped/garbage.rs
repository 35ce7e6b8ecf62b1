//! Where reads are strict, a stopped call holds back one value, however many others die meanwhile.

use crate::harness::items::Hashing::Spread;
use crate::harness::subject::{Subject, weigh};
use crate::harness::trial::Trial;
use crate::stop::stop_each;

fn holds_back_one_value(make: impl Fn() -> Subject, must_reach: &[&str]) {
    stop_each(make, Trial::call, &[|trial| trial.wasteful_work(1), Trial::brief_work], must_reach);
}

#[test]
fn in_a_prompt_table() {
    let must_reach = ["engine::protect", "engine::read_quickly", "engine::narrow", "engine::scan"];
    holds_back_one_value(|| Subject::prompt_table(Spread), &must_reach);
}

#[test]
fn in_a_prompt_cache() {
    let make =
        || Subject::cache(Spread, |cache| cache.capacity(6).drop_promptly().listener(|_| ()));
    holds_back_one_value(make, &["engine::protect", "generational::flip"]);
}

#[test]
fn in_a_weighted_cache() {
    let make = || Subject::cache(Spread, |cache| cache.weigher(weigh).max_weight(24));
    holds_back_one_value(make, &["engine::protect", "engine::queue_for", "weight::add"]);
}

/// Its reads are broad while they search.
#[test]
#[should_panic(expected = "(Get, ")]
fn a_plain_table_fails_the_check() {
    holds_back_one_value(|| Subject::table(Spread), &[]);
}
