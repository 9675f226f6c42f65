//! The hand-over: what a running process and its successor say to each other during an upgrade.
//!
//! The two talk over two socket pairs, each a [`Channel`] of [`Message`]s. The *control* channel carries
//! the listening sockets, the state of the cache and the connections. On the *item* channel the
//! successor's [`Receiver`] asks for items, and the predecessor [`give_items`] until it has none left.
//!
//! Releases upgrade to each other, so the format is kept like that of a file. `message` has the
//! messages and the rules for changing them, and `docs/upgrading.md` has their order.

mod channel;
mod codec;
mod connection;
mod framing;
mod items;
mod message;
mod steps;
#[cfg(test)]
mod tests;

pub use channel::{Attachments, Channel, Parcel};
#[cfg(any(test, feature = "internals"))]
pub use framing::read_messages;
pub use items::{Receiver, give_items};
pub use message::{
    BacklogChunk, CacheState, ClientHandover, Dialogue, Hello, Message, Offer, OpenFile, OpenPort,
    OptionValue, Supervision, VERSION,
};
pub use steps::{UpgradeStep, reach};
