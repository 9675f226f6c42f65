//! The wire formats: bytes to requests, and outcomes to bytes.
//!
//! The text, meta and binary protocols all parse into the same three types, which borrow from the
//! input. The common reads and sets are called plain, and have fast paths: a plain read is a
//! [`Read`], and a plain set is a [`Set`]. Anything else is a [`Request`], which has a key, an
//! operation of the store, and a [`Reply`] that writes the outcome in the right protocol. Nothing
//! here does IO or touches an item's memory.
//!
//! From the bottom up: `error` and `syntax` define the vocabulary, `reply` writes the answers,
//! `request`, `read` and `set` define the requests, and `parse` finds the requests in the input.

mod admin;
pub mod dump;
mod error;
mod escape;
mod parse;
mod plain_flags;
mod read;
mod reply;
mod request;
mod set;
mod syntax;
pub mod udp;
mod watch;

pub use admin::{
    AdminCommand, ClassSet, Detail, DumpFormat, PolicyChange, Question, ReplicaCommand, StatsGroup,
};
pub use error::{ProtocolError, WriteFailure};
pub use escape::Escaped;
pub use parse::{Announcement, Dialect, First, KeyList, Parser, ParserState, Rest, Sink};
pub use plain_flags::PlainFlags as MetaFlags;
pub use read::{Form, Read, ReadContext, ReplyFormat};
pub use reply::Reply;
pub use reply::binary::BinaryReply;
pub use reply::text::TextValues;
pub use request::{Operation, Request};
pub use set::Set;
pub use watch::{LineStart, ReadEvent, ReadStatus, Topics, WatchEvent};

/// The memcached release whose protocol the server speaks. Clients choose features by this version.
pub const VERSION: &str = "1.6.45";
