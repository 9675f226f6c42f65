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
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReplicaPosition {
    /// The primary's run, or 0 if the replica needs a copy.
    pub run_id: u64,
    pub offset: u64,
    /// Whether the replica holds a whole copy.
    pub has_copy: bool,
    /// The time at which the replica last had all changes, or 0.
    pub current_at_unix_ms: u64,
}

/// A run that a clean stop has ended, and whose offsets the present run continues.
///
/// Each start draws a new run ID, since the same files can be started twice: from a backup, or on two
/// hosts. The two servers then give the same later offsets to different changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EarlierRun {
    pub run_id: u64,
    pub end_offset: u64,
}

/// A role that a command has given the server in place of the one in its flags.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Appointment {
    /// The primary to follow, or `None` after a promotion.
    pub primary: Option<String>,
    /// The value that `--replica-of` had. The appointment ends when the operator changes that flag.
    pub replica_of: Option<String>,
}

/// What restarts and commands have added to a [`Position`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// Oldest first.
    pub earlier_runs: Vec<EarlierRun>,
    pub appointment: Option<Appointment>,
}
