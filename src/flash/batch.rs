//! A batch is the buffer for one write to the log. Several threads fill it at the same time.
//!
//! An [`OpenBatch`] hands out each of its bytes once, as part of a [`BatchRun`]. Only a run's owner
//! writes to the run, and a byte that has been written never changes while the batch exists.

#![allow(unsafe_code)]

use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::buffer::Buffer;
use super::format::{BLOCK_BYTES, LogAddress, NewRecord};

/// The bytes of one write, and their place in the log.
pub struct WriteBatch {
    /// The log address of the batch's first byte.
    pub start: LogAddress,
    /// Owns the allocation. The bytes are accessed only through `memory`.
    buffer: Buffer,
    memory: NonNull<[u8]>,
    open_runs: AtomicUsize,
}

// SAFETY: the batch owns the memory, and threads write only to runs, which do not overlap.
unsafe impl Send for WriteBatch {}
// SAFETY: the batch owns the memory, and threads that share the batch write only to their own runs,
// which do not overlap.
unsafe impl Sync for WriteBatch {}

impl WriteBatch {
    /// Returns the size of the batch's buffer, in bytes.
    pub fn capacity(&self) -> usize {
        self.memory.len()
    }

    fn part(&self, range: Range<usize>) -> NonNull<[u8]> {
        assert!(range.start <= range.end && range.end <= self.capacity());
        // SAFETY: the range is within the memory.
        let start = unsafe { self.memory.cast::<u8>().add(range.start) };
        NonNull::slice_from_raw_parts(start, range.len())
    }

    /// Fills `out` with the record at an address that [`BatchRun::push`] has returned.
    pub fn copy_record(&self, address: LogAddress, out: &mut [u8]) {
        let start = address.offset - self.start.offset;
        // SAFETY: an address is known only once its record is complete, and the record never
        // changes.
        out.copy_from_slice(unsafe { self.part(start..start + out.len()).as_ref() });
    }
}

/// A batch that still hands out runs.
pub struct OpenBatch {
    batch: Arc<WriteBatch>,
    len: usize,
    limit: usize,
}

impl OpenBatch {
    /// Creates a batch that hands out at most `limit` bytes of `buffer`. The limit and the buffer's
    /// length must both be whole blocks.
    pub fn new(start: LogAddress, mut buffer: Buffer, limit: usize) -> Self {
        let batch = WriteBatch {
            start,
            memory: NonNull::from(&mut *buffer),
            buffer,
            open_runs: AtomicUsize::new(0),
        };
        Self {
            limit: limit.min(batch.capacity()),
            batch: Arc::new(batch),
            len: 0,
        }
    }

    /// Returns the batch, and how many of its bytes have been handed out.
    pub fn extent(&self) -> (&Arc<WriteBatch>, usize) {
        (&self.batch, self.len)
    }

    /// Returns the number of bytes that can still be handed out.
    pub fn room(&self) -> usize {
        self.limit - self.len
    }

    /// Hands out the next `len` bytes as a run.
    pub fn cut(&mut self, len: usize) -> BatchRun {
        assert!(len <= self.room());
        self.len += len;
        self.batch.open_runs.fetch_add(1, Relaxed);
        BatchRun {
            batch: Arc::clone(&self.batch),
            room: self.len - len..self.len,
        }
    }

    /// Takes back the unfilled part of a run, provided that no later run has been cut. Returns the
    /// number of bytes taken back.
    pub fn take_back(&mut self, run: &mut BatchRun) -> usize {
        if !run.is_in(&self.batch) || run.room.end != self.len {
            return 0;
        }
        let len = run.room();
        (self.len, run.room.end) = (run.room.start, run.room.start);
        len
    }

    /// Pads the batch to a block boundary, and stops it from handing out runs. Threads may go on
    /// filling the runs that they already hold.
    pub fn seal(mut self) -> SealedBatch {
        drop(self.cut(self.len.next_multiple_of(BLOCK_BYTES) - self.len));
        SealedBatch {
            batch: self.batch,
            len: self.len,
        }
    }
}

/// A batch that hands out no more runs.
#[derive(Clone)]
pub struct SealedBatch {
    batch: Arc<WriteBatch>,
    len: usize,
}

impl SealedBatch {
    /// Returns the batch, and how many of its bytes are to be written.
    pub fn extent(&self) -> (&Arc<WriteBatch>, usize) {
        (&self.batch, self.len)
    }

    /// Returns the bytes to write to the file, or `None` until every run has been dropped.
    pub fn bytes(&self) -> Option<&[u8]> {
        // SAFETY: every run has been dropped and no new run can be cut, so nothing writes to these
        // bytes.
        let bytes = || unsafe { self.batch.part(0..self.len).as_ref() };
        (self.batch.open_runs.load(Acquire) == 0).then(bytes)
    }

    /// Returns the buffer for reuse, or `None` if a read is still copying from the batch.
    pub fn into_buffer(self) -> Option<Buffer> {
        Arc::into_inner(self.batch).map(|batch| batch.buffer)
    }
}

/// A part of a batch that one thread fills from front to back. Dropping the run fills the rest of
/// it with zeros.
pub struct BatchRun {
    batch: Arc<WriteBatch>,
    room: Range<usize>,
}

impl BatchRun {
    /// Returns the number of bytes that have not been filled.
    pub fn room(&self) -> usize {
        self.room.len()
    }

    /// Returns whether the run is a part of `batch`.
    pub fn is_in(&self, batch: &Arc<WriteBatch>) -> bool {
        Arc::ptr_eq(&self.batch, batch)
    }

    /// Returns the next `len` bytes of the run, which the caller must fill.
    pub fn fill(&mut self, len: usize) -> &mut [u8] {
        assert!(len <= self.room());
        self.room.start += len;
        // SAFETY: no other run has these bytes, and nobody reads them before they have been filled.
        unsafe { (self.batch.part(self.room.start - len..self.room.start)).as_mut() }
    }

    /// Adds the record if it fits, and returns its address.
    pub fn push(&mut self, record: &NewRecord) -> Option<LogAddress> {
        let address = LogAddress {
            offset: self.batch.start.offset + self.room.start,
            ..self.batch.start
        };
        (record.bytes() <= self.room()).then(|| {
            record.write(address.into(), self.fill(record.bytes()));
            address
        })
    }
}

impl Drop for BatchRun {
    fn drop(&mut self) {
        self.fill(self.room()).fill(0);
        self.batch.open_runs.fetch_sub(1, Release);
    }
}
