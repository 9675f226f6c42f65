//! A thread's spare buffers. An idle connection holds none, and a busy one allocates none.

use crate::budget::SMALL_BYTES;

const FIRST_BYTES: usize = 2 << 10;
/// A buffer that has grown beyond this is kept only for large values.
const MAX_ORDINARY_BYTES: usize = 128 << 10;
/// What all threads together keep of each of the two kinds.
const KEPT_BYTES: usize = 4 << 20;
const MIN_KEPT_BYTES_PER_THREAD: usize = 256 << 10;

pub struct BufferPool {
    ordinary: Stack,
    large: Stack,
    kept_limit_bytes: usize,
}

#[derive(Default)]
struct Stack {
    buffers: Vec<Vec<u8>>,
    bytes: usize,
}

impl BufferPool {
    pub fn new(threads: usize) -> Self {
        Self {
            ordinary: Stack::default(),
            large: Stack::default(),
            kept_limit_bytes: (KEPT_BYTES / threads).max(MIN_KEPT_BYTES_PER_THREAD),
        }
    }

    /// Gives `buffer` some capacity if it has none. A `frugal` one is as small as can be.
    #[inline]
    pub fn prepare(&mut self, buffer: &mut Vec<u8>, frugal: bool) {
        if buffer.capacity() == 0 && !frugal {
            *buffer = self.ordinary.buffers.pop().unwrap_or_default();
            self.ordinary.bytes -= buffer.capacity();
            buffer.reserve(FIRST_BYTES);
        }
    }

    /// Makes room for `bytes` more, for which the budget has been asked, and for not much else.
    pub fn enlarge(&mut self, buffer: &mut Vec<u8>, bytes: usize) {
        let wanted = (buffer.len() + bytes + FIRST_BYTES).next_multiple_of(SMALL_BYTES);
        if buffer.capacity() >= wanted {
            return;
        }
        self.exchange(buffer, wanted, wanted / 4);
    }

    /// Moves the little that `buffer` holds into a smaller one, and keeps the larger for its next use.
    pub fn shrink(&mut self, buffer: &mut Vec<u8>) {
        self.exchange(buffer, buffer.len() + FIRST_BYTES, SMALL_BYTES);
    }

    /// Moves the contents into a buffer with the `wanted` capacity, or up to `slack` more.
    fn exchange(&mut self, buffer: &mut Vec<u8>, wanted: usize, slack: usize) {
        let fits = |spare: &Vec<u8>| (wanted..=wanted + slack).contains(&spare.capacity());
        let stack = self.stack_for(wanted);
        let mut other = match stack.buffers.iter().rposition(fits) {
            Some(place) => {
                stack.bytes -= stack.buffers[place].capacity();
                stack.buffers.remove(place)
            }
            None => Vec::with_capacity(wanted),
        };
        other.extend_from_slice(buffer);
        self.recycle(std::mem::replace(buffer, other));
    }

    fn stack_for(&mut self, capacity: usize) -> &mut Stack {
        if capacity > MAX_ORDINARY_BYTES {
            &mut self.large
        } else {
            &mut self.ordinary
        }
    }

    #[inline]
    pub fn recycle(&mut self, mut buffer: Vec<u8>) {
        let (capacity, limit) = (buffer.capacity(), self.kept_limit_bytes);
        if capacity == 0 || capacity > limit {
            return;
        }
        let stack = self.stack_for(capacity);
        buffer.clear();
        stack.bytes += capacity;
        stack.buffers.push(buffer);
        while stack.bytes > limit {
            stack.bytes -= stack.buffers.remove(0).capacity();
        }
    }
}
