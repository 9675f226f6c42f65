//! Joins persistence and replication to the rest: their options, threads, commands and stats.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};

use super::options;
use crate::command::{Feed, Service, Stop};
use crate::config::{Config, JournalSync};
use crate::persist::{Figures, Keeper, Link, Place, Plan, Progress, Upstream};
use crate::protocol::{ProtocolError, ReplicaCommand};
use crate::stats::{Stat, Value};
use crate::tls::TlsClient;

/// It reads the TLS key, so it comes before privileges are dropped.
pub fn plan(config: &Config) -> Result<Plan> {
    let upstream = |address: &String| -> Result<Upstream> {
        let login = config.credentials.first();
        Ok(Upstream {
            address: address.clone(),
            login: login.map(|login| (login.user.clone(), login.password.clone())),
            tls: options::tls(config).map(TlsClient::load).transpose()?,
        })
    };
    let directory = config.data_dir.clone().map(Place::Directory);
    Ok(Plan {
        place: directory.or(config.memory_file.clone().map(Place::File)),
        journal: config.journal.is_some(),
        sync_always: config.journal == Some(JournalSync::Always),
        allow_replicas: config.allow_replicas,
        upstream: config.replica_of.as_ref().map(upstream).transpose()?,
    })
}

/// A [`Keeper`] with the threads that do its duties.
pub struct Persistence {
    keeper: Arc<Keeper>,
    threads: Vec<JoinHandle<()>>,
}

impl Persistence {
    pub fn new(keeper: Arc<Keeper>) -> Self {
        let threads = Vec::new();
        Self { keeper, threads }
    }

    pub fn start(&mut self, service: &Arc<Service>) -> Result<()> {
        for duty in self.keeper.load(&service.store)? {
            let (keeper, service) = (Arc::clone(&self.keeper), Arc::clone(service));
            let thread = thread::Builder::new()
                .name(format!("{duty:?}").to_lowercase())
                .spawn(move || keeper.perform(duty, &service.store));
            self.threads.push(thread.context("cannot start a thread")?);
        }
        Ok(())
    }

    /// Once the loops have ended.
    pub fn finish(self, service: &Service) -> Result<()> {
        self.keeper.stop();
        let failed = self.threads.into_iter().filter_map(|it| it.join().err());
        anyhow::ensure!(failed.count() == 0, "a thread ended on an internal error");
        self.keeper.save(&service.store)
    }
}

pub fn replica_command(
    keeper: Option<&Keeper>,
    command: ReplicaCommand,
) -> Result<Option<Feed>, ProtocolError> {
    let done = match command {
        ReplicaCommand::Promote => keeper.is_some_and(Keeper::promote),
        ReplicaCommand::Resync => keeper.is_some_and(Keeper::resync),
        ReplicaCommand::Sync { run, position } => {
            let mut feed = keeper
                .ok_or(ProtocolError::NO_REPLICAS)?
                .feed((run, position))?;
            return Ok(Some(Box::new(move |store, out, now| {
                match feed.advance(store, out, now) {
                    Progress::More => Stop::Turn,
                    Progress::CaughtUp => Stop::Idle,
                    Progress::CutOff => Stop::Closed,
                }
            })));
        }
    };
    done.then_some(None).ok_or(ProtocolError::NOT_A_REPLICA)
}

#[rustfmt::skip]
pub fn stats(figures: &Figures) -> Vec<Stat> {
    let text = |text: &str| Value::Text(text.to_owned());
    let role = if figures.link.is_some() { "replica" } else { "primary" };
    let link = figures.link.map_or("none".to_owned(), |link| format!("{link:?}").to_lowercase());
    vec![
        Stat::level("journal_bytes", figures.journal_bytes, "Bytes in the journals."),
        Stat::level("journal_snapshot_bytes", figures.snapshot_bytes, "Bytes in the snapshot that the journals follow."),
        Stat::count("journal_compactions", figures.compactions, "Snapshots written to shorten the journal."),
        Stat::count("journal_errors", figures.journal_errors, "Failures to reserve, write, sync or compact the journal."),
        Stat::level("journal_failing", figures.journal_failing, "1 while writes are refused because of the disk."),
        Stat::new("role", text(role), "Whether this is a primary or a replica."),
        Stat::level("replicas_connected", figures.replicas, "Replicas that this server feeds."),
        Stat::count("replicas_copied", figures.copies_sent, "Full copies sent."),
        Stat::count("replicas_cut_off", figures.cut_off, "Replicas dropped for falling behind the backlog."),
        Stat::level("replication_position", figures.head, "Bytes of changes offered to replicas since the start."),
        Stat::level("replica", figures.link.is_some(), "1 on a replica."),
        Stat::new("replica_link", text(&link), "What a replica is doing about its primary."),
        Stat::level("replica_streaming", figures.link == Some(Link::Streaming), "1 while a replica has a whole copy and follows the live stream."),
        Stat::level("replica_diverged", figures.link == Some(Link::Diverged), "1 while a replica keeps its items from a primary that lacks them."),
        Stat::level("replica_position", figures.position, "The primary's replication_position that has been applied."),
        Stat::level("replica_lag_bytes", figures.lag_bytes, "Bytes that the primary had yet to send, when last heard."),
        Stat::new("replica_lag_seconds", Value::Seconds(figures.lag_ms as f64 / 1000.0), "Age of the last moment of which a replica has every change."),
        Stat::count("replica_copies", figures.copies_received, "Full copies received."),
    ]
}
