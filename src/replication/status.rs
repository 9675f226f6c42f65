//! What replication is doing, and whether the server is fit to be given clients.

use std::fmt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed};

use super::position::ReplicaPosition;
use crate::clock::Now;
use crate::persist::record::Heartbeat;
use crate::persist::{self, Phase};
use crate::sync::lock;

/// What a replica is doing about its primary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReplicaState {
    #[default]
    Connecting,
    Copying,
    Streaming,
    /// The primary's items do not descend from those here, which a copy would wipe.
    Diverged,
}

impl ReplicaState {
    const ALL: [Self; 4] = [
        Self::Connecting,
        Self::Copying,
        Self::Streaming,
        Self::Diverged,
    ];

    /// As `stats` shows it.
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
    /// The other server is a replica that does not follow its own primary.
    NoPrimary,
    Closed,
    Silent,
    Damaged,
    /// The primary's items do not descend from those here.
    OtherCache,
}

impl FailureCause {
    /// As `stats replication` shows it.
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

/// Whom a replica follows, and why it does not at present.
#[derive(Clone, Debug, Default)]
pub struct Contact {
    /// `None` on a primary.
    pub primary: Option<String>,
    pub cause: Option<FailureCause>,
}

/// A server as the source of replicas.
#[derive(Clone, Copy, Debug, Default)]
pub struct PrimaryStatus {
    pub replicas: u64,
    pub copies: u64,
    pub cut_off: u64,
    pub offset: u64,
}

/// A server as the follower of a primary.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReplicaStatus {
    pub link: ReplicaState,
    /// Whether it has a whole copy, which the primary has vouched for since the start.
    pub has_copy: bool,
    /// Whether it has items that the primary may have changed or removed, by more than the lag.
    pub is_stale: bool,
    pub offset: u64,
    pub lag_bytes: u64,
    pub lag_ms: u64,
    pub copies: u64,
}

/// The state of both roles.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReplicationStatus {
    /// All zeros unless replicas are allowed.
    pub primary: PrimaryStatus,
    /// `None` unless this is a replica.
    pub replica: Option<ReplicaStatus>,
    /// Whether the server is a primary though its flags name another.
    pub is_promoted: bool,
}

/// Where a replica stands. The applier writes this, and any thread reads it without waiting for the applier.
#[derive(Default)]
pub(super) struct LinkState {
    link: AtomicU8,
    contact: Mutex<Contact>,
    has_copy: AtomicBool,
    is_stale: AtomicBool,
    /// Whether the primary is a replica without a whole copy, which leaves this one without too.
    primary_is_partial: AtomicBool,
    offset: AtomicU64,
    lag_bytes: AtomicU64,
    /// The time, on the first primary of a chain, when the replica last had all of its changes, or 0.
    current_at_unix_ms: AtomicU64,
    copies: AtomicU64,
}

impl LinkState {
    /// What the link is doing.
    pub fn link(&self) -> ReplicaState {
        ReplicaState::ALL[usize::from(self.link.load(Relaxed))]
    }

    fn set_link(&self, link: ReplicaState) {
        self.link.store(link as u8, Relaxed);
    }

    /// The primary's address, and the cause of the last failure.
    pub fn contact(&self) -> Contact {
        lock(&self.contact).clone()
    }

    /// Says that the server follows this primary from now on, or none.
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

    /// Says that a connection has ended, or could not be made. A replica that has diverged stays so.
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

    /// Says whether the store has items that the primary has not vouched for.
    pub fn set_stale(&self, is_stale: bool) {
        self.is_stale.store(is_stale, Relaxed);
    }

    /// The primary's offset up to which changes have been applied.
    pub fn offset(&self) -> u64 {
        self.offset.load(Relaxed)
    }

    /// Whether it has a whole copy, from a primary that has one.
    pub fn has_copy(&self) -> bool {
        self.has_copy.load(Relaxed) && !self.primary_is_partial.load(Relaxed)
    }

    /// Says whether the primary is itself still copying.
    pub fn set_primary_is_partial(&self, partial: bool) {
        self.primary_is_partial.store(partial, Relaxed);
    }

    /// The time at which the first primary had what this server has now.
    pub fn current_at_unix_ms(&self) -> u64 {
        self.current_at_unix_ms.load(Relaxed)
    }

    /// Takes the place that another process has reached.
    pub fn restore(&self, position: ReplicaPosition) {
        self.offset.store(position.offset, Relaxed);
        self.has_copy.store(position.has_copy, Relaxed);
        (self.current_at_unix_ms).store(position.current_at_unix_ms, Relaxed);
    }

    /// Says that a copy has begun.
    pub fn begin_copy(&self) {
        self.has_copy.store(false, Relaxed);
        self.set_primary_is_partial(false);
        self.offset.store(0, Relaxed);
        self.lag_bytes.store(0, Relaxed);
        self.connect(ReplicaState::Copying);
    }

    /// Says that the copy is whole, and that changes follow.
    pub fn end_copy(&self) {
        self.copies.fetch_add(1, Relaxed);
        self.stream();
    }

    fn stream(&self) {
        self.has_copy.store(true, Relaxed);
        self.set_stale(false);
        self.connect(ReplicaState::Streaming);
    }

    /// Takes the offset and the lag from a heartbeat.
    pub fn advance(&self, heartbeat: Heartbeat) {
        let lag_bytes = heartbeat.head.saturating_sub(heartbeat.offset);
        self.offset.store(heartbeat.offset, Relaxed);
        self.lag_bytes.store(lag_bytes, Relaxed);
        if lag_bytes == 0 {
            self.current_at_unix_ms.store(heartbeat.unix_ms, Relaxed);
        }
        self.stream();
    }

    /// For `stats`.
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

/// Whether a server is fit to be given clients, or why not. It displays as one line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readiness {
    Ready,
    Loading {
        percent: u8,
    },
    Saving,
    /// A replica that has no whole copy of its primary yet.
    Copying,
    /// The same, and it serves the items that it had before.
    Stale,
    Diverged,
    CannotJournal,
}

impl Readiness {
    /// The gravest reason that holds.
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
