//! Tests of the whole server without sockets, threads or a real clock.
//!
//! Each test sends requests through `connection::harness` and checks the replies. The tests that start
//! the real binary are in `tests/server/`.

mod answers;
mod commands;
mod fill;
mod flash;
mod simulation;
