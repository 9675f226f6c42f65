//! The wire formats: bytes to requests, and outcomes to bytes.
//!
//! Text, meta and binary all parse into the same two things. A plain read is a [`Read`]. Anything
//! else is a [`Request`]: a key, an operation of the store, and a [`Reply`] that knows how to word the
//! outcome. Both borrow from the input. Nothing here does IO or touches an item's memory.

mod admin;
mod binary;
pub mod dump;
mod meta;
mod numbers;
mod parser;
mod read;
mod reply;
mod request;
#[cfg(test)]
mod tests;
mod text;
pub mod udp;
mod words;

pub use admin::{Admin, ClassSet, DumpFormat, ReplicaCommand, StatsGroup};
pub use binary::Reply as BinaryReply;
pub use meta::PlainFlags as MetaFlags;
pub use parser::{Announcement, Dialect, First, Parser, Rest, Sink};
pub use read::{Circumstances, Form, Read, Wording};
pub use reply::{ProtocolError, Reply};
pub use request::{Operation, Request};
pub use text::Values as TextValues;

/// The memcached release whose protocol we speak. Clients choose features by it.
pub const VERSION: &str = "1.6.45";
