//! The backlog: the latest frames of changes, in a ring buffer of fixed size from which every
//! replica is fed.

use std::collections::VecDeque;
use std::ops::Range;

use crate::persist::frame::{self, HEADER_BYTES};

/// A ring buffer of the latest frames. Whole frames are added, and the oldest bytes are dropped to
/// make room, so the oldest frame may be incomplete.
pub struct Backlog {
    ring: VecDeque<u8>,
    limit_bytes: usize,
    /// The offset after the last frame.
    head: u64,
    is_inherited: bool,
}

impl Backlog {
    /// Creates a backlog that keeps the last `limit_bytes` of the stream.
    pub fn new(limit_bytes: usize) -> Self {
        let ring = VecDeque::with_capacity(limit_bytes);
        Self {
            ring,
            limit_bytes,
            head: 0,
            is_inherited: false,
        }
    }

    /// Returns the offset after the newest byte.
    pub fn head(&self) -> u64 {
        self.head
    }

    /// Returns whether the backlog still has everything from `offset` on, so that a replica can
    /// resume from there.
    pub fn holds(&self, offset: u64) -> bool {
        (self.head - self.ring.len() as u64..=self.head).contains(&offset)
    }

    /// Adds frames, and forgets the oldest bytes to make room.
    pub fn push(&mut self, frames: &[u8]) {
        self.head += frames.len() as u64;
        let kept = &frames[frames.len().saturating_sub(self.limit_bytes)..];
        let excess = (self.ring.len() + kept.len()).saturating_sub(self.limit_bytes);
        self.ring.drain(..excess);
        self.ring.extend(kept);
    }

    /// Appends whole frames from `offset` on to `out`, until no frames are left or at least
    /// `wanted_bytes` have been appended. Returns the offset after those frames, or `None` if
    /// `offset` is outside the backlog or is found not to be the start of a frame.
    pub fn read(&self, offset: u64, wanted_bytes: usize, out: &mut Vec<u8>) -> Option<u64> {
        let behind = self.holds(offset).then(|| (self.head - offset) as usize)?;
        let start = self.ring.len() - behind;
        let mut end = start;
        while end < self.ring.len() && end - start < wanted_bytes {
            let mut header = [0; HEADER_BYTES];
            (header.iter_mut().zip(self.ring.range(end..))).for_each(|(to, from)| *to = *from);
            // The offset came from the replica and may not be the start of a frame, so check the
            // length.
            end = Some(end + frame::frame_bytes(&header)).filter(|&end| end <= self.ring.len())?;
        }
        self.copy(start..end, out);
        Some(offset + (end - start) as u64)
    }

    /// Copies up to `max_bytes` from `offset` on, or from the oldest byte if that is later. Returns
    /// the offset at which the bytes start, and the bytes, which need not be whole frames.
    pub fn export(&self, offset: u64, max_bytes: usize) -> (u64, Vec<u8>) {
        let behind = (self.head.saturating_sub(offset) as usize).min(self.ring.len());
        let (start, mut bytes) = (self.ring.len() - behind, Vec::new());
        self.copy(start..start + behind.min(max_bytes), &mut bytes);
        (self.head - behind as u64, bytes)
    }

    /// Adds bytes that another backlog has exported. If they do not start at the head, the earlier
    /// bytes are dropped, because no replica can resume across a gap.
    pub fn import(&mut self, offset: u64, bytes: &[u8]) {
        self.is_inherited = true;
        if offset != self.head {
            self.ring.clear();
            self.head = offset;
        }
        self.push(bytes);
    }

    /// Returns whether another process may have written some of the frames.
    pub fn is_inherited(&self) -> bool {
        self.is_inherited
    }

    /// Drops all bytes, and frees the memory.
    pub fn release(&mut self) {
        self.ring = VecDeque::new();
    }

    fn copy(&self, Range { start, end }: Range<usize>, out: &mut Vec<u8>) {
        let (front, back) = self.ring.as_slices();
        let seam = front.len();
        out.extend_from_slice(&front[start.min(seam)..end.min(seam)]);
        out.extend_from_slice(&back[start.saturating_sub(seam)..end.saturating_sub(seam)]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::persist::frame::Frames;
    use crate::persist::record::Control;

    #[test]
    fn the_backlog_gives_whole_frames_across_its_seam_and_none_that_it_has_dropped() {
        let mut backlog = Backlog::new(100);
        for floor in 0..20 {
            let (mut frames, start, mut out) = (Frames::default(), backlog.head(), Vec::new());
            Control::CasFloor(floor).write(frames.next_record());
            backlog.push(frames.seal());
            assert_eq!(backlog.read(start, 1, &mut out), Some(backlog.head()));
            assert_eq!(out, frames.seal());
            assert_eq!(
                backlog.read(0, 1, &mut out).is_some(),
                backlog.head() <= 100
            );
            assert_eq!(backlog.read(backlog.head() + 1, 1, &mut out), None);
        }
    }
}
