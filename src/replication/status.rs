//! The status of replication, and whether the server is ready for clients.

use std::fmt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed};

use super::position::ReplicaPosition;
use crate::clock::Now;
use crate::persist::record::Heartbeat;
use crate::persist::{self, Phase};
use crate::sync::lock;

/// The state of a replica's link to its primary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReplicaState {
    #[default]
    Connecting,
    Copying,
    Streaming,
    /// The primary holds a different cache, and a copy of that cache would wipe the items here.
    Diverged,
}

impl ReplicaState {
    const ALL: [Self; 4] = [
        Self::Connecting,
        Self::Copying,
        Self::Streaming,
        Self::Diverged,
    ];

    /// Returns the name that `stats` shows.
    pub fn name(self) -> &'static str {
        match self {
            Self::Connecting => "connecting",
            Self::Copying => "copying",
            Self::Streaming => "streaming",
            Self::Diverged => "diverged",
        }
    }
}

/// Why a replica's last attempt to follow has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureCause {
    Unresolved,
    Unreachable,
    Tls,
    Login,
    Refused,
    /// The other server is a replica that is not following its own primary.
    NoPrimary,
    Closed,
    Silent,
    Damaged,
    /// The primary holds a different cache than this replica.
    OtherCache,
}

impl FailureCause {
    /// Returns the name that `stats replication` shows.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unresolved => "unresolved",
            Self::Unreachable => "unreachable",
            Self::Tls => "tls",
            Self::Login => "login",
            Self::Refused => "refused",
            Self::NoPrimary => "no_primary",
            Self::Closed => "closed",
            Self::Silent => "silent",
            Self::Damaged => "damaged",
            Self::OtherCache => "other_cache",
        }
    }
}

/// The address of a replica's primary, and why the last attempt to follow that primary has failed.
#[derive(Clone, Debug, Default)]
pub struct Contact {
    /// The primary's address, or `None` if this server is not a replica.
    pub primary: Option<String>,
    pub cause: Option<FailureCause>,
}

/// The figures of a server in its role as a primary.
#[derive(Clone, Copy, Debug, Default)]
pub struct PrimaryStatus {
    pub replicas: u64,
    pub copies: u64,
    pub cut_off: u64,
    pub offset: u64,
}

/// The figures of a server in its role as a replica.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReplicaStatus {
    pub link: ReplicaState,
    /// Whether the replica has a complete copy, which the primary has confirmed since the replica
    /// started.
    pub has_copy: bool,
    /// Whether the replica has items that may be outdated by more than the normal lag.
    pub is_stale: bool,
    pub offset: u64,
    pub lag_bytes: u64,
    pub lag_ms: u64,
    pub copies: u64,
}

/// The state of both roles.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReplicationStatus {
    /// The figures as a primary, which are all 0 unless replicas are allowed.
    pub primary: PrimaryStatus,
    /// The figures as a replica, or `None` if this server is not a replica.
    pub replica: Option<ReplicaStatus>,
    /// Whether the server is a primary although it has `--replica-of`.
    pub is_promoted: bool,
}

/// The state of a replica's link and its position. The applier writes this state, and any thread
/// can read it without waiting for the applier.
#[derive(Default)]
pub(super) struct LinkState {
    link: AtomicU8,
    contact: Mutex<Contact>,
    has_copy: AtomicBool,
    is_stale: AtomicBool,
    /// Whether the primary is itself a replica without a complete copy. If so, this replica's copy
    /// is not complete either.
    primary_is_partial: AtomicBool,
    offset: AtomicU64,
    lag_bytes: AtomicU64,
    /// The last time at which the replica had all changes, or 0 if it never has. The time is by the
    /// clock of the primary at the head of the chain.
    current_at_unix_ms: AtomicU64,
    copies: AtomicU64,
}

impl LinkState {
    /// Returns the state of the link.
    pub fn link(&self) -> ReplicaState {
        ReplicaState::ALL[usize::from(self.link.load(Relaxed))]
    }

    fn set_link(&self, link: ReplicaState) {
        self.link.store(link as u8, Relaxed);
    }

    /// Returns the primary's address, and the cause of the last failure.
    pub fn contact(&self) -> Contact {
        lock(&self.contact).clone()
    }

    /// Notes that the server follows `primary` from here on. `None` means that it follows nobody,
    /// and clears the position.
    pub fn turn_to(&self, primary: Option<&str>) {
        let (primary, cause) = (primary.map(str::to_owned), None);
        if primary.is_none() {
            self.restore(ReplicaPosition::default());
            self.set_primary_is_partial(false);
        }
        *lock(&self.contact) = Contact { primary, cause };
        self.set_stale(true);
        self.set_link(ReplicaState::Connecting);
    }

    /// Notes that a connection has ended or could not be made. A replica that has diverged stays in
    /// that state.
    pub fn disconnect(&self, cause: Option<FailureCause>) {
        lock(&self.contact).cause = cause;
        match cause {
            Some(FailureCause::OtherCache) => self.set_link(ReplicaState::Diverged),
            _ if self.link() == ReplicaState::Diverged => {}
            _ => self.set_link(ReplicaState::Connecting),
        }
    }

    fn connect(&self, link: ReplicaState) {
        if self.link() != link {
            lock(&self.contact).cause = None;
            self.set_link(link);
        }
    }

    /// Sets whether the store has items that the primary may have changed or removed.
    pub fn set_stale(&self, is_stale: bool) {
        self.is_stale.store(is_stale, Relaxed);
    }

    /// Returns the offset in the primary's stream up to which changes have been applied.
    pub fn offset(&self) -> u64 {
        self.offset.load(Relaxed)
    }

    /// Returns whether the replica has a complete copy, from a primary whose own copy is complete.
    pub fn has_copy(&self) -> bool {
        self.has_copy.load(Relaxed) && !self.primary_is_partial.load(Relaxed)
    }

    /// Sets whether the primary is itself a replica without a complete copy.
    pub fn set_primary_is_partial(&self, partial: bool) {
        self.primary_is_partial.store(partial, Relaxed);
    }

    /// Returns the last time at which this server had all changes of the primary at the head of the
    /// chain, or 0 if it never has.
    pub fn current_at_unix_ms(&self) -> u64 {
        self.current_at_unix_ms.load(Relaxed)
    }

    /// Adopts the position that an earlier process had reached.
    pub fn restore(&self, position: ReplicaPosition) {
        self.offset.store(position.offset, Relaxed);
        self.has_copy.store(position.has_copy, Relaxed);
        (self.current_at_unix_ms).store(position.current_at_unix_ms, Relaxed);
    }

    /// Notes that a full copy has begun.
    pub fn begin_copy(&self) {
        self.has_copy.store(false, Relaxed);
        self.set_primary_is_partial(false);
        self.offset.store(0, Relaxed);
        self.lag_bytes.store(0, Relaxed);
        self.connect(ReplicaState::Copying);
    }

    /// Notes that the copy is complete, and that the replica is following the live stream.
    pub fn end_copy(&self) {
        self.copies.fetch_add(1, Relaxed);
        self.stream();
    }

    fn stream(&self) {
        self.has_copy.store(true, Relaxed);
        self.set_stale(false);
        self.connect(ReplicaState::Streaming);
    }

    /// Updates the offset and the lag from a heartbeat.
    pub fn advance(&self, heartbeat: Heartbeat) {
        let lag_bytes = heartbeat.head.saturating_sub(heartbeat.offset);
        self.offset.store(heartbeat.offset, Relaxed);
        self.lag_bytes.store(lag_bytes, Relaxed);
        if lag_bytes == 0 {
            self.current_at_unix_ms.store(heartbeat.unix_ms, Relaxed);
        }
        self.stream();
    }

    /// Returns the replica's figures for `stats`.
    pub fn status(&self, now: Now) -> ReplicaStatus {
        ReplicaStatus {
            link: self.link(),
            has_copy: self.has_copy(),
            is_stale: self.is_stale.load(Relaxed) || self.primary_is_partial.load(Relaxed),
            offset: self.offset(),
            lag_bytes: self.lag_bytes.load(Relaxed),
            lag_ms: match self.current_at_unix_ms() {
                0 => now.uptime_ms(),
                unix_ms => now.unix_ms().saturating_sub(unix_ms),
            },
            copies: self.copies.load(Relaxed),
        }
    }
}

/// Whether a server is ready for clients, and if not, why. It displays as one line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readiness {
    Ready,
    Loading {
        percent: u8,
    },
    Saving,
    /// The server is a replica that has no complete copy of its primary yet.
    Copying,
    /// The server is a replica that has no complete copy yet, and is serving items that it had
    /// before.
    Stale,
    Diverged,
    CannotJournal,
}

impl Readiness {
    /// Returns the most serious reason why the server is not ready, or `Ready` if there is none.
    pub fn of(files: &persist::PersistenceStatus, replication: &ReplicationStatus) -> Self {
        match (files.phase, replication.replica) {
            (Phase::Loading { percent }, _) => Self::Loading { percent },
            (Phase::Saving, _) => Self::Saving,
            (Phase::Serving, Some(replica)) if replica.link == ReplicaState::Diverged => {
                Self::Diverged
            }
            (Phase::Serving, Some(replica)) if !replica.has_copy => match replica.is_stale {
                true => Self::Stale,
                false => Self::Copying,
            },
            (Phase::Serving, _) if files.journal.is_some_and(|it| it.failing) => {
                Self::CannotJournal
            }
            (Phase::Serving, _) => Self::Ready,
        }
    }
}

impl fmt::Display for Readiness {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ready => f.write_str("ready"),
            Self::Loading { percent } => write!(f, "loading: {percent}%"),
            Self::Saving => f.write_str("saving"),
            Self::Copying => f.write_str("copying: no whole copy of the primary yet"),
            Self::Stale => f.write_str("stale: holds old items, and no whole copy of the primary"),
            Self::Diverged => f.write_str("diverged from the primary"),
            Self::CannotJournal => f.write_str("cannot write the journal"),
        }
    }
}
