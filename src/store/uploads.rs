//! How a connection comes by the memory of an upload, and gives back what it has pinned.

use super::cache::Store;
use super::key::Key;
use super::requests::WriteError;
use super::slabs::{Pinned, Upload};
use super::transfers::{Admission, Transfers};
use crate::clock::Now;

/// An upload takes at least so much at a time, so that its pieces are worth sending in place.
const MIN_STEP_BYTES: usize = 16 << 10;

/// Why an upload has been given no memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UploadError {
    /// It must wait until so many bytes of the share are free.
    OverShare(usize),
    Refused(WriteError),
}

impl Store {
    pub fn transfers(&self) -> &Transfers {
        &self.common.transfers
    }

    /// For a value of `len` bytes, which is more than 0. It takes no memory yet.
    pub fn begin_upload(&self, key: Key, len: usize) -> Result<Upload, WriteError> {
        self.admit()?;
        Ok(Upload::new(self.shard_of(key), len))
    }

    /// Gives the upload room for more of its value, of which `arrived_bytes` are at hand. It may get
    /// room for fewer.
    pub fn grow_upload(
        &self,
        upload: &mut Upload,
        arrived_bytes: usize,
        admission: Admission,
        now: Now,
    ) -> Result<(), UploadError> {
        let Some(unhoused @ 1..) = arrived_bytes.checked_sub(upload.room_bytes()) else {
            return Ok(());
        };
        let (before, transfers) = (upload.taken_bytes(), self.transfers());
        let lacking_bytes = upload.value_len() - before;
        let bytes = unhoused.max(MIN_STEP_BYTES).min(lacking_bytes);
        if bytes == 0 {
            return Ok(());
        }
        if !transfers.admit(bytes, lacking_bytes, admission) {
            return Err(UploadError::OverShare(lacking_bytes));
        }
        let grown = self.change_shard(upload.shard(), now, |shard| {
            Ok(shard.grow_upload(upload, bytes, now)?)
        });
        transfers.subtract(before + bytes - upload.taken_bytes());
        grown.map_err(UploadError::Refused)
    }

    /// Gives back whatever memory the upload has.
    pub fn cancel_upload(&self, upload: &mut Upload, now: Now) {
        if let bytes @ 1.. = upload.taken_bytes() {
            self.lock(upload.shard(), now).slabs.cancel_upload(upload);
            self.transfers().subtract(bytes);
        }
    }

    /// Ends a complete upload, and returns a copy of its value.
    pub fn take_upload(&self, upload: &mut Upload, now: Now) -> Vec<u8> {
        let mut value = Vec::with_capacity(upload.value_len());
        let shard = self.lock(upload.shard(), now);
        (shard.slabs.uploaded_value(upload)).for_each(|piece| value.extend_from_slice(piece));
        drop(shard);
        self.cancel_upload(upload, now);
        value
    }

    pub fn unpin(&self, value: Pinned, now: Now) {
        let freed_bytes = self.lock(value.shard(), now).slabs.unpin(value);
        self.transfers().subtract(freed_bytes);
        self.transfers().remove_reader();
    }
}
