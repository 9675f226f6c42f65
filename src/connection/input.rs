//! The input buffer of a connection, for requests that have arrived but cannot run yet.

use super::buffers::BufferPool;

/// A buffer of up to this size is never exchanged for a smaller one.
const SMALL_BUFFER_BYTES: usize = 64 << 10;

/// Bytes that have been received and not yet used.
#[derive(Default)]
pub struct Input {
    buffer: Vec<u8>,
    /// The offset in `buffer` of the first unused byte.
    start: usize,
}

impl Input {
    /// Returns the unused bytes.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    /// Returns the number of unused bytes.
    #[inline]
    pub fn len(&self) -> usize {
        self.buffer.len() - self.start
    }

    /// Returns the capacity of the buffer, in bytes.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.buffer.capacity()
    }

    /// Appends `bytes`. An input without a buffer takes a buffer from `pool`, unless `frugal` is
    /// set.
    #[inline]
    pub fn append(&mut self, pool: &mut BufferPool, bytes: &[u8], frugal: bool) {
        if bytes.is_empty() {
            return;
        }
        if self.start > self.len() {
            self.compact();
        }
        pool.prepare(&mut self.buffer, frugal);
        self.buffer.extend_from_slice(bytes);
    }

    /// Marks the first `len` bytes as used.
    #[inline]
    pub fn consume(&mut self, len: usize) {
        self.start += len;
    }

    /// Returns the buffer to `pool` if it is empty, or swaps it for a smaller buffer if it is far
    /// larger than its contents.
    #[inline(always)]
    pub fn trim(&mut self, pool: &mut BufferPool) {
        if self.capacity() > 0 {
            self.trim_buffer(pool);
        }
    }

    #[inline(never)]
    fn trim_buffer(&mut self, pool: &mut BufferPool) {
        let ample_bytes = SMALL_BUFFER_BYTES.max(4 * self.len());
        if self.len() == 0 {
            self.clear(pool);
        } else if self.capacity() > ample_bytes {
            self.compact();
            pool.shrink(&mut self.buffer, ample_bytes);
        }
    }

    /// Drops the bytes, and returns the buffer to `pool`.
    #[inline]
    pub fn clear(&mut self, pool: &mut BufferPool) {
        pool.recycle(std::mem::take(self).buffer);
    }

    fn compact(&mut self) {
        self.buffer.drain(..std::mem::take(&mut self.start));
    }
}
