//! Gives a connection store memory for an *upload*, which is a large value that is still arriving,
//! and takes that memory back.

use super::key::Key;
use super::observe::Demand;
use super::requests::WriteError;
use super::shard::Writer;
use super::slabs::Upload;
use super::table::ShardTable;
use super::tier::Patience;
use super::transfers::Admission;
use crate::clock::Now;

/// The least memory that an upload takes at a time, so that the pieces of its value are long enough
/// to be sent in place.
const MIN_STEP_BYTES: usize = 16 << 10;

/// Why an upload has been given no memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UploadError {
    /// The upload must wait until this many bytes are free in the share of memory for transfers.
    OverShare(usize),
    Refused(WriteError),
}

/// The interface to a store's uploads, from [`Store::uploads`](super::Store::uploads).
#[derive(Clone, Copy)]
pub struct Uploads<'a> {
    table: &'a ShardTable,
}

impl<'a> Uploads<'a> {
    pub(super) fn new(table: &'a ShardTable) -> Self {
        Self { table }
    }

    /// Begins the upload of a value of `len` bytes, where `len` is more than 0. The upload takes no
    /// memory yet.
    pub fn begin(self, key: Key, len: usize) -> Result<Upload, WriteError> {
        self.table.admit(Demand::Nothing)?;
        Ok(Upload::new(self.table.shard_of(key), len))
    }

    /// Gives the upload room for the next `wanted_bytes` of its value, or for fewer bytes.
    pub fn grow(
        self,
        upload: &mut Upload,
        wanted_bytes: usize,
        admission: Admission,
        now: Now,
    ) -> Result<(), UploadError> {
        let Some(without_room @ 1..) = wanted_bytes.checked_sub(upload.room_bytes()) else {
            return Ok(());
        };
        let (before, transfers) = (upload.taken_bytes(), &self.table.common().transfers);
        let lacking_bytes = upload.value_len() - before;
        let bytes = without_room.max(MIN_STEP_BYTES).min(lacking_bytes);
        if bytes == 0 {
            return Ok(());
        }
        if transfers
            .admit(upload.shard(), bytes, lacking_bytes, admission)
            .is_err()
        {
            return Err(UploadError::OverShare(lacking_bytes));
        }
        let grown = self
            .table
            .change_shard(upload.shard(), Patience::Waits, now, |shard| {
                Ok(shard
                    .write(Writer::Client, now)
                    .grow_upload(upload, bytes)?)
            });
        transfers.subtract(upload.shard(), before + bytes - upload.taken_bytes());
        grown.map_err(UploadError::Refused)
    }

    /// Gives back whatever memory the upload has.
    pub fn cancel(self, upload: &mut Upload, now: Now) {
        if upload.taken_bytes() > 0 {
            self.table.lock(upload.shard(), now).cancel_upload(upload);
        }
    }

    /// Cancels an upload, and returns a copy of as much of its value as has arrived.
    pub fn take(self, upload: &mut Upload, now: Now) -> Vec<u8> {
        let mut value = Vec::with_capacity(upload.value_len());
        let shard = self.table.lock(upload.shard(), now);
        (shard.items().slabs().uploaded_value(upload))
            .for_each(|piece| value.extend_from_slice(piece));
        drop(shard);
        value.truncate(upload.value_len() - upload.missing_bytes());
        self.cancel(upload, now);
        value
    }
}
