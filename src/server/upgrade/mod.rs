//! The upgrade in place: on SIGUSR2 the server starts its `program` anew, and hands everything over.
//!
//! Each process of an upgrade has a module for the other one. The old process talks to its `successor`,
//! and the new process to its `predecessor`. Until the successor says that it is ready, nothing has
//! changed, and the old process goes on serving after any failure. From then on there is no way back:
//! the old process never runs a request again, so only one process at a time can change the cache.
//!
//! The `watcher` of the server's process id is told of the change, and where it cannot be, the first
//! process stays as a `keeper`.

mod attempt;
mod keeper;
mod possessions;
mod predecessor;
mod program;
mod storage;
mod successor;
mod watcher;

pub use attempt::{UpgradeOutcome, upgrade};
pub use possessions::Possessions;
pub use predecessor::{Inheritance, Inherited, Predecessor};
pub use program::Program;
pub use watcher::ProcessMonitor;
