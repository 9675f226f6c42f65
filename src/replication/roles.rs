//! The interface to replication for the commands and the server: the two roles, and the changes
//! between them.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use anyhow::Result;

use super::applier::Consent;
use super::backlog::Backlog;
use super::position::{Appointment, History, Position};
use super::primary::{Feed, Primary};
use super::replica::Replica;
use super::role_file::{RoleChange, RoleWriter, SavedRole};
use super::status::{Contact, ReplicaState, ReplicationStatus};
use super::upstream::Credentials;
use crate::clock::{Clock, Now};
use crate::config::Config;
use crate::fill::Fill;
use crate::persist::frame::FormatVersion;
use crate::persist::record::ReplicationId;
use crate::persist::{ChangeLog, Commit, Persistence};
use crate::store::Store;
use crate::sync::lock;

/// Each event loop reads the clock once a turn, so another loop's time may be ahead of a command's
/// time by up to this much.
const TURN_SLACK_MS: u64 = 100;

/// The roles that a server's flags give it.
#[derive(Default)]
pub struct RoleOptions {
    pub allow_replicas: bool,
    pub allow_follow: bool,
    pub replica_of: Option<String>,
    pub credentials: Credentials,
}

impl RoleOptions {
    /// Loads the options from the config. This reads the TLS key, so call it before privileges are
    /// dropped.
    pub fn load(config: &Config) -> Result<Self> {
        let settings = &config.persistence;
        let may_follow = settings.allow_follow || settings.replica_of.is_some();
        let credentials = may_follow.then(|| Credentials::load(config)).transpose()?;
        Ok(Self {
            allow_replicas: settings.allow_replicas,
            allow_follow: settings.allow_follow,
            replica_of: settings.replica_of.clone(),
            credentials: credentials.unwrap_or_default(),
        })
    }
}

/// Why a replication command is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplicationError {
    ReplicasNotAllowed,
    FollowNotAllowed,
    /// This server is a replica that is not following its own primary at present, and so may not
    /// feed other replicas.
    NotStreaming,
    NotAReplica,
    /// The server is still warming from `--warm-from`, and those items would get mixed with the
    /// primary's.
    Warming,
}

/// A server's state as a primary and as a replica. The default value allows neither role, and
/// refuses every command.
pub struct Replication {
    log: Arc<ChangeLog>,
    primary: Option<Arc<Primary>>,
    replica: Replica,
    allow_follow: bool,
    replica_of: Option<String>,
    /// A lock that is held throughout each change of role.
    changing: Mutex<()>,
    /// While this server is a replica, it feeds other replicas only once it has all of its
    /// primary's changes up to this Unix time. [`Self::follow`] explains why.
    feeds_from_unix_ms: AtomicU64,
    is_promoted: AtomicBool,
    role_writer: RoleWriter,
}

impl Default for Replication {
    fn default() -> Self {
        Self::without_replicas(RoleOptions::default(), &Arc::default())
    }
}

/// Setup, status, and the work of the background threads.
impl Replication {
    /// Sets up the roles that `options` give. Call this before the load, because the load makes
    /// `log` observe the store only if something needs that by then.
    pub fn new(options: RoleOptions, log: &Arc<ChangeLog>, store: &Store) -> Self {
        let allow_replicas = options.allow_replicas;
        let mut roles = Self::without_replicas(options, log);
        let upstream = Arc::clone(roles.replica.state());
        roles.primary =
            allow_replicas.then(|| Arc::new(Primary::new(store, Arc::clone(log), upstream)));
        roles
    }

    fn without_replicas(options: RoleOptions, log: &Arc<ChangeLog>) -> Self {
        let roles = Self {
            log: Arc::clone(log),
            primary: None,
            replica: Replica::new(options.credentials, Arc::clone(log)),
            allow_follow: options.allow_follow,
            replica_of: options.replica_of,
            changing: Mutex::default(),
            feeds_from_unix_ms: AtomicU64::new(0),
            is_promoted: AtomicBool::new(false),
            role_writer: RoleWriter::default(),
        };
        if roles.may_follow() {
            log.allow_read_only();
        }
        roles.take_role(roles.replica_of.as_deref(), Consent::None);
        roles
    }

    /// Returns whether the server is a replica or can become one. If so, [`Self::run_replica`]
    /// needs a thread, and so does [`Self::keep_role`] if the server keeps files.
    pub fn may_follow(&self) -> bool {
        self.allow_follow || self.replica_of.is_some()
    }

    /// Notes whether a replica starts with items, so that its first status is already right. Call
    /// this after the load, and before [`Self::run_replica`].
    pub fn note_loaded(&self, store: &Store, now: Now) {
        (self.acting_replica()).inspect(|it| it.note_staleness(store, now));
    }

    /// Follows the primary whenever there is one, until [`Self::stop`] is called.
    pub fn run_replica(&self, store: &Store, clock: Clock) {
        self.replica.run(store, clock);
    }

    /// Writes each change of role to the role file, until [`Self::stop`] is called.
    pub fn keep_role(&self, persistence: &Persistence) {
        self.role_writer.run(persistence);
    }

    /// Tells the replica's thread and the role file's thread to end. No frame is applied after this
    /// returns.
    pub fn stop(&self) {
        self.replica.stop();
        self.role_writer.stop();
    }

    fn acting_replica(&self) -> Option<&Replica> {
        self.log.is_read_only().then_some(&self.replica)
    }

    /// Returns the status of both roles, without taking a lock.
    pub fn status(&self, now: Now) -> ReplicationStatus {
        ReplicationStatus {
            primary: (self.primary.as_deref().map(Primary::status)).unwrap_or_default(),
            replica: self.acting_replica().map(|it| it.state().status(now)),
            is_promoted: self.is_promoted.load(Relaxed),
        }
    }

    /// Returns the primary's address, and why the last attempt to follow that primary has failed.
    pub fn contact(&self) -> Contact {
        self.replica.state().contact()
    }
}

/// The `replica` commands.
impl Replication {
    /// Creates the feed for a replica that has reached `offset` in the run `run_id`, and that reads
    /// format versions up to `version`.
    pub fn feed(&self, run_id: u64, offset: u64, version: u64) -> Result<Feed, ReplicationError> {
        let primary = (self.primary.clone()).ok_or(ReplicationError::ReplicasNotAllowed)?;
        let _changing = lock(&self.changing);
        // A replica feeds others only while it is itself being fed. Otherwise servers that follow
        // each other in a circle would pass the same changes around for ever.
        if let Some(state) = self.acting_replica().map(Replica::state)
            && (state.link() != ReplicaState::Streaming
                || state.current_at_unix_ms() < self.feeds_from_unix_ms.load(Relaxed))
        {
            return Err(ReplicationError::NotStreaming);
        }
        Ok(Feed::new(
            primary,
            run_id,
            offset,
            FormatVersion::up_to(version),
        ))
    }

    /// Turns a replica into a primary: the server stops following, and accepts writes.
    pub fn promote(&self, store: &Store, now: Now) -> Result<RoleChange, ReplicationError> {
        let _changing = lock(&self.changing);
        let replica = self.acting_replica().ok_or(ReplicationError::NotAReplica)?;
        replica.leave(|applier| applier.warn_if_incomplete(store, now));
        let parent = self.log.replication_id().id;
        self.log.set_replication_id(ReplicationId::after(parent));
        self.take_role(None, Consent::None);
        log::info!("promoted: now a primary");
        Ok(self.role_writer.submit(self.saved_role()))
    }

    /// Makes the server a replica of `address`, so that it refuses writes. `fill` is the server's
    /// fill, if it has one.
    ///
    /// The address may belong to one of this server's own replicas, which would form a circle. So
    /// this server disconnects its replicas, and refuses them until it receives a heartbeat that is
    /// newer than any that it has sent. Only a real primary can be the origin of such a heartbeat.
    pub fn follow(
        &self,
        address: &str,
        fill: Option<&Fill>,
        now: Now,
    ) -> Result<RoleChange, ReplicationError> {
        if !self.allow_follow {
            return Err(ReplicationError::FollowNotAllowed);
        }
        if self.replica.active_fill().is_none() && fill.is_some_and(Fill::is_active) {
            return Err(ReplicationError::Warming);
        }
        let _changing = lock(&self.changing);
        let was_replica = self.log.is_read_only();
        self.take_role(Some(address), Consent::Named);
        let sent_unix_ms = match was_replica {
            true => self.replica.state().current_at_unix_ms(),
            false => now.unix_ms() + TURN_SLACK_MS,
        };
        self.feeds_from_unix_ms.fetch_max(sent_unix_ms + 1, Relaxed);
        self.primary.iter().for_each(|it| it.end_feeds());
        log::info!("now a replica of {address}");
        Ok(self.role_writer.submit(self.saved_role()))
    }

    /// Makes the replica take a new full copy, even if its primary holds a different cache.
    pub fn resync(&self) -> Result<(), ReplicationError> {
        let _changing = lock(&self.changing);
        let replica = self.acting_replica().ok_or(ReplicationError::NotAReplica)?;
        replica.copy_again(Consent::Any);
        Ok(())
    }

    /// Returns whether a change of role has been written to the role file. This is only for a
    /// server that keeps files.
    pub fn commit_status(&self, change: RoleChange) -> Commit {
        self.role_writer.status(change)
    }

    /// Makes the server a replica of `primary`, or a primary if that is `None`.
    fn take_role(&self, primary: Option<&str>, consent: Consent) {
        match primary {
            Some(address) => {
                self.log.set_read_only(true);
                self.replica.follow(address, consent);
            }
            None => {
                self.replica.leave(|_| {});
                self.log.set_read_only(false);
            }
        }
        (self.is_promoted).store(primary.is_none() && self.replica_of.is_some(), Relaxed);
    }

    /// Returns the role that a command has given the server, or `None` if the server has the role
    /// that its flags give it.
    fn appointment(&self) -> Option<Appointment> {
        let (primary, replica_of) = (self.contact().primary, self.replica_of.clone());
        (primary != replica_of).then_some(Appointment {
            primary,
            replica_of,
        })
    }

    fn saved_role(&self) -> Option<SavedRole> {
        self.appointment().map(|appointment| SavedRole {
            appointment,
            replication_id: self.log.replication_id().id,
        })
    }
}

/// Passing the state from one process to the next, in a restart or an upgrade.
impl Replication {
    /// Returns the server's position in both roles. Call this after [`Self::stop`], and after the
    /// last change has reached the backlog.
    pub fn position(&self) -> Position {
        Position {
            run_id: self.primary.as_deref().map(Primary::run_id),
            replica: self.acting_replica().map(Replica::position),
            is_promoted: self.is_promoted.load(Relaxed),
        }
    }

    /// Returns the earlier runs and the appointment, which the next process needs together with the
    /// position.
    pub fn history(&self) -> History {
        History {
            earlier_runs: (self.primary.as_deref().map(Primary::earlier_runs)).unwrap_or_default(),
            appointment: self.appointment(),
        }
    }

    /// Resumes from the position of an earlier process. That process's backlog must have been
    /// imported first.
    pub fn restore(&self, position: Position, history: History) {
        if let Some(primary) = &self.primary {
            position.run_id.inspect(|&id| primary.continue_run(id));
            primary.follow_on_from(&history.earlier_runs);
        }
        match history.appointment {
            Some(appointment) => self.reappoint(appointment),
            // The old process runs a release that sends no history, so only the position says that
            // it was promoted.
            None if position.is_promoted => self.take_role(None, Consent::None),
            None => {}
        }
        if let Some((replica, position)) = self.acting_replica().zip(position.replica) {
            replica.restore(position);
        }
    }

    fn reappoint(&self, appointment: Appointment) {
        let command = match &appointment.primary {
            Some(address) => format!("`replica follow {address}`"),
            None => "`replica promote`".to_owned(),
        };
        if appointment.replica_of != self.replica_of {
            return log::info!("the earlier {command} has ended, since --replica-of has changed");
        }
        match &appointment.primary {
            Some(_) if !self.allow_follow => {
                return log::warn!("the earlier {command} has ended, since --allow-follow is off");
            }
            Some(address) => log::info!("a replica of {address}, by an earlier `replica follow`"),
            None => log::warn!(
                "--replica-of has no effect, since this server has been promoted. To make it a replica \
                 again, send `replica follow`, or remove its role file and restart it"
            ),
        }
        self.take_role(appointment.primary.as_deref(), Consent::None);
    }

    /// Rewrites or removes the role file if it differs from the role that the server has started
    /// in. Call this before the role file's thread is started.
    pub fn settle_role_file(&self, persistence: &Persistence) {
        let role = self.saved_role();
        if SavedRole::read(persistence).ok().as_ref() != Some(&role) {
            self.role_writer.submit(role);
            self.role_writer.write(persistence);
        }
    }

    /// Notes that the old process's items are arriving through `fill`, in an upgrade.
    pub fn inherit_items(&self, fill: &Arc<Fill>) {
        self.primary.iter().for_each(|it| it.inherit_items(fill));
        self.replica.inherit_items(fill);
    }

    /// Notes that some of the old process's items will never arrive. A replica then takes a new
    /// full copy.
    pub fn note_lost_items(&self) {
        self.acting_replica()
            .inspect(|it| it.copy_again(Consent::None));
    }

    /// Calls `access` with the backlog locked. Returns `None` if replicas are not allowed.
    pub fn with_backlog<T>(&self, access: impl FnOnce(&mut Backlog) -> T) -> Option<T> {
        self.primary.as_ref().map(|it| it.with_backlog(access))
    }
}
