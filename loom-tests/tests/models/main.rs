//! loom models of gentab's real source. docs/loom.md says how to run and to read them.

#[allow(dead_code)]
#[path = "../../../src/engine.rs"]
mod engine;
mod expiry;
mod generations;
mod harness;
mod interrupt;
mod loading;
mod policies;
mod publication;
mod real_epoch;
mod reclamation;
mod script;
mod support;
mod table;
mod walks;
mod weights;
