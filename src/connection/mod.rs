//! One connection's states and buffers: bytes in, bytes out.
//!
//! Nothing here touches a socket or reads a clock. A driver feeds a [`Connection`] what it has
//! received, takes what there is to send, and asks what it is waiting for. Each thread has one
//! [`Worker`]. The requests are run by `command`.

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
