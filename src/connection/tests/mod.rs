//! Tests of the connection itself: its buffers, turns, large values, datagrams and suspension.
//!
//! The replies of each command are tested in `src/tests/`.

mod budget;
mod pipeline;
mod suspend;
mod transfers;
mod udp;
