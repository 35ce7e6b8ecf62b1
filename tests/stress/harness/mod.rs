//! Drives a table or a cache, records what each call did, and judges the record.
//!
//! The package in `step-tests/` uses this module too.

pub mod history;
pub mod items;
pub mod subject;
pub mod trial;

/// How many times over to run each test, from `GENTAB_ROUNDS`.
pub fn rounds() -> u64 {
    std::env::var("GENTAB_ROUNDS").map_or(1, |n| n.parse().expect("GENTAB_ROUNDS is a number"))
}
