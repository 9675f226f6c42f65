//! The memory mapping that holds every item and the index.
//!
//! The arena hands out each of its bytes at most once, as a [`Page`]. A page is an owned byte
//! slice, so the borrow checker and bounds checks guard every write, and every read under a lock.
//! Two kinds of access bypass those checks: the lock-free reads in `racy`, and the values that
//! `slabs/pins` lends to connections.

#![allow(unsafe_code)]

use std::io;
use std::ops::{Deref, DerefMut, Range};
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::host::{self, Backing, PageSizes};

/// The unit in which memory moves between classes, shards and the index.
pub const PAGE_BYTES: usize = 1 << 20;
/// The unit in which the processor loads memory.
pub const CACHE_LINE_BYTES: usize = 64;
/// The number of bytes after the arena's end that are mapped but belong to no page. A lock-free
/// reader that follows a torn offset or length may read into these bytes, but never past them.
pub const GUARD_BYTES: usize = 256 << 10;

/// A memory mapping whose bytes are handed out in order from its start, and are never taken back.
pub struct Arena {
    mapping: NonNull<u8>,
    /// The start of the arena's `len` bytes. It is the first huge-page boundary in `mapping`,
    /// unless the arena is smaller than a huge page.
    base: NonNull<u8>,
    len: usize,
    carved: AtomicUsize,
}

// SAFETY: the arena never accesses its memory itself. It only hands out pages, which are disjoint.
unsafe impl Send for Arena {}
// SAFETY: a shared arena, too, only hands out disjoint pages.
unsafe impl Sync for Arena {}

impl Arena {
    /// Reserves `len` bytes of address space, with huge pages turned off. No memory is resident
    /// until it is touched.
    pub fn map(len: usize) -> io::Result<Arc<Self>> {
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        assert!(len >= PAGE_BYTES);
        let mapped = Self::mapped_bytes(len);
        // SAFETY: a new anonymous mapping at an address of the kernel's choice aliases nothing.
        let address = unsafe { libc::mmap(ptr::null_mut(), mapped, protection, flags, -1, 0) };
        let mapping = NonNull::new(address.cast::<u8>())
            .filter(|_| address != libc::MAP_FAILED)
            .ok_or_else(io::Error::last_os_error)?;
        // SAFETY: the padding is less than the alignment, and the mapping is longer than `len` by
        // at least the alignment.
        let base = unsafe { mapping.add(mapping.align_offset(Self::alignment_bytes(len))) };
        let arena = Self {
            mapping,
            base,
            len,
            carved: AtomicUsize::new(0),
        };
        arena.use_huge_pages_below(0);
        Ok(Arc::new(arena))
    }

    /// Returns the address space that an arena of `len` bytes takes, with its alignment and guard.
    pub fn mapped_bytes(len: usize) -> usize {
        len + Self::alignment_bytes(len) + GUARD_BYTES
    }

    fn alignment_bytes(len: usize) -> usize {
        match PageSizes::of_system() {
            sizes if len >= sizes.huge_page_bytes => sizes.huge_page_bytes,
            sizes => sizes.page_bytes,
        }
    }

    /// Lets the kernel form huge pages that lie wholly within the first `bytes`, and no others.
    /// Huge pages that exist already are not affected.
    ///
    /// The first touch makes a whole huge page resident, and a huge page is 512 MB on some systems.
    /// This bound is therefore what keeps the process within its memory limit.
    pub fn use_huge_pages_below(&self, bytes: usize) {
        let page_bytes = PageSizes::of_system().page_bytes;
        let bound = bytes.min(self.len) / page_bytes * page_bytes;
        for (range, advice) in [
            (0..bound, libc::MADV_HUGEPAGE),
            (bound..self.len, libc::MADV_NOHUGEPAGE),
        ] {
            // SAFETY: the range is ours, and this advice changes no contents.
            unsafe {
                libc::madvise(
                    self.base.add(range.start).as_ptr().cast(),
                    range.len(),
                    advice,
                )
            };
        }
    }

    /// Spreads the memory that is faulted in after this call over the given NUMA nodes, in turn.
    pub fn interleave(&self, nodes: &[usize]) -> io::Result<()> {
        host::interleave(self.base.as_ptr(), self.len, nodes)
    }

    /// Returns the kind of memory that backs the first `bytes` of the arena, sampled once every
    /// `stride_bytes`. A sample is `None` if the kernel does not give the information.
    pub fn sample(
        &self,
        bytes: usize,
        stride_bytes: usize,
    ) -> impl Iterator<Item = Option<Backing>> {
        let offsets = (0..bytes.min(self.len)).step_by(stride_bytes);
        offsets.map(|offset| host::backing_of(self.base.as_ptr().wrapping_add(offset)))
    }

    /// Returns the number of bytes that have been handed out as pages.
    pub fn carved_bytes(&self) -> usize {
        self.carved.load(Relaxed)
    }

    /// Hands out the next `len` unused bytes as a page. Returns `None` if the arena has too few
    /// left.
    pub fn carve(self: &Arc<Self>, len: usize) -> Option<Page> {
        let page_bytes = PageSizes::of_system().page_bytes;
        assert!(len.is_multiple_of(page_bytes), "madvise takes whole pages");
        // The directory keeps a number of buckets in the low 16 bits of a page's offset.
        assert!(len.is_multiple_of(1 << 16), "pages are aligned to 64 KB");
        let advance = |carved: usize| carved.checked_add(len).filter(|&end| end <= self.len);
        let offset = self.carved.fetch_update(Relaxed, Relaxed, advance).ok()?;
        Some(Page {
            // SAFETY: `offset + len` is within the arena.
            start: unsafe { self.base.add(offset) },
            len,
            offset,
            arena: Arc::new(Arc::clone(self)),
        })
    }

    /// Returns the arena's address range, for readers that take no lock.
    pub fn bounds(self: &Arc<Self>) -> ArenaBounds {
        ArenaBounds {
            base: self.base,
            len: self.len,
            _arena: Arc::clone(self),
        }
    }
}

/// The address range of an arena. The arena stays mapped for as long as this value exists.
pub struct ArenaBounds {
    base: NonNull<u8>,
    len: usize,
    _arena: Arc<Arena>,
}

// SAFETY: `ArenaBounds` only hands out addresses, and never accesses the memory.
unsafe impl Send for ArenaBounds {}
// SAFETY: a shared `ArenaBounds`, too, only hands out addresses.
unsafe impl Sync for ArenaBounds {}

impl ArenaBounds {
    /// Returns the length of the arena in bytes.
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns the address at `offset`, or the arena's end if `offset` is beyond it. At least
    /// [`GUARD_BYTES`] are mapped from the returned address on.
    #[inline(always)]
    pub fn address(&self, offset: usize) -> *const u8 {
        self.base.as_ptr().wrapping_add(offset.min(self.len))
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        let mapped = Self::mapped_bytes(self.len);
        // SAFETY: every page holds a reference to the arena, so no page is left when the arena
        // drops.
        unsafe { libc::munmap(self.mapping.as_ptr().cast(), mapped) };
    }
}

/// Starts loading the cache line at `address`.
#[inline]
pub fn prefetch<T>(address: *const T) {
    // SAFETY: a prefetch cannot fault and has no effect that a program can see.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    // SAFETY: a prefetch cannot fault and has no effect that a program can see.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address,
            options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// Like [`prefetch`], but also takes the cache line away from other cores, as a write would.
#[inline]
pub fn prefetch_for_write<T>(address: *const T) {
    // SAFETY: a prefetch cannot fault and has no effect that a program can see. The few x86-64
    // processors without this instruction ignore it.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address,
            options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    prefetch(address);
}

/// A range of the arena's bytes, owned exclusively.
pub struct Page {
    start: NonNull<u8>,
    len: usize,
    offset: usize,
    arena: PageReference,
}

/// A reference that keeps the arena mapped. The outer `Arc` gives each page a reference count of
/// its own, for its `PageRange`s. Otherwise every core would write to the arena's single count for
/// each large value.
#[allow(clippy::redundant_allocation, reason = "the second count is the point")]
type PageReference = Arc<Arc<Arena>>;

// SAFETY: a page owns its bytes as a `Box<[u8]>` does.
unsafe impl Send for Page {}

impl Page {
    /// Returns the page's offset in the arena, in bytes.
    #[inline]
    pub fn offset(&self) -> usize {
        self.offset
    }

    #[inline(always)]
    fn part(&self, offset: usize, len: usize) -> NonNull<[u8]> {
        assert!(offset.checked_add(len).is_some_and(|end| end <= self.len));
        // SAFETY: the offset is within the page.
        NonNull::slice_from_raw_parts(unsafe { self.start.add(offset) }, len)
    }

    /// Borrows `len` bytes at `offset`. Unlike `deref`, it does not borrow the rest of the page,
    /// which a [`PageRange`] may be using.
    #[inline(always)]
    pub fn bytes(&self, offset: usize, len: usize) -> &[u8] {
        // SAFETY: the bytes are mapped while `arena` lives, start out zeroed, and belong to no
        // other page.
        unsafe { self.part(offset, len).as_ref() }
    }

    /// Borrows `len` bytes at `offset` mutably, without borrowing the rest of the page.
    #[inline(always)]
    pub fn bytes_mut(&mut self, offset: usize, len: usize) -> &mut [u8] {
        // SAFETY: the bytes are mapped while `arena` lives, start out zeroed, and belong to no
        // other page. `&mut self` excludes other borrows.
        unsafe { self.part(offset, len).as_mut() }
    }

    /// Returns a pointer to a range of the page's bytes, which can be used without borrowing the
    /// page.
    pub fn span(&self, range: Range<usize>) -> PageRange {
        PageRange {
            bytes: self.part(range.start, range.len()),
            _arena: Arc::clone(&self.arena),
        }
    }

    /// Makes the page resident. Its contents are lost.
    pub fn fault_in(&mut self) {
        for byte in self.iter_mut().step_by(PageSizes::of_system().page_bytes) {
            *byte = 0;
        }
        std::hint::black_box(self);
    }

    /// Gives the memory behind the page back to the system. Its contents are lost.
    pub fn release(&mut self) {
        let start = self.start.as_ptr().cast();
        // If only half of a huge page is released, the kernel keeps the whole huge page until
        // memory runs short. `MADV_COLD` makes the kernel split the huge page first, so that the
        // released half is free at once.
        //
        // SAFETY: the range is ours, and this advice changes no contents.
        unsafe { libc::madvise(start, self.len, libc::MADV_COLD) };
        // `MADV_DONTNEED` fails on memory that `-k` has locked. Such memory needs
        // `MADV_DONTNEED_LOCKED`, which exists since Linux 5.18.
        for advice in [libc::MADV_DONTNEED, libc::MADV_DONTNEED_LOCKED] {
            // SAFETY: `&mut self` proves that nothing borrows these bytes, and they stay mapped.
            if unsafe { libc::madvise(start, self.len, advice) } == 0 {
                return;
            }
        }
    }
}

/// A pointer to some bytes of a page, which stay mapped for as long as this value exists. It does
/// not borrow the page, so its user must make sure that nobody else uses those bytes.
pub struct PageRange {
    bytes: NonNull<[u8]>,
    _arena: PageReference,
}

// SAFETY: a `PageRange` only hands out a pointer, and never accesses the memory.
unsafe impl Send for PageRange {}
// SAFETY: a shared `PageRange`, too, only hands out a pointer.
unsafe impl Sync for PageRange {}

impl PageRange {
    /// Returns the address and length of the bytes.
    pub fn pointer(&self) -> NonNull<[u8]> {
        self.bytes
    }
}

impl Deref for Page {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are mapped while `arena` lives, start out zeroed, and belong to no
        // other page.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl DerefMut for Page {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: the bytes are mapped while `arena` lives, start out zeroed, and belong to no
        // other page. `&mut self` excludes other borrows.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}
