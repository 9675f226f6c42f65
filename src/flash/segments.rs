//! Tracks the state of each segment. A segment goes from free to filling to full, and back to free.

use std::collections::VecDeque;

use super::format::{GENERATIONS, SegmentHeader};

/// The first time that a segment is opened after a start, its generation advances by a random step
/// of up to this size. A power cut can lose a segment's header and keep the records after it, and
/// the generation of those records should not be used again.
const MAX_FIRST_STEP: u32 = 1 << 12;

/// The state of one segment.
#[derive(Clone, Copy, Debug)]
pub struct LogSegment {
    pub number: usize,
    pub generation: u32,
    /// The segment's position in the order of the log, from 1. A free segment has 0.
    pub sequence: u64,
    /// The log's highest sequence number when the segment was opened or last passed over. The
    /// segment with the lowest turn is thinned first.
    pub turn: u64,
    /// The offset up to which the segment has been handed out for records.
    pub filled_bytes: usize,
    /// Whether the segment takes no more records, and all its records are in the file.
    pub is_full: bool,
    next_step: u32,
}

/// All segments, and the order in which the free ones will be used.
pub struct Segments {
    all: Vec<LogSegment>,
    free: VecDeque<usize>,
    segment_bytes: usize,
    last_sequence: u64,
}

impl Segments {
    /// Builds the state from the headers in the files. Every segment that was in use counts as
    /// full.
    pub fn new(headers: &[Option<SegmentHeader>], segment_bytes: usize) -> Self {
        let segment = |(number, header): (usize, &Option<SegmentHeader>)| {
            let sequence = header.map_or(0, |it| it.sequence);
            LogSegment {
                number,
                generation: header.map_or_else(|| fastrand::u32(..GENERATIONS), |it| it.generation),
                sequence,
                turn: sequence,
                filled_bytes: if sequence > 0 { segment_bytes } else { 0 },
                is_full: sequence > 0,
                next_step: fastrand::u32(1..=MAX_FIRST_STEP),
            }
        };
        let all: Vec<_> = headers.iter().enumerate().map(segment).collect();
        Self {
            free: (all.iter().filter(|it| it.sequence == 0).map(|it| it.number)).collect(),
            last_sequence: all.iter().map(|it| it.sequence).max().unwrap_or(0),
            segment_bytes,
            all,
        }
    }

    /// Returns all segments, indexed by their number.
    pub fn all(&self) -> &[LogSegment] {
        &self.all
    }

    /// Returns the number of free segments.
    pub fn free(&self) -> usize {
        self.free.len()
    }

    /// Returns the header that describes the segment's current state.
    pub fn header(&self, number: usize) -> SegmentHeader {
        SegmentHeader {
            number,
            segment_bytes: self.segment_bytes,
            generation: self.all[number].generation,
            sequence: self.all[number].sequence,
        }
    }

    /// Starts to fill a free segment, in a new generation. Returns the segment's number, or `None`
    /// if no segment is free.
    pub fn open(&mut self) -> Option<usize> {
        let segment = &mut self.all[self.free.pop_front()?];
        let step = std::mem::replace(&mut segment.next_step, 1);
        self.last_sequence += 1;
        segment.generation = (segment.generation + step) % GENERATIONS;
        (segment.sequence, segment.turn) = (self.last_sequence, self.last_sequence);
        Some(segment.number)
    }

    /// Records that the segment has been handed out up to the offset `bytes`.
    pub fn fill_to(&mut self, number: usize, bytes: usize) {
        self.all[number].filled_bytes = bytes;
    }

    /// Marks the segment as full, once its last write has ended.
    pub fn set_full(&mut self, number: usize) {
        self.all[number].is_full = true;
    }

    /// Moves the segment to the back of the order in which segments are thinned.
    pub fn pass_over(&mut self, number: usize) {
        self.all[number].turn = self.last_sequence;
    }

    /// Frees a full segment that no stub points to.
    pub fn release(&mut self, number: usize) {
        let segment = &mut self.all[number];
        assert!(std::mem::take(&mut segment.is_full));
        (segment.sequence, segment.filled_bytes) = (0, 0);
        self.free.push_back(number);
    }
}
