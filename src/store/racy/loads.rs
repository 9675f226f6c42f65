//! Loads from arena memory that another thread may be writing.
//!
//! In Rust such a load would be a data race, and the compiler could assume that it never happens.
//! So these loads are written in assembly. To the compiler, each is an instruction with side
//! effects that yields some number. To the processor, each is an ordinary load of mapped memory.

#![allow(unsafe_code)]

use std::marker::PhantomData;

use wide::u8x16;

use crate::append::Appender;
use crate::store::arena::{Arena, ArenaBounds, GUARD_BYTES, prefetch, prefetch_for_write};

/// Whether the assembly loads exist for this architecture. On any other architecture the loads are
/// plain Rust, and every read takes the lock.
pub const LOCK_FREE: bool = cfg!(any(target_arch = "x86_64", target_arch = "aarch64"));

/// The number of bytes that a copy may read and write beyond its end, because a short copy always
/// moves a fixed length.
pub const COPY_SLACK_BYTES: usize = 32;

// Every access has a 16-bit offset and a 16-bit length, so the guard covers the furthest access.
const _: () = assert!(2 * u16::MAX as usize + COPY_SLACK_BYTES <= GUARD_BYTES);

/// A place in the arena whose bytes may change at any time, and may mean anything.
///
/// The place starts within the arena or at its end. The arena is followed by `GUARD_BYTES` of
/// mapped memory, the *guard*, and no access reaches further than that. So no offset or length,
/// however it came about, leads outside the mapping.
#[derive(Clone, Copy)]
pub struct Racy<'a> {
    start: *const u8,
    arena: PhantomData<&'a Arena>,
}

impl<'a> Racy<'a> {
    /// Returns the place at `offset` in the arena, or the arena's end if `offset` lies beyond that.
    #[inline(always)]
    pub fn new(bounds: &'a ArenaBounds, offset: usize) -> Self {
        Self {
            start: bounds.address(offset),
            arena: PhantomData,
        }
    }

    #[inline(always)]
    fn address(self, at: u16) -> *const u8 {
        self.start.wrapping_add(at.into())
    }

    /// Starts loading the cache line at `at`.
    #[inline(always)]
    pub fn prefetch(self, at: u16) {
        prefetch(self.address(at));
    }

    /// Starts loading the cache line at `at`, for a write.
    #[inline(always)]
    pub fn prefetch_for_write(self, at: u16) {
        prefetch_for_write(self.address(at));
    }

    /// Loads four bytes as a little-endian number, which is how the arena stores all numbers.
    #[inline(always)]
    pub fn u32(self, at: u16) -> u32 {
        // SAFETY: a 16-bit offset from a `Racy` stays within the arena or its guard.
        u32::from_le(unsafe { machine::load_u32(self.address(at)) })
    }

    /// Loads eight bytes as a little-endian number.
    #[inline(always)]
    pub fn u64(self, at: u16) -> u64 {
        // SAFETY: a 16-bit offset from a `Racy` stays within the arena or its guard.
        u64::from_le(unsafe { machine::load_u64(self.address(at)) })
    }

    /// Loads sixteen bytes.
    #[inline(always)]
    pub fn sixteen(self, at: u16) -> [u8; 16] {
        // SAFETY: a 16-bit offset from a `Racy` stays within the arena or its guard.
        unsafe { machine::load_16(self.address(at)) }
    }

    /// Returns whether the bytes from `at` on equal `key`. A key of more than 255 bytes never
    /// matches.
    #[inline(always)]
    pub fn holds(self, at: u8, key: &[u8]) -> bool {
        let Ok(len) = u8::try_from(key.len()) else {
            return false;
        };
        let (start, end) = (u16::from(at), u16::from(at) + u16::from(len));
        // The first three cases compare a piece at the key's start and a piece at its end. The two
        // pieces may overlap.
        if len >= 16 {
            let (first, last) = ends_of(key);
            let same = |skipped: usize, piece: &[u8; 16]| {
                // SAFETY: the key has at most 255 bytes, so the load stays within the arena or its
                // guard.
                let stored = unsafe { machine::load_16(self.address(start).wrapping_add(skipped)) };
                u8x16::from(stored)
                    .simd_eq(u8x16::from(*piece))
                    .to_bitmask()
            };
            let mut all_same = same(0, first) & same(key.len() - 16, last);
            if len > 32 {
                for (number, piece) in key.as_chunks().0.iter().enumerate().skip(1) {
                    all_same &= same(16 * number, piece);
                }
            }
            all_same == u16::MAX.into()
        } else if len >= 8 {
            let (first, last) = ends_of(key);
            self.u64(start).to_le_bytes() == *first && self.u64(end - 8).to_le_bytes() == *last
        } else if len >= 4 {
            let (first, last) = ends_of(key);
            self.u32(start).to_le_bytes() == *first && self.u32(end - 4).to_le_bytes() == *last
        } else {
            (self.u32(start).to_le_bytes().iter().zip(key)).all(|(a, b)| a == b)
        }
    }

    /// Appends the `len` bytes from `at` on to `out`, which must have room for [`COPY_SLACK_BYTES`]
    /// more than that.
    #[inline(always)]
    pub fn push_key_to(self, out: &mut Appender, at: u8, len: u8) {
        let (from, len) = (self.address(at.into()), usize::from(len));
        let to = out.room(len + COPY_SLACK_BYTES).as_mut_ptr().cast::<u8>();
        // SAFETY: the source lies within the arena or its guard, and the room in `out` includes the
        // slack.
        unsafe {
            copy(from, to, len);
            out.advance(len);
        }
    }

    /// Like [`Self::push_key_to`] for a value, and then appends the first `kept` bytes of
    /// `trailer`. The trailer is written into the slack, and so needs no further room.
    #[inline(always)]
    pub fn push_value_to<const N: usize>(
        self,
        out: &mut Appender,
        (at, len): (u16, u16),
        trailer: &[u8; N],
        kept: usize,
    ) {
        const { assert!(N <= COPY_SLACK_BYTES) };
        let (from, len) = (self.address(at), usize::from(len));
        let to = out.room(len + COPY_SLACK_BYTES).as_mut_ptr().cast::<u8>();
        // SAFETY: the source lies within the arena or its guard, and the room in `out` includes the
        // slack, which holds the trailer. No more of the trailer is kept than is written.
        unsafe {
            copy(from, to, len);
            to.add(len).cast::<[u8; N]>().write(*trailer);
            out.advance(len + kept.min(N));
        }
    }
}

/// Copies `len` bytes. Up to 128 bytes are copied without a call to `memcpy`.
///
/// # Safety
///
/// `len` bytes and [`COPY_SLACK_BYTES`] more must be mapped at `from`, and writable at `to`.
#[inline(always)]
unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    // A copy of more than 32 bytes reads nothing beyond its end, because the cache line there may
    // not have been prefetched.
    //
    // SAFETY: no step ends beyond the slack, and the steps that are taken cover `len` bytes.
    unsafe {
        if !LOCK_FREE {
            // Plain loads must not stray into bytes that another thread may be writing.
            return machine::copy(from, to, len);
        }
        machine::copy_32::<0>(from, to);
        if len <= 32 {
            return;
        }
        machine::copy_32::<-32>(from.add(len), to.add(len));
        if len > 128 {
            machine::copy(from, to, len);
        } else if len > 64 {
            machine::copy_32::<32>(from, to);
            machine::copy_32::<-64>(from.add(len), to.add(len));
        }
    }
}

#[inline(always)]
fn ends_of<const N: usize>(key: &[u8]) -> (&[u8; N], &[u8; N]) {
    let end = |at: usize| key[at..at + N].try_into().expect("N bytes");
    (end(0), end(key.len() - N))
}

/// The loads in assembly. The memory that each function is given must be mapped.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod machine {
    #[cfg(target_arch = "aarch64")]
    use std::arch::aarch64::uint8x16_t as Vector;
    use std::arch::asm;
    #[cfg(target_arch = "x86_64")]
    use std::arch::x86_64::__m128i as Vector;

    /// Reads four bytes in one load.
    #[inline(always)]
    pub unsafe fn load_u32(from: *const u8) -> u32 {
        let word;
        // SAFETY: the instruction only reads, from memory that the caller says is mapped.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            asm!("mov {:e}, [{}]", lateout(reg) word, in(reg) from,
                options(nostack, readonly, preserves_flags));
            #[cfg(target_arch = "aarch64")]
            asm!("ldr {:w}, [{}]", lateout(reg) word, in(reg) from,
                options(nostack, readonly, preserves_flags));
        }
        word
    }

    /// Reads eight bytes in one load.
    #[inline(always)]
    pub unsafe fn load_u64(from: *const u8) -> u64 {
        let word;
        // SAFETY: the instruction only reads, from memory that the caller says is mapped.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            asm!("mov {}, [{}]", lateout(reg) word, in(reg) from,
                options(nostack, readonly, preserves_flags));
            #[cfg(target_arch = "aarch64")]
            asm!("ldr {}, [{}]", lateout(reg) word, in(reg) from,
                options(nostack, readonly, preserves_flags));
        }
        word
    }

    #[inline(always)]
    unsafe fn load_vector<const AT: isize, const MORE: isize>(from: *const u8) -> Vector {
        let vector;
        // SAFETY: the instruction only reads, from memory that the caller says is mapped.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            asm!("movups {}, [{} + {}]", lateout(xmm_reg) vector, in(reg) from, const AT + MORE,
                options(nostack, readonly, preserves_flags));
            #[cfg(target_arch = "aarch64")]
            asm!("ldr {:q}, [{}, #{}]", lateout(vreg) vector, in(reg) from, const AT + MORE,
                options(nostack, readonly, preserves_flags));
        }
        vector
    }

    /// Reads sixteen bytes.
    #[inline(always)]
    pub unsafe fn load_16(from: *const u8) -> [u8; 16] {
        // SAFETY: the caller says that the memory is mapped, and any 16 bytes are a valid array.
        unsafe { std::mem::transmute(load_vector::<0, 0>(from)) }
    }

    /// Copies 32 bytes at the offset `AT`.
    #[inline(always)]
    pub unsafe fn copy_32<const AT: isize>(from: *const u8, to: *mut u8) {
        // SAFETY: the caller says that these 32 bytes are mapped at `from` and writable at `to`.
        unsafe {
            let to = to.offset(AT).cast::<Vector>();
            to.write_unaligned(load_vector::<AT, 0>(from));
            to.add(1).write_unaligned(load_vector::<AT, 16>(from));
        }
    }

    /// Calls `memcpy` through a pointer that has passed through assembly, so that the compiler sees
    /// only a call of an unknown foreign function.
    #[inline(always)]
    #[expect(clippy::pointers_in_nomem_asm_block, reason = "the block is empty")]
    pub unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
        let mut memcpy: unsafe extern "C" fn(_, _, _) -> _ = libc::memcpy;
        // SAFETY: the assembly is empty, and the caller says that `len` bytes are mapped at `from`
        // and writable at `to`.
        unsafe {
            asm!("/* {} */", inout(reg) memcpy, options(nomem, nostack, preserves_flags));
            memcpy(to.cast(), from.cast(), len);
        }
    }
}

/// Without [`LOCK_FREE`] only the holder of the lock reads an item, and plain loads will do.
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
mod machine {
    pub unsafe fn load_u32(from: *const u8) -> u32 {
        // SAFETY: the caller gives mapped memory.
        unsafe { from.cast::<u32>().read_unaligned() }
    }

    pub unsafe fn load_u64(from: *const u8) -> u64 {
        // SAFETY: the caller gives mapped memory.
        unsafe { from.cast::<u64>().read_unaligned() }
    }

    pub unsafe fn load_16(from: *const u8) -> [u8; 16] {
        // SAFETY: the caller gives mapped memory.
        unsafe { from.cast::<[u8; 16]>().read() }
    }

    pub unsafe fn copy_32<const AT: isize>(from: *const u8, to: *mut u8) {
        // SAFETY: the caller gives mapped memory.
        unsafe { copy(from.offset(AT), to.offset(AT), 32) }
    }

    pub unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
        // SAFETY: the caller gives mapped memory.
        unsafe { from.copy_to_nonoverlapping(to, len) }
    }
}
