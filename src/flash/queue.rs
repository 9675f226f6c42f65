//! The end of the log: records that have been given a location, and are not in the file yet.
//!
//! Records are gathered in batches, and each batch is one write. A batch holds whole records of one
//! segment, so a read finds a record either entirely in this queue or entirely in the file.
//!
//! Loops go on filling their runs in a batch after the batch has been sealed. So a batch becomes
//! *ripe*, or ready to write, only once some more of the log has been handed out. By then its runs
//! are mostly full, and little of the write is wasted.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::batch::{BatchRun, OpenBatch, SealedBatch, WriteBatch};
use super::buffer::AlignedBufferPool;
use super::format::{BLOCK_BYTES, LogAddress};
use super::segments::Segments;

/// The size of a write, unless one record is larger.
pub const BATCH_BYTES: usize = 1 << 20;

/// The batches that wait to be written, and the state of all segments.
pub struct WriteQueue {
    pub segments: Segments,
    segment_bytes: usize,
    /// The segment that takes new records.
    head: Option<usize>,
    open: Option<OpenBatch>,
    /// The sealed batches, oldest first. A batch stays here while it is being written.
    sealed: VecDeque<SealedBatch>,
    sealed_bytes: usize,
    /// How many of the sealed batches, counted from the oldest, are ripe.
    ripe: usize,
    /// How many batches have been written since the start.
    written_total: u64,
    ripening_bytes: usize,
    buffers: AlignedBufferPool,
}

impl WriteQueue {
    /// Creates an empty queue that keeps up to `spare_bytes` of buffers for reuse. A batch becomes
    /// ripe once `ripening_bytes` of the log have been handed out after it.
    pub fn new(
        segments: Segments,
        segment_bytes: usize,
        spare_bytes: usize,
        ripening_bytes: usize,
    ) -> Self {
        Self {
            segments,
            segment_bytes,
            head: None,
            open: None,
            sealed: VecDeque::new(),
            sealed_bytes: 0,
            ripe: 0,
            written_total: 0,
            ripening_bytes,
            buffers: AlignedBufferPool::new(spare_bytes),
        }
    }

    /// Returns the memory held by batches that are sealed and not yet written.
    pub fn waiting_bytes(&self) -> usize {
        self.sealed_bytes
    }

    /// Returns the serial numbers of the ripe batches. Batches are numbered from 0 since the start.
    pub fn waiting(&self) -> Range<u64> {
        self.written_total..self.written_total + self.ripe as u64
    }

    /// Hands out a run with room for at least one and at most `records` records of `len` bytes.
    /// Returns `None` if such a record does not fit in a segment, or if fewer than `kept` segments
    /// would be left free.
    pub fn reserve(&mut self, len: usize, records: usize, kept: usize) -> Option<BatchRun> {
        if len > self.segment_bytes - BLOCK_BYTES || self.segments.free() < kept {
            return None;
        }
        if self.open.as_ref().is_none_or(|open| open.room() < len) {
            self.seal();
            self.open = Some(self.begin_batch(len, kept)?);
        }
        let open = self.open.as_mut()?;
        let run = open.cut(records.min(open.room() / len) * len);
        self.note_filled();
        Some(run)
    }

    /// Takes back the unfilled part of a run, provided that no later run has been handed out.
    /// Returns the number of bytes taken back.
    pub fn take_back(&mut self, run: &mut BatchRun) -> usize {
        self.open.as_mut().map_or(0, |open| open.take_back(run))
    }

    /// Records how far the open batch has filled its segment, and marks each sealed batch as ripe
    /// that has enough of the log after it.
    fn note_filled(&mut self) {
        let Some((batch, mut behind_bytes)) = self.open.as_ref().map(OpenBatch::extent) else {
            return;
        };
        (self.segments).fill_to(batch.start.segment, batch.start.offset + behind_bytes);
        let mut ripe = self.sealed.len();
        while ripe > self.ripe && behind_bytes < self.ripening_bytes {
            ripe -= 1;
            behind_bytes += self.sealed[ripe].extent().1;
        }
        self.ripe = ripe;
    }

    /// Marks every sealed batch as ripe, however much room is left in its runs.
    pub fn ripen_all(&mut self) {
        self.ripe = self.sealed.len();
    }

    fn begin_batch(&mut self, len: usize, kept: usize) -> Option<OpenBatch> {
        let end_of = |segment: usize| self.segments.all()[segment].filled_bytes;
        let head = self.head.map(|segment| (segment, end_of(segment)));
        let (segment, offset) = match head.filter(|(_, end)| end + len <= self.segment_bytes) {
            Some(head) => head,
            None if self.segments.free() > kept => (self.segments.open()?, 0),
            None => return None,
        };
        if let Some(last) = self.head.replace(segment).filter(|&last| last != segment) {
            self.review(last);
        }
        let (header, header_len) = (
            self.segments.header(segment),
            BLOCK_BYTES * usize::from(offset == 0),
        );
        let start = LogAddress {
            segment,
            generation: header.generation,
            offset,
        };
        let buffer = self.buffers.take(BATCH_BYTES.max(header_len + len));
        let mut batch = OpenBatch::new(start, buffer, self.segment_bytes - offset);
        if offset == 0 {
            header.write(batch.cut(BLOCK_BYTES).fill(BLOCK_BYTES));
        }
        Some(batch)
    }

    /// Seals the open batch, if there is one, and queues it for writing.
    pub fn seal(&mut self) {
        if let Some(sealed) = self.open.take().map(OpenBatch::seal) {
            let (batch, len) = sealed.extent();
            (self.segments).fill_to(batch.start.segment, batch.start.offset + len);
            self.sealed_bytes += batch.capacity();
            self.sealed.push_back(sealed);
        }
    }

    /// Returns the batch to write next, or `None` if no batch is ripe.
    pub fn oldest(&self) -> Option<SealedBatch> {
        self.sealed.front().filter(|_| self.ripe > 0).cloned()
    }

    /// Removes the oldest batch, which the caller has written to the file.
    pub fn pop(&mut self, written: SealedBatch) {
        self.sealed.pop_front();
        (self.ripe, self.written_total) = (self.ripe - 1, self.written_total + 1);
        let (batch, _) = written.extent();
        self.sealed_bytes -= batch.capacity();
        self.review(batch.start.segment);
        if let Some(buffer) = written.into_buffer() {
            self.buffers.give(buffer);
        }
    }

    /// Marks a segment as full if it takes no new records and none of its batches is still queued.
    fn review(&mut self, segment: usize) {
        let is_here = |it: &SealedBatch| it.extent().0.start.segment == segment;
        if self.head != Some(segment) && !self.sealed.iter().any(is_here) {
            self.segments.set_full(segment);
        }
    }

    /// Returns the batch that holds the `len` bytes at `address`, if they are still in the queue.
    pub fn find(&self, address: LogAddress, len: usize) -> Option<Arc<WriteBatch>> {
        let sealed = self.sealed.iter().map(SealedBatch::extent);
        let mut batches = sealed.chain(self.open.as_ref().map(OpenBatch::extent));
        let (batch, _) = batches.find(|&(batch, batch_len)| {
            let start = batch.start;
            (start.segment, start.generation) == (address.segment, address.generation)
                && start.offset <= address.offset
                && address.offset + len <= start.offset + batch_len
        })?;
        Some(Arc::clone(batch))
    }
}
