//! The end of the log: records that have their location, and are not in the file yet.
//!
//! They are gathered in batches, each of which is one write. A batch holds whole records of one
//! segment, so a read finds all of a record here or all of it in the file.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::buffer::{Buffer, BufferPool};
use super::format::{Address, BLOCK_BYTES, NewRecord};
use super::segments::Segments;

/// The size of a write, unless one record is larger.
pub const BATCH_BYTES: usize = 1 << 20;

/// The bytes of one write.
pub struct Batch {
    pub segment: usize,
    /// Where in the segment it starts.
    pub offset: usize,
    generation: u32,
    buffer: Buffer,
    len: usize,
}

impl Batch {
    /// What is to be written.
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.len]
    }
}

/// The batches that wait, and the segments that they go to.
pub struct Queue {
    pub segments: Segments,
    segment_bytes: usize,
    /// The segment that takes new records.
    head: Option<usize>,
    open: Option<Batch>,
    /// Oldest first. One stays here while it is being written.
    sealed: VecDeque<Arc<Batch>>,
    sealed_bytes: usize,
    sealed_total: u64,
    buffers: BufferPool,
}

impl Queue {
    /// It keeps `spare_bytes` of buffers for reuse.
    pub fn new(segments: Segments, segment_bytes: usize, spare_bytes: usize) -> Self {
        Self {
            segments,
            segment_bytes,
            head: None,
            open: None,
            sealed: VecDeque::new(),
            sealed_bytes: 0,
            sealed_total: 0,
            buffers: BufferPool::new(spare_bytes),
        }
    }

    /// The memory of the batches that wait for the disk.
    pub fn waiting_bytes(&self) -> usize {
        self.sealed_bytes
    }

    /// The numbers of those batches, counted since the start.
    pub fn waiting(&self) -> Range<u64> {
        self.sealed_total - self.sealed.len() as u64..self.sealed_total
    }

    /// Gives the record its place, unless fewer than `kept` segments would be left free.
    pub fn push(&mut self, record: &NewRecord, kept: usize) -> Option<Address> {
        let len = record.bytes();
        if len > self.segment_bytes - BLOCK_BYTES || self.segments.free() < kept {
            return None;
        }
        let fits = |batch: &Batch| {
            batch.len + len <= batch.buffer.len().min(self.segment_bytes - batch.offset)
        };
        if !self.open.as_ref().is_some_and(fits) {
            self.seal();
            self.open = Some(self.begin_batch(len, kept)?);
        }
        let batch = self.open.as_mut()?;
        let address = Address {
            segment: batch.segment,
            generation: batch.generation,
            offset: batch.offset + batch.len,
        };
        record.write(address.into(), &mut batch.buffer[batch.len..]);
        batch.len += len;
        self.segments.fill_to(batch.segment, address.offset + len);
        Some(address)
    }

    fn begin_batch(&mut self, len: usize, kept: usize) -> Option<Batch> {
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
        let mut buffer = self.buffers.take(BATCH_BYTES.max(header_len + len));
        if offset == 0 {
            header.write(&mut buffer[..BLOCK_BYTES]);
        }
        Some(Batch {
            segment,
            offset,
            generation: header.generation,
            buffer,
            len: header_len,
        })
    }

    /// Ends the open batch on a block boundary, and lets it be written.
    pub fn seal(&mut self) {
        if let Some(mut batch) = self.open.take() {
            let end = batch.len.next_multiple_of(BLOCK_BYTES);
            batch.buffer[batch.len..end].fill(0);
            batch.len = end;
            self.segments.fill_to(batch.segment, batch.offset + end);
            self.sealed_bytes += batch.buffer.len();
            self.sealed_total += 1;
            self.sealed.push_back(Arc::new(batch));
        }
    }

    /// The batch to write next.
    pub fn oldest(&self) -> Option<Arc<Batch>> {
        self.sealed.front().cloned()
    }

    /// Drops that batch, which is in the file now.
    pub fn pop(&mut self, written: Arc<Batch>) {
        self.sealed.pop_front();
        self.sealed_bytes -= written.buffer.len();
        self.review(written.segment);
        if let Some(batch) = Arc::into_inner(written) {
            self.buffers.give(batch.buffer);
        }
    }

    fn review(&mut self, segment: usize) {
        if self.head != Some(segment) && self.sealed.iter().all(|it| it.segment != segment) {
            self.segments.set_full(segment);
        }
    }

    /// So many bytes from an address on, if they are still here.
    pub fn find(&self, address: Address, len: usize) -> Option<&[u8]> {
        let batches = self.sealed.iter().map(|it| &**it).chain(&self.open);
        let mut own = batches
            .filter(|it| (it.segment, it.generation) == (address.segment, address.generation));
        own.find_map(|it| {
            it.bytes()
                .get(address.offset.checked_sub(it.offset)?..)?
                .get(..len)
        })
    }
}
