//! Keeps the cache through the loss of a host. The server uses this module through [`Replication`].
//!
//! A `primary` keeps its latest changes in a `backlog`. It sends each `replica` a full copy and the
//! live stream of changes, in the format of `persist`. A server can be a primary and a replica at
//! once. A replica connects to its primary through `upstream`, and its `applier` changes the store.
//!
//! The *replication ID* identifies a cache's contents, and lasts through restarts. A *run* is the
//! life of a primary from a start to a stop, and an *offset* counts the bytes of changes in its
//! stream. A clean stop saves the run and the offset in the `position_file`, so that a `restart`
//! needs no new copy. The `role_file` holds the role that a command has given the server.

mod applier;
mod arrivals;
mod backlog;
mod leftovers;
mod owed;
mod position;
mod position_file;
mod primary;
mod replica;
mod restart;
mod role_file;
mod roles;
#[cfg(test)]
mod simulation;
mod status;
mod translate;
mod upstream;

pub use position::{Appointment, EarlierRun, History, Position, ReplicaPosition};
pub use primary::{Feed, FeedProgress};
pub use restart::{Saved, save_position};
pub use role_file::{RoleChange, check_role_file};
pub use roles::{Replication, ReplicationError, RoleOptions};
pub use status::{Contact, FailureCause, Readiness, ReplicaState, ReplicationStatus};
