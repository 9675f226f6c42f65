//! Reads the records of a full segment in order, for the cleaner.
//!
//! Each record starts with its own location, so the scan can find the next record after padding or
//! damage.

use std::ops::Range;

use super::buffer::Buffer;
use super::counters::FlashCounters;
use super::format::{BLOCK_BYTES, FlashRecord, LogAddress, RECORD_HEADER_BYTES};
use super::layout::Layout;
use super::segments::LogSegment;
use crate::store::{KeyBytes, Location, MAX_KEY_BYTES};

const WINDOW_BYTES: usize = 1 << 20;
/// After a record of at least this length, the scan reads little more than the next header, since
/// the next value may not be needed.
const LONG_RECORD_BYTES: usize = 64 << 10;
const MAX_HEAD_BYTES: usize = RECORD_HEADER_BYTES + MAX_KEY_BYTES;

/// The location, key and extent of a record, according to its header. No checksum has been verified
/// yet.
pub struct Head {
    pub location: Location,
    pub key: KeyBytes,
    range: Range<usize>,
}

/// A pass over one segment.
pub struct SegmentScan<'a> {
    layout: &'a Layout,
    counters: &'a FlashCounters,
    segment: LogSegment,
    offset: usize,
    read_ahead_bytes: usize,
    buffer: Buffer,
    /// The range of the segment that the buffer holds, and the offset in the buffer where that
    /// range starts.
    window: (Range<usize>, usize),
}

impl<'a> SegmentScan<'a> {
    /// Starts a scan at the segment's first record.
    pub fn new(layout: &'a Layout, counters: &'a FlashCounters, segment: LogSegment) -> Self {
        Self {
            layout,
            counters,
            segment,
            offset: BLOCK_BYTES,
            read_ahead_bytes: WINDOW_BYTES,
            buffer: Buffer::default(),
            window: (0..0, 0),
        }
    }

    /// Returns the head of the next record, or `None` at the end of the segment. Parts that cannot
    /// be read are skipped.
    pub fn next_head(&mut self) -> Option<Head> {
        let end = self.segment.filled_bytes;
        while self.offset + RECORD_HEADER_BYTES < end {
            let offset = self.offset;
            let location = Location::from(LogAddress {
                segment: self.segment.number,
                generation: self.segment.generation,
                offset,
            });
            let Some(bytes) = self.read(offset..end.min(offset + MAX_HEAD_BYTES)) else {
                self.offset += LONG_RECORD_BYTES;
                continue;
            };
            let head = FlashRecord::at(location, bytes).and_then(|record| {
                let key = KeyBytes::try_from(record.key()?).ok()?;
                let range = offset..offset + record.bytes();
                (!key.is_empty() && range.end <= end).then_some(Head {
                    location,
                    key,
                    range,
                })
            });
            let len = head.as_ref().map_or(1, |head| head.range.len());
            self.offset += len;
            self.read_ahead_bytes = if len < LONG_RECORD_BYTES {
                WINDOW_BYTES
            } else {
                2 * BLOCK_BYTES
            };
            if head.is_some() {
                return head;
            }
        }
        None
    }

    /// Returns all the bytes of a record, or `None` if they cannot be read.
    pub fn record(&mut self, head: &Head) -> Option<&[u8]> {
        self.read(head.range.clone())
    }

    fn read(&mut self, range: Range<usize>) -> Option<&[u8]> {
        if range.start < self.window.0.start || range.end > self.window.0.end {
            let end = self
                .segment
                .filled_bytes
                .min(range.end + self.read_ahead_bytes);
            let span = self.layout.span(self.segment.number, range.start..end);
            if self.buffer.len() < span.len {
                self.buffer = Buffer::new(span.len.next_multiple_of(LONG_RECORD_BYTES));
            }
            self.window = (0..0, 0);
            if let Err(error) = span.check(span.read(&mut self.buffer)) {
                self.counters.add_error("read", &error);
                // The fault may lie in the part that was only read ahead, so try once more without
                // reading ahead.
                let retries = std::mem::take(&mut self.read_ahead_bytes) > 0;
                return retries.then(|| self.read(range))?;
            }
            self.window = (range.start..end, span.wanted.start);
        }
        let start = self.window.1 + range.start - self.window.0.start;
        Some(&self.buffer[start..][..range.len()])
    }
}
