//! A drop-in replacement for memcached on Linux.
//!
//! Most people want the `ringcached` command. The library runs the same server inside another
//! program, a test for instance: build a [`Config`] from the command's flags, and start a
//! [`Server`].
//!
//! To read the source, start at the module for your question. `docs/architecture.md` has all the
//! layers.
//!
//! | question | modules |
//! | --- | --- |
//! | How does the server start and stop? | `server` |
//! | How is a request served? | `net`, `connection`, `protocol`, `command` and `store`, in turn |
//! | How is room made in a full cache? | `store::room`, which evicts by `store::rank` |
//! | How does an upgrade work? | `server::upgrade` for the steps, and `handover` for the messages |
//! | How is the cache kept or copied? | `persist`, `replication`, `warm` and `fill` |

#[cfg(not(target_pointer_width = "64"))]
compile_error!("ringcached needs a 64-bit target");

mod append;
mod budget;
mod clock;
mod command;
mod compress;
mod config;
mod connection;
mod disk;
mod fill;
mod flash;
mod handover;
mod host;
mod http;
mod net;
mod persist;
mod protocol;
mod replication;
mod server;
mod stats;
mod store;
mod sync;
#[cfg(test)]
mod tests;
mod tls;
mod trainer;
mod warm;

pub use config::Config;
pub use server::Server;
#[doc(hidden)]
pub use server::run_command;

/// The private layers, for this repository's benchmarks and fuzz targets. Not a stable API.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::budget::Budget;
    pub use crate::clock::{Expiry, Now};
    pub use crate::compress::test_values::ValueKind;
    pub use crate::connection::*;
    pub use crate::handover::read_messages;
    pub use crate::persist::{Committer, replay_frame, replay_stream};
    pub use crate::protocol::*;
    pub use crate::store::*;
    pub use crate::warm::read_source;
}
