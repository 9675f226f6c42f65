//! A provided-buffer ring, from which the kernel picks the memory for multishot receives.
//!
//! The kernel owns a buffer from the call of `give` until a completion names that buffer. The
//! memory is never freed, since the kernel may write to it for as long as the ring lives.

use std::alloc::{Layout, alloc_zeroed};
use std::io;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

pub const GROUP: u16 = 0;
const COUNT: u16 = 256;
const BUFFER_BYTES: usize = 16 << 10;
/// The ring must start on a page, and this is the largest page size in use.
const ALIGNMENT: usize = 64 << 10;

pub struct Buffers {
    entries: *mut BufRingEntry,
    memory: *mut u8,
    tail: u16,
}

impl Buffers {
    pub fn register(ring: &IoUring) -> io::Result<Self> {
        let mut buffers = Self {
            entries: leak(usize::from(COUNT) * size_of::<BufRingEntry>())?.cast(),
            memory: leak(usize::from(COUNT) * BUFFER_BYTES)?,
            tail: 0,
        };
        let address = buffers.entries as u64;
        // SAFETY: the entries are page-aligned, COUNT long and never freed.
        unsafe { (ring.submitter()).register_buf_ring_with_flags(address, COUNT, GROUP, 0)? };
        (0..COUNT).for_each(|id| buffers.give(id));
        Ok(buffers)
    }

    /// Returns the first `bytes` bytes of buffer `id`, which a completion has reported as filled.
    pub fn filled(&self, id: u16, bytes: usize) -> &[u8] {
        assert!(id < COUNT && bytes <= BUFFER_BYTES);
        // SAFETY: the range is inside the allocation, and the kernel leaves the buffer alone until
        // `give`, which cannot be called during this borrow.
        unsafe { std::slice::from_raw_parts(self.address(id), bytes) }
    }

    pub fn give(&mut self, id: u16) {
        // SAFETY: the index is below COUNT, and the kernel reads no entry past the published tail.
        let entry = unsafe { &mut *self.entries.add(usize::from(self.tail % COUNT)) };
        entry.set_addr(self.address(id) as u64);
        entry.set_len(BUFFER_BYTES as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: the tail is an aligned field of the first entry, which the kernel only reads.
        let tail = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(self.entries).cast_mut()) };
        tail.store(self.tail, Ordering::Release);
    }

    fn address(&self, id: u16) -> *mut u8 {
        self.memory.wrapping_add(usize::from(id) * BUFFER_BYTES)
    }
}

fn leak(bytes: usize) -> io::Result<*mut u8> {
    let layout = Layout::from_size_align(bytes, ALIGNMENT).map_err(io::Error::other)?;
    // SAFETY: both callers ask for more than zero bytes.
    let memory = unsafe { alloc_zeroed(layout) };
    if memory.is_null() {
        return Err(io::ErrorKind::OutOfMemory.into());
    }
    Ok(memory)
}
