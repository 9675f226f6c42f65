//! The wire formats: bytes to requests, and outcomes to bytes.
//!
//! Text, meta and binary all parse into the same three things. A plain read is a [`Read`], and a plain
//! set is a [`Set`]. Anything else is a [`Request`]: a key, an operation of the store, and a [`Reply`] that
//! knows how to word the outcome. All three borrow from the input. Nothing here does IO or touches an item's memory.
//!
//! From the bottom up: `error` and `syntax` have the vocabulary, `reply` writes answers, `request`,
//! `read` and `set` are what is asked, and `parse` finds those in the input.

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

/// The memcached release whose protocol we speak. Clients choose features by it.
pub const VERSION: &str = "1.6.45";
