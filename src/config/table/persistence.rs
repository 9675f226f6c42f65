//! Snapshots, the journal and replicas.

use std::path::PathBuf;

use clap::ValueEnum;

use crate::config::listen::primary_address;
use crate::config::setting::{Setting, flag, long};
use crate::config::show::name_of;

/// Where the cache is saved, and the server's roles in replication.
#[derive(Clone, Debug, Default)]
pub struct PersistenceSettings {
    /// The directory of `--data-dir`. It is never set together with `memory_file`.
    pub data_dir: Option<PathBuf>,
    pub memory_file: Option<PathBuf>,
    /// When the journal is synced, or `None` if there is no journal. It is set only together with
    /// `data_dir`.
    pub journal: Option<SyncPolicy>,
    pub allow_replicas: bool,
    pub allow_follow: bool,
    /// The primary's `host:port`. It is left unresolved, so that each reconnection looks the name
    /// up again.
    pub replica_of: Option<String>,
}

/// When the journal is synced to disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum SyncPolicy {
    #[default]
    #[value(name = "second")]
    EverySecond,
    Always,
}

/// Returns the rows for snapshots, the journal and replication.
#[rustfmt::skip]
pub(super) fn settings() -> Vec<Setting> {
    vec![
        long("data-dir", "Save the cache in this directory at a clean stop, and load it at the next start")
            .path("DIR", |to, path| to.config.persistence.data_dir = Some(path))
            .shows("data_dir", |c| c.persistence.data_dir.clone()),
        flag('e', "memory-file", "Save the cache in this file at a clean stop, and load it at the next start")
            .path("FILE", |to, path| to.config.persistence.memory_file = Some(path))
            .shows("memory_file", |c| c.persistence.memory_file.clone()),
        long("journal", "Write every change to `--data-dir` before its reply, so that the cache survives a crash")
            .switch(|to| to.journal = true)
            .shows("journal", |c| c.persistence.journal.is_some()),
        long("journal-sync", "When the journal is synced to disk: each second, or before every reply; needs `--journal`")
            .choice("WHEN", |to, when| to.journal_sync = Some(when))
            .default(name_of(SyncPolicy::default()))
            .shows("journal_sync", |c| c.persistence.journal.map(name_of)),
        long("allow-replicas", "Let replicas copy this server")
            .switch(|to| to.config.persistence.allow_replicas = true)
            .shows("allow_replicas", |c| c.persistence.allow_replicas),
        long("replica-of", "Run as a read-only replica of this primary")
            .value("HOST:PORT", primary_address, |to, address| to.config.persistence.replica_of = Some(address))
            .shows("replica_of", |c| c.persistence.replica_of.clone()),
        long("allow-follow", "Let clients make this server a replica of any address, with `replica follow`")
            .switch(|to| to.config.persistence.allow_follow = true)
            .shows("allow_follow", |c| c.persistence.allow_follow),
    ]
}
