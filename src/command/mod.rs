//! Runs requests against the store, counts them, and writes their replies.
//!
//! Each client has a [`Session`], which holds the state of its parser and whether it has logged in.
//! The connection hands the session its input and a [`Context`]. The session runs as many requests
//! as it can, and returns the [`Wait`] that stopped it. The input and output buffers belong to the
//! connection, not to the session.
//!
//! The commands are grouped by family: `read`, `write`, `login`, `admin` and `stats`.

mod admin;
mod batch;
mod context;
mod discovery;
mod dispatch;
mod flash;
mod gate;
mod job;
mod login;
mod logins;
mod read;
mod replica;
mod runtime;
mod service;
mod session;
mod splice;
mod stats;
mod trace;
mod upload;
mod wait;
mod write;

pub use context::Context;
pub use logins::Logins;
pub use runtime::Runtime;
pub use service::Service;
pub use session::{Session, SessionState};
pub use splice::Splice;
pub use stats::{StatsSnapshot, prefix_lines};
pub use upload::{Incoming, SpareUploads};
pub use wait::{Shortage, Wait};
