//! The hand-over: the messages between the old process (the *predecessor*) and the new process (the
//! *successor*) of an upgrade. `server::upgrade` describes the steps, and drives both sides.
//!
//! The two processes talk over two socket pairs, each a [`Channel`] of [`Message`]s. The *control*
//! channel carries the listening sockets, the state of the cache and the connections. On the *item*
//! channel the successor's [`Receiver`] asks for items, and the predecessor answers in
//! [`give_items`] until it has none left.
//!
//! The two processes may be different releases, so the format must stay compatible, like a file
//! format. `message` defines the messages and the rules for changing them.

mod channel;
mod codec;
mod connection;
mod framing;
mod items;
mod message;
mod steps;
#[cfg(test)]
mod tests;

pub use channel::{Attachments, Channel, ReceivedDescriptors};
#[cfg(any(test, feature = "internals"))]
pub use framing::read_messages;
pub use items::{Receiver, give_items};
pub use message::{
    BacklogChunk, CacheState, ClientHandover, Dialogue, Hello, Message, Offer, OpenFile, OpenPort,
    OptionValue, Supervision, VERSION,
};
pub use steps::{UpgradeStep, reach};
