//! Keeps the cache through the loss of a host. [`Replication`] is the way in.
//!
//! A `primary` keeps its latest changes in a `backlog`, and feeds each `replica` a copy and then the
//! live stream, in the format of `persist`. A server can be both at once.
//!
//! The *replication ID* names a cache's contents, and lasts through restarts. A *run ID* names one
//! process, and an *offset* counts the bytes of changes within a run.

mod arrivals;
mod backlog;
mod downgrade;
mod owed;
mod position;
mod primary;
mod replica;
mod roles;
#[cfg(test)]
mod simulation;
mod status;

pub use position::{Position, ReplicaPosition};
pub use primary::{Feed, Progress};
pub use roles::{Options, Replication, ReplicationError};
pub use status::{Link, Readiness, Status};
