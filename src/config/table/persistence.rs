//! Snapshots, the journal and replicas.

use crate::config::fields::JournalSync;
use crate::config::listen::primary_address;
use crate::config::setting::{Setting, flag, long};
use crate::config::show::name_of;

/// The settings for snapshots, the journal and replication.
#[rustfmt::skip]
pub(super) fn settings() -> Vec<Setting> {
    vec![
        long("data-dir", "Save the cache in this directory at a clean stop, and load it at the next start")
            .path("DIR", |to, path| to.config.data_dir = Some(path))
            .shows("data_dir", |c| c.data_dir.clone()),
        flag('e', "memory-file", "Save the cache in this file at a clean stop, and load it at the next start")
            .path("FILE", |to, path| to.config.memory_file = Some(path))
            .shows("memory_file", |c| c.memory_file.clone()),
        long("journal", "Write every change to `--data-dir` before its reply, so that the cache survives a crash")
            .switch(|to| to.journal = true)
            .shows("journal", |c| c.journal.is_some()),
        long("journal-sync", "When the journal is synced to disk: each second, or before every reply; needs `--journal`")
            .choice("WHEN", |to, when| to.journal_sync = Some(when))
            .default(name_of(JournalSync::default()))
            .shows("journal_sync", |c| c.journal.map(name_of)),
        long("allow-replicas", "Let replicas copy this server")
            .switch(|to| to.config.allow_replicas = true)
            .shows("allow_replicas", |c| c.allow_replicas),
        long("replica-of", "Run as a read-only replica of this primary")
            .value("HOST:PORT", primary_address, |to, address| to.config.replica_of = Some(address))
            .shows("replica_of", |c| c.replica_of.clone()),
    ]
}
