//! The latest frames, in a ring of fixed size from which every replica is fed.

use std::collections::VecDeque;
use std::ops::Range;

use super::frame::{self, HEADER_BYTES};

pub struct Backlog {
    ring: VecDeque<u8>,
    limit_bytes: usize,
    /// The position after the last frame.
    head: u64,
}

impl Backlog {
    pub fn new(limit_bytes: usize) -> Self {
        let ring = VecDeque::with_capacity(limit_bytes);
        Self {
            ring,
            limit_bytes,
            head: 0,
        }
    }

    pub fn head(&self) -> u64 {
        self.head
    }

    pub fn holds(&self, position: u64) -> bool {
        (self.head - self.ring.len() as u64..=self.head).contains(&position)
    }

    pub fn push(&mut self, frames: &[u8]) {
        self.head += frames.len() as u64;
        let kept = &frames[frames.len().saturating_sub(self.limit_bytes)..];
        let excess = (self.ring.len() + kept.len()).saturating_sub(self.limit_bytes);
        self.ring.drain(..excess);
        self.ring.extend(kept);
    }

    /// Appends whole frames from `position` on, until there are none or `wanted_bytes` are reached.
    /// Returns the position after them, or `None` if the ring has no frame that starts there.
    pub fn read(&self, position: u64, wanted_bytes: usize, out: &mut Vec<u8>) -> Option<u64> {
        let behind = self
            .holds(position)
            .then(|| (self.head - position) as usize)?;
        let start = self.ring.len() - behind;
        let mut end = start;
        while end < self.ring.len() && end - start < wanted_bytes {
            let mut header = [0; HEADER_BYTES];
            (header.iter_mut().zip(self.ring.range(end..))).for_each(|(to, from)| *to = *from);
            // The position is the replica's word.
            end = Some(end + frame::frame_bytes(&header)).filter(|&end| end <= self.ring.len())?;
        }
        self.copy(start..end, out);
        Some(position + (end - start) as u64)
    }

    fn copy(&self, Range { start, end }: Range<usize>, out: &mut Vec<u8>) {
        let (front, back) = self.ring.as_slices();
        let seam = front.len();
        out.extend_from_slice(&front[start.min(seam)..end.min(seam)]);
        out.extend_from_slice(&back[start.saturating_sub(seam)..end.saturating_sub(seam)]);
    }
}
