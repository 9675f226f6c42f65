//! The stats of the journal and of replication.

use super::stat::{Stat, StatValue};
use crate::persist;
use crate::replication::{self, Contact, FailureCause, ReplicaState};

/// Returns the lines of `stats` for the journal and for replication. A feature that is off shows
/// zeros.
#[rustfmt::skip]
pub fn stats(files: &persist::PersistenceStatus, replication: &replication::ReplicationStatus) -> Vec<Stat> {
    let text = |text: &str| StatValue::Text(text.to_owned());
    let (journal, primary) = (files.journal.unwrap_or_default(), replication.primary);
    let (link, replica) = (replication.replica.map(|it| it.link), replication.replica.unwrap_or_default());
    let role = if link.is_some() { "replica" } else { "primary" };
    vec![
        Stat::count("load_evictions", files.load_evictions, "Items of the snapshot and the journal that did not fit at the start."),
        Stat::level("journal_bytes", journal.bytes, "Bytes in the journals."),
        Stat::level("journal_snapshot_bytes", journal.snapshot_bytes, "Bytes in the snapshot that the journals follow."),
        Stat::count("journal_compactions", journal.compactions, "Snapshots written to shorten the journal."),
        Stat::count("journal_errors", journal.errors, "Failures to reserve, write, sync or compact the journal."),
        Stat::level("journal_failing", journal.failing, "1 while writes are refused because of the disk."),
        Stat::new("role", text(role), "Whether this is a primary or a replica."),
        Stat::level("replicas_connected", primary.replicas, "Replicas that this server feeds."),
        Stat::count("replicas_copied", primary.copies, "Full copies sent."),
        Stat::count("replicas_cut_off", primary.cut_off, "Replicas dropped for falling behind the backlog."),
        Stat::level("replication_position", primary.offset, "Bytes of changes offered to replicas, counted through clean restarts."),
        Stat::level("replica", link.is_some(), "1 on a replica."),
        Stat::new("replica_link", text(link.map_or("none", ReplicaState::name)), "What a replica is doing about its primary."),
        Stat::level("replica_streaming", link == Some(ReplicaState::Streaming), "1 while a replica has a whole copy and follows the live stream."),
        Stat::level("replica_diverged", link == Some(ReplicaState::Diverged), "1 while a replica keeps its items from a primary that lacks them."),
        Stat::level("replica_stale", replica.is_stale, "1 while a replica serves items that the primary may have changed or removed since."),
        Stat::level("replica_position", replica.offset, "The primary's replication_position that has been applied."),
        Stat::level("replica_lag_bytes", replica.lag_bytes, "Bytes that the primary had yet to send, when last heard."),
        Stat::new("replica_lag_seconds", StatValue::Seconds(replica.lag_ms as f64 / 1000.0), "Age of the last moment of which a replica has every change."),
        Stat::count("replica_copies", replica.copies, "Full copies received."),
    ]
}

/// Returns the lines of `stats replication`, for which plain `stats` has no room.
#[rustfmt::skip]
pub fn of_replication(replication: &replication::ReplicationStatus, contact: Contact) -> Vec<Stat> {
    let text = |text: Option<&str>| StatValue::Text(text.unwrap_or("none").to_owned());
    vec![
        Stat::new("replica_primary", text(contact.primary.as_deref()), "The address that a replica follows."),
        Stat::new("replica_cause", text(contact.cause.map(FailureCause::name)), "Why a replica's last attempt to follow has failed."),
        Stat::level("replica_promoted", replication.is_promoted, "1 on a primary whose --replica-of a promotion has overridden."),
    ]
}
