//! One connection: bytes in, commands run, bytes out.
//!
//! Nothing here touches a socket or reads a clock. A driver feeds a [`Connection`] what it has
//! received, takes what there is to send, and asks what it is waiting for. Each thread has one
//! [`Worker`], and all of them share one [`Service`].

mod admin;
mod budget;
mod buffers;
mod datagram;
mod execute;
#[cfg(any(test, feature = "internals"))]
pub mod harness;
mod hotkeys;
mod job;
mod login;
mod machine;
mod service;
pub mod stats;
#[cfg(test)]
mod tests;
mod window;

pub use budget::Budget;
pub use datagram::serve_datagram;
pub use hotkeys::HotKey;
pub use job::Feed;
pub use login::Logins;
pub use machine::{Connection, Wait};
pub use service::{ConnectionInfo, Host, Rules, Service, Worker};
