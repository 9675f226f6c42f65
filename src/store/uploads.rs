//! How a connection gets the memory for a large value that is arriving, and gives it back.

use super::key::Key;
use super::observe::Demand;
use super::requests::WriteError;
use super::shard::Writer;
use super::slabs::Upload;
use super::table::ShardTable;
use super::tier::Patience;
use super::transfers::Admission;
use crate::clock::Now;

/// An upload takes at least so much at a time, so that its pieces are long enough to send in place.
const MIN_STEP_BYTES: usize = 16 << 10;

/// Why an upload has been given no memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UploadError {
    /// It must wait until so many bytes of the share are free.
    OverShare(usize),
    Refused(WriteError),
}

/// The uploads of a store, from [`Store::uploads`](super::Store::uploads).
#[derive(Clone, Copy)]
pub struct Uploads<'a> {
    table: &'a ShardTable,
}

impl<'a> Uploads<'a> {
    /// For uploads to these shards.
    pub(super) fn new(table: &'a ShardTable) -> Self {
        Self { table }
    }

    /// For a value of `len` bytes, which is more than 0. It takes no memory yet.
    pub fn begin(self, key: Key, len: usize) -> Result<Upload, WriteError> {
        self.table.admit(Demand::Nothing)?;
        Ok(Upload::new(self.table.shard_of(key), len))
    }

    /// Gives the upload room for more of its value, of which `arrived_bytes` are at hand. It may get
    /// room for fewer.
    pub fn grow(
        self,
        upload: &mut Upload,
        arrived_bytes: usize,
        admission: Admission,
        now: Now,
    ) -> Result<(), UploadError> {
        let Some(without_room @ 1..) = arrived_bytes.checked_sub(upload.room_bytes()) else {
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

    /// Ends an upload, and returns a copy of as much of its value as has arrived.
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
