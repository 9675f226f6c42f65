//! Memory that is aligned for direct IO, and a pool that keeps it for reuse.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};

use super::format::BLOCK_BYTES;

/// Bytes that start on a block boundary, and stay in place when the buffer is moved.
#[derive(Default)]
pub struct Buffer {
    memory: Vec<u8>,
    start: usize,
    len: usize,
}

impl Buffer {
    /// Allocates a buffer of `len` zeros.
    pub fn new(len: usize) -> Self {
        let memory = vec![0; len + BLOCK_BYTES];
        let start = memory.as_ptr().align_offset(BLOCK_BYTES);
        Self { memory, start, len }
    }

    /// Returns the memory that the buffer occupies, including the padding for its alignment.
    pub fn memory_bytes(&self) -> usize {
        self.memory.len()
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..][..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..][..self.len]
    }
}

/// A pool of spare buffers, sorted by their length.
pub struct AlignedBufferPool {
    spare: BTreeMap<usize, Vec<Buffer>>,
    bytes: usize,
    limit_bytes: usize,
}

impl AlignedBufferPool {
    /// Creates an empty pool that keeps up to `limit_bytes` of spare buffers.
    pub fn new(limit_bytes: usize) -> Self {
        Self {
            spare: BTreeMap::new(),
            bytes: 0,
            limit_bytes,
        }
    }

    /// Returns a buffer of at least `len` bytes, with arbitrary contents. Lengths are rounded up to
    /// one of four sizes for each doubling, so that buffers can be reused.
    pub fn take(&mut self, len: usize) -> Buffer {
        let len = len.next_multiple_of((len.next_power_of_two() / 8).max(BLOCK_BYTES));
        let spare = self.spare.get_mut(&len).and_then(Vec::pop);
        (spare.inspect(|it| self.bytes -= it.memory_bytes())).unwrap_or_else(|| Buffer::new(len))
    }

    /// Keeps the buffer for reuse. A full pool drops buffers of other sizes to make room, and drops
    /// `buffer` itself if that is not enough.
    pub fn give(&mut self, buffer: Buffer) {
        let len = buffer.len();
        while self.bytes + buffer.memory_bytes() > self.limit_bytes {
            let mut others = self.spare.iter_mut().filter(|(size, _)| **size != len);
            let Some(dropped) = others.find_map(|(_, buffers)| buffers.pop()) else {
                return;
            };
            self.bytes -= dropped.memory_bytes();
        }
        self.bytes += buffer.memory_bytes();
        self.spare.entry(len).or_default().push(buffer);
    }
}
