//! Declares every stat once, with its name, kind, help text and metric, and holds the counters and
//! samples that the stats are computed from. `command/stats` and `http` format them for clients.

mod analysis;
pub mod classes;
mod compression;
pub mod condition;
mod counters;
mod cpu;
mod events;
pub mod flash;
pub mod general;
mod hotkeys;
pub mod persistence;
pub mod policy;
mod prefixes;
mod sockets;
mod stat;
mod warming;
mod watchers;

pub use analysis::{
    Analysis, Answer, ClientAccount, ClientAddress, CompressionEstimate, Path, Timer, Use,
};
pub use counters::{ClassCounter, Counter, Counters, ThreadCounters};
pub use cpu::CpuTime;
pub use general::StatSources;
pub use hotkeys::{HotKey, HotKeys, Sampler};
pub use prefixes::Prefixes;
pub use sockets::{Activity, Peer, SocketInfo, SocketTable};
pub use stat::{Metric, Stat, StatValue};
pub use watchers::{Watcher, Watchers};
