//! loom models of gentab's real source. docs/loom.md says how to run and to read them.

mod bare;
mod clearing;
#[allow(dead_code)]
#[path = "../../../src/engine.rs"]
mod engine;
mod exempt;
mod expiry;
mod generations;
mod harness;
mod interrupt;
mod loading;
mod loading_cache;
#[allow(dead_code)]
#[path = "../../../src/pacer.rs"]
mod pacer;
mod pacing;
mod pins;
mod policies;
mod publication;
mod reads;
mod real_epoch;
#[allow(dead_code)]
#[path = "../../../src/rebuild.rs"]
mod rebuild;
mod reclamation;
mod roster;
mod script;
mod shutting;
mod splitting;
mod support;
#[allow(dead_code, unused_imports)]
#[path = "../../../src/sync.rs"]
mod sync;
mod table;
mod try_cell;
mod walks;
mod weights;
