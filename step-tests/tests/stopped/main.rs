//! Lock-freedom: a thread stops before each atomic step of each call, and another does its work.

#[allow(dead_code)]
#[path = "../../../tests/stress/harness/mod.rs"]
mod harness;

mod adaptive;
mod garbage;
mod generational;
mod stop;
mod table;
