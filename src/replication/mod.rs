//! Keeps the cache through the loss of a host. [`Replication`] is the way in.
//!
//! A `primary` keeps its latest changes in a `backlog`, and feeds each `replica` a copy and then the
//! live stream, in the format of `persist`. A server can be both at once. A replica reaches its primary
//! through `upstream`, and its `applier` changes the store.
//!
//! The *replication ID* names a cache's contents, and lasts through restarts. A *run* begins at each
//! start, and an *offset* counts the bytes of changes. For a `restart`, a clean stop leaves both in the
//! `position_file`, and the `role_file` has the role that a command has given the server.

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
