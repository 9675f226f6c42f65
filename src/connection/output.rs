//! The replies that a connection has yet to send: a buffer of bytes, with large values spliced in
//! by reference.

use super::worker::Worker;
use crate::command::Splice;

/// A run of replies. Their large values are not copied, but stay in the store or in the buffers
/// that were read from flash.
#[derive(Default)]
pub struct Output {
    pub bytes: Vec<u8>,
    /// The large values, in order. A value always follows its reply's header in `bytes`, so this
    /// list is empty whenever `bytes` is.
    pub splices: Vec<Splice>,
}

impl Output {
    /// Whether there is nothing to send.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Returns the number of bytes to send, including large values.
    #[inline]
    pub fn len(&self) -> usize {
        let values = self.splices.iter().map(Splice::len);
        self.bytes.len() + values.sum::<usize>()
    }

    /// Returns the output from `offset` on, as contiguous pieces of memory. No piece is empty.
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

    /// Moves the replies of `other` into this output, which must be empty.
    #[inline(always)]
    pub fn take_from(&mut self, other: &mut Self) {
        std::mem::swap(&mut self.bytes, &mut other.bytes);
        if !other.splices.is_empty() {
            std::mem::swap(&mut self.splices, &mut other.splices);
        }
    }

    /// Returns the buffer to the pool, and releases the large values.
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
