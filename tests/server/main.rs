//! Tests of the real binary, with a module for each subject. `cargo test --test server limits::`
//! runs one module.
//!
//! The modules form one test binary, so that the helpers compile once and no core is idle between
//! subjects.

mod common;
mod model;

mod access;
mod answers;
mod broken_invariant;
mod compression;
mod flash;
mod host;
mod journal;
mod limits;
mod linearizability;
mod memory;
mod metrics;
mod persistence;
mod readiness;
mod replication;
mod ring;
mod serving;
mod soak;
mod startup;
mod upgrade;
mod warming;
