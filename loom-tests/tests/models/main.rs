//! loom models of gentab's real source. docs/loom.md says how to run and to read them.

mod expiry;
mod generations;
mod harness;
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
