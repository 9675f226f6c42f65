//! What each segment is used for. One goes from free to filling to full, and back to free.

use std::collections::VecDeque;

use super::format::{GENERATIONS, SegmentHeader};

/// After a start, a segment's generation moves on by up to so many. A power cut can lose a header and
/// keep the records behind it, and their generation should not come again.
const MAX_FIRST_STEP: u32 = 1 << 12;

/// The state of one segment.
#[derive(Clone, Copy, Debug)]
pub struct LogSegment {
    pub number: usize,
    pub generation: u32,
    /// Its place in the log, from 1. A free segment has 0.
    pub sequence: u64,
    /// The place that the end of the log had reached when the segment was opened, or last passed over.
    pub turn: u64,
    /// The end of what it has been given.
    pub filled_bytes: usize,
    /// It takes no more, and all that it has been given is in the file.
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
    /// From the headers that the files have. Whatever was in use counts as full.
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

    /// By number.
    pub fn all(&self) -> &[LogSegment] {
        &self.all
    }

    /// How many are free.
    pub fn free(&self) -> usize {
        self.free.len()
    }

    /// The header that the segment should have now.
    pub fn header(&self, number: usize) -> SegmentHeader {
        SegmentHeader {
            number,
            segment_bytes: self.segment_bytes,
            generation: self.all[number].generation,
            sequence: self.all[number].sequence,
        }
    }

    /// Starts to fill a free segment, in its next generation.
    pub fn open(&mut self) -> Option<usize> {
        let segment = &mut self.all[self.free.pop_front()?];
        let step = std::mem::replace(&mut segment.next_step, 1);
        self.last_sequence += 1;
        segment.generation = (segment.generation + step) % GENERATIONS;
        (segment.sequence, segment.turn) = (self.last_sequence, self.last_sequence);
        Some(segment.number)
    }

    /// Notes the end of what the segment has been given.
    pub fn fill_to(&mut self, number: usize, bytes: usize) {
        self.all[number].filled_bytes = bytes;
    }

    /// Notes that the segment's last write has ended.
    pub fn set_full(&mut self, number: usize) {
        self.all[number].is_full = true;
    }

    /// Puts the segment's turn after that of all others.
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
