//! A server's position in replication, which lets a later process resume without a new copy.
//!
//! A position is valid only together with the exact contents that the store had when the position
//! was taken.

/// A server's position as a primary and as a replica.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    /// The ID of the run that replicas follow, or `None` if replicas are not allowed. The offset in
    /// that run is the head of the backlog.
    pub run_id: Option<u64>,
    /// The position as a replica, or `None` if the server follows no primary.
    pub replica: Option<ReplicaPosition>,
    /// Whether the server was started as a replica, and has been promoted since.
    pub is_promoted: bool,
}

/// How far a replica has followed its primary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReplicaPosition {
    /// The ID of the primary's run, or 0 if the replica needs a full copy.
    pub run_id: u64,
    pub offset: u64,
    /// Whether the replica holds a whole copy.
    pub has_copy: bool,
    /// The last time at which the replica had all of the primary's changes, or 0 if it never has.
    pub current_at_unix_ms: u64,
}

/// A run that ended with a clean stop, and whose offsets the current run continues.
///
/// Each start draws a new run ID, because the same files can be started twice: from a backup, or on
/// two hosts. The two servers would then give the same later offsets to different changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EarlierRun {
    pub run_id: u64,
    pub end_offset: u64,
}

/// A role that `replica promote` or `replica follow` has given the server, and that overrides the
/// role in its flags.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Appointment {
    /// The primary to follow, or `None` after a promotion.
    pub primary: Option<String>,
    /// The value that `--replica-of` had when the command was given. The appointment ends when the
    /// operator changes that flag.
    pub replica_of: Option<String>,
}

/// The state that earlier restarts and role commands have left, which is passed on together with a
/// [`Position`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// The runs from which replicas can still resume, oldest first.
    pub earlier_runs: Vec<EarlierRun>,
    pub appointment: Option<Appointment>,
}
