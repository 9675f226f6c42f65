//! Loads from arena memory that another thread may be writing.
//!
//! In Rust such a load would be a data race, and the compiler could assume that it never happens.
//! These are assembly: to the compiler each is an instruction with side effects that yields some
//! number, and to the processor it is an ordinary load of mapped memory.

#![allow(unsafe_code)]

use std::marker::PhantomData;

use crate::store::arena::{Arena, GUARD_BYTES, prefetch, prefetch_for_write};

/// Whether this architecture has the loads. Elsewhere they are plain ones, for use under the lock.
pub const LOCK_FREE: bool = cfg!(any(target_arch = "x86_64", target_arch = "aarch64"));

/// Short copies go in steps of this size, and may read and write that far beyond their end.
const STEP_BYTES: usize = 32;
/// The C library copies anything longer faster, with the widest registers that the processor has.
const MAX_SHORT_COPY_BYTES: usize = 256;

// Every access is at a 16-bit offset and of a 16-bit length.
const _: () = assert!(2 * u16::MAX as usize + STEP_BYTES <= GUARD_BYTES);

/// A place in the arena whose bytes may change at any time, and may mean anything.
///
/// It starts within the arena, and no access reaches further than the guard behind that. So no
/// offset or length, however it came about, leads outside the mapping.
#[derive(Clone, Copy)]
pub struct Racy<'a> {
    start: *const u8,
    arena: PhantomData<&'a Arena>,
}

impl<'a> Racy<'a> {
    #[inline(always)]
    pub fn new(arena: &'a Arena, offset: usize) -> Self {
        Self {
            start: arena.address(offset),
            arena: PhantomData,
        }
    }

    #[inline(always)]
    fn address(self, at: u16) -> *const u8 {
        self.start.wrapping_add(at.into())
    }

    #[inline(always)]
    pub fn prefetch(self, at: u16) {
        prefetch(self.address(at));
    }

    #[inline(always)]
    pub fn prefetch_for_write(self, at: u16) {
        prefetch_for_write(self.address(at));
    }

    #[inline(always)]
    pub fn u32(self, at: u16) -> u32 {
        // SAFETY: within the guard, as the type says.
        unsafe { machine::load_u32(self.address(at)) }
    }

    /// The eight bytes at `AT`.
    #[inline(always)]
    pub fn word<const AT: u16>(self) -> [u8; 8] {
        // SAFETY: as above.
        unsafe { machine::load_u64::<AT>(self.start) }.to_ne_bytes()
    }

    #[inline(always)]
    pub fn sixteen(self, at: u16) -> [u8; 16] {
        // SAFETY: as above.
        unsafe { machine::load_16(self.address(at)) }
    }

    /// Whether the bytes from `at` on are `key`, of which no more than 255 bytes are compared.
    #[inline(always)]
    pub fn holds(self, at: u8, key: &[u8]) -> bool {
        let (at, len) = (u16::from(at), u16::from(key.len() as u8));
        // Each case compares the start and the end, which may overlap.
        if let Some(last) = key.last_chunk() {
            let same = |offset: u16, piece: &[u8; 16]| {
                wide::u8x16::from(self.sixteen(at + offset)) == wide::u8x16::from(*piece)
            };
            let mut offset = 0;
            while let Some(piece) = key[usize::from(offset)..].first_chunk()
                && offset + 16 < len
            {
                if !same(offset, piece) {
                    return false;
                }
                offset += 16;
            }
            same(len.saturating_sub(16), last)
        } else if let Some((first, last)) = key.first_chunk().zip(key.last_chunk()) {
            // SAFETY: as above.
            let word = |at| unsafe { machine::load_u64::<0>(self.address(at)) }.to_ne_bytes();
            word(at) == *first && word(at + len - 8) == *last
        } else if let Some((first, last)) = key.first_chunk().zip(key.last_chunk()) {
            let word = |at| self.u32(at).to_ne_bytes();
            word(at) == *first && word(at + len - 4) == *last
        } else {
            self.u32(at)
                .to_ne_bytes()
                .iter()
                .zip(key)
                .all(|(a, b)| a == b)
        }
    }

    /// Appends the `len` bytes from `at` on to `out`.
    #[inline(always)]
    pub fn append_to(self, out: &mut Vec<u8>, at: u16, len: u16) {
        let (from, len) = (self.address(at), usize::from(len));
        out.reserve(len + STEP_BYTES);
        let end = out.len() + len;
        let to = out.spare_capacity_mut().as_mut_ptr().cast::<u8>();
        // SAFETY: the source is within the guard, and the target has room for a step beyond `len`.
        // Both copies write at least `len` bytes.
        unsafe {
            machine::copy_32(from, to);
            if len > MAX_SHORT_COPY_BYTES {
                machine::copy(from, to, len);
            } else {
                let mut done = STEP_BYTES;
                while done < len {
                    machine::copy_32(from.add(done), to.add(done));
                    done += STEP_BYTES;
                }
            }
            out.set_len(end);
        }
    }
}

/// The instructions. The memory that each function is given must be mapped.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod machine {
    #[cfg(target_arch = "aarch64")]
    use std::arch::aarch64::uint8x16_t as Vector;
    use std::arch::asm;
    #[cfg(target_arch = "x86_64")]
    use std::arch::x86_64::__m128i as Vector;

    #[inline(always)]
    pub unsafe fn load_u32(from: *const u8) -> u32 {
        let word;
        // SAFETY: it only reads, where the caller allows.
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

    #[inline(always)]
    pub unsafe fn load_u64<const AT: u16>(from: *const u8) -> u64 {
        let word;
        // SAFETY: as above.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            asm!("mov {}, [{} + {}]", lateout(reg) word, in(reg) from, const AT,
                options(nostack, readonly, preserves_flags));
            #[cfg(target_arch = "aarch64")]
            asm!("ldr {}, [{}, #{}]", lateout(reg) word, in(reg) from, const AT,
                options(nostack, readonly, preserves_flags));
        }
        word
    }

    #[inline(always)]
    unsafe fn load_vector<const AT: u16>(from: *const u8) -> Vector {
        let vector;
        // SAFETY: as above.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            asm!("movups {}, [{} + {}]", lateout(xmm_reg) vector, in(reg) from, const AT,
                options(nostack, readonly, preserves_flags));
            #[cfg(target_arch = "aarch64")]
            asm!("ldr {:q}, [{}, #{}]", lateout(vreg) vector, in(reg) from, const AT,
                options(nostack, readonly, preserves_flags));
        }
        vector
    }

    #[inline(always)]
    pub unsafe fn load_16(from: *const u8) -> [u8; 16] {
        // SAFETY: as above, and any 16 bytes are an array.
        unsafe { std::mem::transmute(load_vector::<0>(from)) }
    }

    #[inline(always)]
    pub unsafe fn copy_32(from: *const u8, to: *mut u8) {
        // SAFETY: it reads and writes where the caller allows.
        unsafe {
            let to = to.cast::<Vector>();
            to.write_unaligned(load_vector::<0>(from));
            to.add(1).write_unaligned(load_vector::<16>(from));
        }
    }

    /// Calls `memcpy` through a pointer that has passed through assembly, so that to the compiler
    /// it is some unknown foreign function.
    #[inline(always)]
    pub unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
        let mut memcpy: unsafe extern "C" fn(_, _, _) -> _ = libc::memcpy;
        // SAFETY: the assembly is empty, and the copy is one that the caller allows.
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

    pub unsafe fn load_u64<const AT: u16>(from: *const u8) -> u64 {
        // SAFETY: as above.
        unsafe { from.add(AT.into()).cast::<u64>().read_unaligned() }
    }

    pub unsafe fn load_16(from: *const u8) -> [u8; 16] {
        // SAFETY: as above.
        unsafe { from.cast::<[u8; 16]>().read() }
    }

    pub unsafe fn copy_32(from: *const u8, to: *mut u8) {
        // SAFETY: as above.
        unsafe { copy(from, to, 32) }
    }

    pub unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
        // SAFETY: as above.
        unsafe { from.copy_to_nonoverlapping(to, len) }
    }
}
