//! Tells the observer when a value moves or is recompressed, which clients cannot see.

use super::key::Key;
use super::observe::{Change, Demand};
use super::requests::WriteError;
use super::shard::Shard;
use super::table::ShardTable;
use crate::clock::Now;

/// Permission from the observer to move or recompress one value.
pub struct ValueMove<'a> {
    table: &'a ShardTable,
    key: Key<'a>,
    stored: &'a [u8],
    is_recorded: bool,
}

impl<'a> ValueMove<'a> {
    /// Asks the observer to admit a move after which the value is stored as the bytes `stored`.
    /// Fails while the journal is busy. If the journal is broken, the move is admitted but will not
    /// be recorded.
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

    /// Reports the move to the observer. Call this after the move, while the shard is still locked.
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
