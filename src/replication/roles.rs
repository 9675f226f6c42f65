//! What commands and the server see of replication: the two roles, and the change between them.

use std::sync::Arc;

use anyhow::Result;

use super::backlog::Backlog;
use super::position::Position;
use super::primary::{Feed, Primary};
use super::replica::{Replica, Upstream};
use super::status::{Link, Status};
use crate::clock::{Clock, Now};
use crate::config::Config;
use crate::fill::Fill;
use crate::persist::ChangeLog;
use crate::persist::frame::Version;
use crate::persist::record::ReplicationId;
use crate::store::Store;

/// The roles that a server starts with.
#[derive(Default)]
pub struct Options {
    pub allow_replicas: bool,
    pub upstream: Option<Upstream>,
}

impl Options {
    /// It reads the TLS key, so it comes before privileges are dropped.
    pub fn load(config: &Config) -> Result<Self> {
        Ok(Self {
            allow_replicas: config.persistence.allow_replicas,
            upstream: Upstream::load(config)?,
        })
    }
}

/// Why a replication command is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplicationError {
    ReplicasNotAllowed,
    /// A replica feeds others only while it follows its own primary.
    NotStreaming,
    NotAReplica,
}

/// Both ends of replication. The default has neither, and refuses every command.
#[derive(Default)]
pub struct Replication {
    log: Arc<ChangeLog>,
    primary: Option<Arc<Primary>>,
    replica: Option<Replica>,
}

impl Replication {
    /// It comes before the load, which starts the `log` if anything has a use for it.
    pub fn new(options: Options, log: &Arc<ChangeLog>, store: &Store) -> Self {
        let replica = (options.upstream).map(|upstream| Replica::new(upstream, Arc::clone(log)));
        let upstream = replica.as_ref().map(|it| Arc::clone(it.state()));
        let primary = (options.allow_replicas)
            .then(|| Arc::new(Primary::new(store, Arc::clone(log), upstream)));
        log.set_read_only(replica.is_some());
        Self {
            log: Arc::clone(log),
            primary,
            replica,
        }
    }

    /// Whether [`Self::follow`] needs a thread.
    pub fn has_upstream(&self) -> bool {
        self.acting_replica().is_some()
    }

    /// Follows the primary until a promotion or [`Self::stop`].
    pub fn follow(&self, store: &Store, clock: Clock) {
        self.replica.iter().for_each(|it| it.follow(store, clock));
    }

    /// Makes [`Self::follow`] return.
    pub fn stop(&self) {
        self.replica.as_ref().map(Replica::stop);
    }

    fn acting_replica(&self) -> Option<&Replica> {
        self.replica.as_ref().filter(|_| self.log.is_read_only())
    }

    /// The stream for a replica that has reached an offset in a run, and reads up to this format version.
    pub fn feed(&self, run_id: u64, offset: u64, version: u64) -> Result<Feed, ReplicationError> {
        let primary = (self.primary.clone()).ok_or(ReplicationError::ReplicasNotAllowed)?;
        // Otherwise two servers that follow each other would each empty itself for the other's copy.
        if self
            .acting_replica()
            .is_some_and(|it| it.state().link() != Link::Streaming)
        {
            return Err(ReplicationError::NotStreaming);
        }
        Ok(Feed::new(primary, run_id, offset, Version::up_to(version)))
    }

    /// Stops following, and takes writes.
    pub fn promote(&self, store: &Store, now: Now) -> Result<(), ReplicationError> {
        let stopped = self
            .acting_replica()
            .filter(|replica| replica.stop().is_ok());
        let replica = stopped.ok_or(ReplicationError::NotAReplica)?;
        replica.warn_if_incomplete(store, now);
        let parent = self.log.replication_id().id;
        self.log.set_replication_id(ReplicationId::after(parent));
        self.log.set_read_only(false);
        log::info!("promoted: now a primary");
        Ok(())
    }

    /// Drops the items here for a new copy of the primary's.
    pub fn resync(&self) -> Result<(), ReplicationError> {
        (self.acting_replica().map(Replica::resync)).ok_or(ReplicationError::NotAReplica)
    }

    /// Where the server stands. Take it after [`Self::stop`], and once the last change is in the backlog.
    pub fn position(&self) -> Position {
        Position {
            run_id: self.primary.as_deref().map(Primary::run_id),
            replica: self.acting_replica().map(Replica::position),
            is_promoted: self.replica.is_some() && self.acting_replica().is_none(),
        }
    }

    /// Goes on from the position of another process, after its backlog has been imported.
    pub fn restore(&self, position: Position) {
        if let Some(primary) = &self.primary {
            position.run_id.inspect(|&id| primary.continue_run(id));
        }
        let Some(replica) = &self.replica else {
            return;
        };
        position.replica.inspect(|&it| replica.restore(it));
        if position.is_promoted && replica.stop().is_ok() {
            log::warn!("--replica-of has no effect until a restart: this server has been promoted");
            self.log.set_read_only(false);
        }
    }

    /// Says that the other process's items are coming through `fill`.
    pub fn inherit_items(&self, fill: &Arc<Fill>) {
        self.primary.iter().for_each(|it| it.inherit_items(fill));
        self.replica.iter().for_each(|it| it.inherit_items(fill));
    }

    /// Says that some of those items will never come.
    pub fn note_lost_items(&self) {
        self.acting_replica().inspect(|it| it.copy_again());
    }

    /// Runs `access` on the backlog, if replicas are allowed.
    pub fn with_backlog<T>(&self, access: impl FnOnce(&mut Backlog) -> T) -> Option<T> {
        self.primary.as_ref().map(|it| it.with_backlog(access))
    }

    /// It takes no lock.
    pub fn status(&self, now: Now) -> Status {
        Status {
            primary: self
                .primary
                .as_deref()
                .map(Primary::status)
                .unwrap_or_default(),
            replica: self.acting_replica().map(|it| it.state().status(now)),
        }
    }
}
