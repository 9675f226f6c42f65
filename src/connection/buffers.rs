//! A thread's pool of spare buffers. An idle connection gives its buffers back to the pool, and a
//! busy connection takes buffers from the pool instead of allocating them.

/// The least capacity of a buffer that the pool hands out.
const FIRST_BYTES: usize = 2 << 10;
/// A buffer that has grown beyond this capacity is freed instead of being kept.
const MAX_KEPT_BUFFER_BYTES: usize = 256 << 10;
/// The capacity that the pools of all threads may keep together.
const KEPT_BYTES: usize = 4 << 20;
const MIN_KEPT_BYTES_PER_THREAD: usize = 512 << 10;

/// One thread's empty buffers, kept for reuse.
pub struct BufferPool {
    buffers: Vec<Vec<u8>>,
    bytes: usize,
    limit_bytes: usize,
}

impl BufferPool {
    /// Creates the pool for one of `threads` threads, which divide `KEPT_BYTES` among them.
    pub fn new(threads: usize) -> Self {
        Self {
            buffers: Vec::new(),
            bytes: 0,
            limit_bytes: (KEPT_BYTES / threads).max(MIN_KEPT_BYTES_PER_THREAD),
        }
    }

    /// Replaces `buffer` with a pooled buffer if it has no capacity. With `frugal` the buffer is
    /// left alone, so that it grows only as far as its contents need.
    #[inline]
    pub fn prepare(&mut self, buffer: &mut Vec<u8>, frugal: bool) {
        if buffer.capacity() == 0 && !frugal {
            *buffer = self.buffers.pop().unwrap_or_default();
            self.bytes -= buffer.capacity();
            buffer.reserve(FIRST_BYTES);
        }
    }

    /// Moves the contents of `buffer` into a smaller buffer of at most `max_bytes`, and recycles
    /// the large buffer.
    pub fn shrink(&mut self, buffer: &mut Vec<u8>, max_bytes: usize) {
        let fits = |spare: &Vec<u8>| (buffer.len()..=max_bytes).contains(&spare.capacity());
        let place = self.buffers.iter().rposition(fits);
        let mut other = place.map_or(Vec::new(), |place| self.buffers.remove(place));
        self.bytes -= other.capacity();
        other.reserve(FIRST_BYTES);
        other.extend_from_slice(buffer);
        self.recycle(std::mem::replace(buffer, other));
    }

    /// Keeps a buffer for reuse, or frees it.
    #[inline(always)]
    pub fn recycle(&mut self, mut buffer: Vec<u8>) {
        if !(1..=MAX_KEPT_BUFFER_BYTES).contains(&buffer.capacity()) {
            return;
        }
        buffer.clear();
        self.bytes += buffer.capacity();
        self.buffers.push(buffer);
        if self.bytes > self.limit_bytes {
            self.free_excess();
        }
    }

    #[cold]
    fn free_excess(&mut self) {
        while self.bytes > self.limit_bytes {
            self.bytes -= self.buffers.remove(0).capacity();
        }
    }
}
