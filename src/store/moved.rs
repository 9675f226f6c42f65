//! Tells the observer of a value that changes its place or its form, and stays the same to clients.

use super::key::Key;
use super::observe::{Change, Demand};
use super::requests::WriteError;
use super::shard::Shard;
use super::table::ShardTable;
use crate::clock::Now;

/// A move that may go ahead.
pub struct ValueMove<'a> {
    table: &'a ShardTable,
    key: Key<'a>,
    stored: &'a [u8],
    is_recorded: bool,
}

impl<'a> ValueMove<'a> {
    /// For a value that will be `stored` as these bytes. It fails while the journal is busy. If the journal is
    /// broken, the move goes ahead unrecorded.
    pub fn admit(
        table: &'a ShardTable,
        key: Key<'a>,
        stored: &'a [u8],
    ) -> Result<Self, WriteError> {
        let is_recorded = match table.admit(Demand::Move(key.bytes.len() + stored.len())) {
            Err(busy @ WriteError::JournalBusy) => return Err(busy),
            admitted => admitted.is_ok() && table.observer().is_some(),
        };
        Ok(Self {
            table,
            key,
            stored,
            is_recorded,
        })
    }

    /// To be called once the move has been made, under the same lock.
    pub fn record(self, shard: &Shard, now: Now) {
        if let Some(item) = self
            .is_recorded
            .then(|| shard.peek(self.key, now))
            .flatten()
        {
            (self.table).report(shard, Change::Moved(item, self.stored), now);
        }
    }
}
