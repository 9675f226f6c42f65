//! What the server counts and samples. The `stats` commands that list it are in `command/stats`.

mod counters;
pub mod events;
mod hotkeys;
pub mod persistence;
pub mod policy;
mod sockets;
mod stat;

pub use counters::{ClassCounter, Counter, Counters, ThreadCounters, Totals};
pub use hotkeys::{HotKey, HotKeys, Sampler};
pub use sockets::{Activity, Peer, SocketInfo, SocketTable};
pub use stat::{Metric, Stat, Value};
