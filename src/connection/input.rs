//! The bytes of a connection that have arrived and cannot run yet.

use super::buffers::BufferPool;

/// A buffer of up to this size is never exchanged for a smaller one.
const SMALL_BUFFER_BYTES: usize = 64 << 10;

/// Bytes that have been received and not yet used.
#[derive(Default)]
pub struct Input {
    buffer: Vec<u8>,
    /// The bytes before this have been used.
    start: usize,
}

impl Input {
    /// The unused bytes.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    /// How many bytes are unused.
    #[inline]
    pub fn len(&self) -> usize {
        self.buffer.len() - self.start
    }

    /// The memory that it holds.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.buffer.capacity()
    }

    /// Adds bytes at the end, in a buffer from `pool` if it has none.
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

    /// Gives up a buffer that is empty, or far larger than what it holds.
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

    /// Drops the bytes, and gives the buffer back.
    #[inline]
    pub fn clear(&mut self, pool: &mut BufferPool) {
        pool.recycle(std::mem::take(self).buffer);
    }

    fn compact(&mut self) {
        self.buffer.drain(..std::mem::take(&mut self.start));
    }
}
