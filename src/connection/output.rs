//! Replies on their way out: bytes, and between them large values that stay where they are.

use super::worker::Worker;
use crate::command::Splice;

/// Replies, with their large values left in the store, or in the buffers that flash has filled.
#[derive(Default)]
pub struct Output {
    pub bytes: Vec<u8>,
    /// In order. A value always follows some bytes, so there are none without those.
    pub splices: Vec<Splice>,
}

impl Output {
    /// Whether there is nothing to send.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// The bytes to send, those of large values included.
    #[inline]
    pub fn len(&self) -> usize {
        let values = self.splices.iter().map(Splice::len);
        self.bytes.len() + values.sum::<usize>()
    }

    /// All of it from `offset` on, as it lies in memory. No piece is empty.
    pub fn pieces_from(&self, mut offset: usize) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        let spliced = self.splices.iter().flat_map(move |splice| {
            let before = &self.bytes[std::mem::replace(&mut start, splice.at)..splice.at];
            std::iter::once(before).chain(splice.pieces())
        });
        let last = &self.bytes[self.splices.last().map_or(0, |splice| splice.at)..];
        spliced.chain([last]).filter_map(move |piece| {
            let skipped = offset.min(piece.len());
            offset -= skipped;
            Some(&piece[skipped..]).filter(|rest| !rest.is_empty())
        })
    }

    /// Gives back its buffer and its values.
    #[inline(always)]
    pub fn clear(&mut self, worker: &mut Worker) {
        if self.bytes.capacity() > 0 {
            worker.buffers.recycle(std::mem::take(&mut self.bytes));
        }
        if !self.splices.is_empty() {
            self.release_values(worker);
        }
    }

    #[inline(never)]
    fn release_values(&mut self, worker: &mut Worker) {
        while let Some(splice) = self.splices.pop() {
            splice.release(&worker.service.store, worker.reads.as_mut(), worker.now);
        }
    }
}
