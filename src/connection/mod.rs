//! The state and the buffers of one connection: request bytes go in, and reply bytes come out.
//!
//! Nothing here touches a socket or reads a clock. A driver gives a [`Connection`] the bytes that
//! it has received, takes the bytes to send, and asks what the connection is waiting for. The
//! connections of one thread share a [`Worker`]. The `command` module runs the requests.

mod buffers;
mod datagram;
mod flash_wait;
#[cfg(any(test, feature = "internals"))]
pub mod harness;
mod input;
mod machine;
mod output;
mod stopwatch;
#[cfg(test)]
mod tests;
mod transfer;
mod worker;

pub use crate::command::Wait;
pub use datagram::{DatagramExchange, Served};
pub use machine::{Connection, Resumed, Suspended};
pub use transfer::Transfer;
pub use worker::Worker;
