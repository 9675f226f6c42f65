//! The one mapping that holds every item and the index.
//!
//! The arena hands out each of its bytes at most once, as a [`Page`]. A page is an owned byte slice,
//! so the borrow checker and bounds checks guard every write, and every read under a lock. The reads
//! that take no lock are in `racy`, and the values that are lent to connections in `slabs/pins`.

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
/// Mapped bytes behind the arena that belong to no page. A reader that has been misled ends there.
pub const GUARD_BYTES: usize = 256 << 10;

/// A mapping that is handed out from its start, and never taken back.
pub struct Arena {
    mapping: NonNull<u8>,
    /// The first huge-page boundary in `mapping`, if a huge page fits. The arena's `len` bytes start here.
    base: NonNull<u8>,
    len: usize,
    carved: AtomicUsize,
}

// SAFETY: the arena itself only hands out disjoint pages.
unsafe impl Send for Arena {}
// SAFETY: as for `Send`.
unsafe impl Sync for Arena {}

impl Arena {
    /// Reserves `len` bytes of address space, without huge pages. Nothing is resident until it is touched.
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
        // SAFETY: the padding is less than the alignment, by which the mapping exceeds `len`.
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

    /// The address space that an arena of `len` bytes takes.
    pub fn mapped_bytes(len: usize) -> usize {
        len + Self::alignment_bytes(len) + GUARD_BYTES
    }

    fn alignment_bytes(len: usize) -> usize {
        match PageSizes::of_system() {
            sizes if len >= sizes.huge_page_bytes => sizes.huge_page_bytes,
            sizes => sizes.page_bytes,
        }
    }

    /// Lets the kernel form huge pages that lie wholly within the first `bytes`, and no others. The
    /// first touch makes a whole huge page resident, and that is 512 MB on some systems, so the bound is
    /// what keeps the process within its limit. Huge pages that exist stay either way.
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

    /// Has the memory that is touched from now on come from these NUMA nodes in turn.
    pub fn interleave(&self, nodes: &[usize]) -> io::Result<()> {
        host::interleave(self.base.as_ptr(), self.len, nodes)
    }

    /// What backs the first `bytes`, at every `stride_bytes`. `None` where the kernel will not say.
    pub fn sample(
        &self,
        bytes: usize,
        stride_bytes: usize,
    ) -> impl Iterator<Item = Option<Backing>> {
        let offsets = (0..bytes.min(self.len)).step_by(stride_bytes);
        offsets.map(|offset| host::backing_of(self.base.as_ptr().wrapping_add(offset)))
    }

    /// The bytes that have been handed out.
    pub fn carved_bytes(&self) -> usize {
        self.carved.load(Relaxed)
    }

    /// The next `len` bytes that have never been handed out.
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

    /// For readers that take no lock.
    pub fn bounds(self: &Arc<Self>) -> ArenaBounds {
        ArenaBounds {
            base: self.base,
            len: self.len,
            _arena: Arc::clone(self),
        }
    }
}

/// Where the arena is. It stays mapped for as long as this exists.
pub struct ArenaBounds {
    base: NonNull<u8>,
    len: usize,
    _arena: Arc<Arena>,
}

// SAFETY: it only hands out addresses.
unsafe impl Send for ArenaBounds {}
// SAFETY: as for `Send`.
unsafe impl Sync for ArenaBounds {}

impl ArenaBounds {
    /// The length of the arena in bytes.
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The address at `offset`, or at the arena's end. [`GUARD_BYTES`] from there are mapped.
    #[inline(always)]
    pub fn address(&self, offset: usize) -> *const u8 {
        self.base.as_ptr().wrapping_add(offset.min(self.len))
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        let mapped = Self::mapped_bytes(self.len);
        // SAFETY: every page holds a reference to the arena, so none is left.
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
    // SAFETY: as above.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address,
            options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// Like [`prefetch`], and takes the line away from other cores, as a write would.
#[inline]
pub fn prefetch_for_write<T>(address: *const T) {
    // SAFETY: as for `prefetch`. The few x86-64 processors without this instruction ignore it.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address,
            options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    prefetch(address);
}

/// Sole ownership of a stretch of the arena.
pub struct Page {
    start: NonNull<u8>,
    len: usize,
    offset: usize,
    arena: PageReference,
}

/// Keeps the arena mapped. Each page has a count of its own for its spans, since every core would
/// otherwise write the arena's one count for each large value.
#[allow(clippy::redundant_allocation, reason = "the second count is the point")]
type PageReference = Arc<Arc<Arena>>;

// SAFETY: a page owns its bytes as a `Box<[u8]>` does.
unsafe impl Send for Page {}

impl Page {
    /// Where in the arena the page starts.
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

    /// Borrows these bytes and no others, which a [`PageRange`] may be using.
    #[inline(always)]
    pub fn bytes(&self, offset: usize, len: usize) -> &[u8] {
        // SAFETY: as for `deref`.
        unsafe { self.part(offset, len).as_ref() }
    }

    /// The same, for writing.
    #[inline(always)]
    pub fn bytes_mut(&mut self, offset: usize, len: usize) -> &mut [u8] {
        // SAFETY: as for `deref_mut`.
        unsafe { self.part(offset, len).as_mut() }
    }

    /// These bytes, for use without a borrow of the page.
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
        // The kernel keeps a huge page of which only a half is unmapped, until memory runs short. This
        // advice has it split the huge page first, so that the half is free at once.
        // SAFETY: the range is ours, and this advice changes no contents.
        unsafe { libc::madvise(start, self.len, libc::MADV_COLD) };
        // Memory locked by `-k` takes only the second advice, which needs Linux 5.18.
        for advice in [libc::MADV_DONTNEED, libc::MADV_DONTNEED_LOCKED] {
            // SAFETY: `&mut self` proves that nothing borrows these bytes, and they stay mapped.
            if unsafe { libc::madvise(start, self.len, advice) } == 0 {
                return;
            }
        }
    }
}

/// Some bytes of a page, which stay mapped for as long as this exists. It borrows nothing, so whoever
/// uses them must know that nobody else does.
pub struct PageRange {
    bytes: NonNull<[u8]>,
    _arena: PageReference,
}

// SAFETY: it only hands out a pointer.
unsafe impl Send for PageRange {}
// SAFETY: as for `Send`.
unsafe impl Sync for PageRange {}

impl PageRange {
    /// Where the bytes are.
    pub fn pointer(&self) -> NonNull<[u8]> {
        self.bytes
    }
}

impl Deref for Page {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are mapped while `arena` lives, start out zeroed, and belong to no other page.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl DerefMut for Page {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`, and `&mut self` excludes other borrows.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}
