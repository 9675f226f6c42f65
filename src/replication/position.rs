//! Where a server stands in replication, for a later process that goes on without a new copy.
//!
//! A position is true only together with the exact contents that the store had when it was taken.

/// The position in both roles.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    /// The run that replicas follow, if replicas are allowed. Its offset is the head of the backlog.
    pub run_id: Option<u64>,
    /// `None` unless the server follows a primary.
    pub replica: Option<ReplicaPosition>,
    /// Whether the server was started as a replica, and has been promoted since.
    pub is_promoted: bool,
}

/// How far a replica has followed its primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplicaPosition {
    /// The primary's run, or 0 if the replica needs a copy.
    pub run_id: u64,
    pub offset: u64,
    /// Whether the replica holds a whole copy.
    pub has_copy: bool,
    /// The time at which the replica last had all changes, or 0.
    pub current_at_unix_ms: u64,
}
