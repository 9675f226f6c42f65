//! A sequence lock for each tag of a shard. A version is odd while a writer is at work.
//!
//! ```text
//! writer                             reader
//! W1  version = odd                  R1  read the version (acquire)
//!     release fence                  R2  read the data
//! W2  write the data                     acquire fence
//! W3  version = next even (release)  R3  read the version again
//! ```
//!
//! If R1 reads W3, then R2 reads all of W2. If R2 reads any of W2, then R3 reads W1 or something
//! later, and the reader throws its copy away.
//!
//! - **x86-64** keeps stores in order with stores and loads with loads, so the fences only restrain
//!   the compiler. A string copy may reorder its own accesses, but not with those around it.
//! - **aarch64** has `dmb ish` between W1 and W2, `stlr` at W3, `ldar` at R1 and `dmb ishld`
//!   between R2 and R3. Barriers order plain accesses as they do atomic ones.
//! - Both show a store to all other cores at once. So it also holds when W2 comes from a third
//!   thread, which has been handed the page through a lock after W1.
//! - **The compiler** keeps W2 before W3, as a release requires. It keeps W2 after W1 because LLVM
//!   moves no access to shared memory across a fence, which the language promises only for atomics.
//!   It cannot move R2, which is assembly with side effects.
//!
//! A reader works out the address of its bucket well before R1, so that it can prefetch both the bucket
//! and the version. A [`Generation`] covers that earlier look at the table. A writer advances the generation
//! between W2 and W3 whenever it has changed the table. If R1 reads W3, the reader then sees the new
//! generation. So either it saw that generation before, and with it the new table, or it gives up.
//!
//! A version has 32 bits. To be deceived, a reader would have to sleep through an exact multiple of
//! 2^31 changes to one tag of one shard.
//!
//! `tests/model_check.rs` compiles this file against loom's atomics.

use arrayvec::ArrayVec;

use super::atomic::Ordering::{Acquire, Relaxed, Release};
use super::atomic::{AtomicU32, fence};

const TAGS: usize = 1 << u8::BITS;

/// The versions of one shard.
#[repr(align(128))]
pub struct Versions([AtomicU32; TAGS]);

/// What a reader saw before it began.
#[derive(Clone, Copy)]
pub struct Version(u32);

/// Counts the changes to the shape of a shard's index. They are rare, so every core keeps this in its cache.
#[derive(Default)]
pub struct Generation(AtomicU32);

impl Generation {
    /// To be called before a look at the table.
    #[inline(always)]
    pub fn read(&self) -> Version {
        Version(self.0.load(Acquire))
    }

    /// For a writer that has changed the table, and has yet to end its change of every version.
    pub fn advance(&self) {
        self.0.store(self.0.load(Relaxed).wrapping_add(1), Release);
    }
}

impl Versions {
    /// All even, so that no change is under way.
    pub fn new() -> Self {
        Self(std::array::from_fn(|_| AtomicU32::new(0)))
    }

    /// The version of a tag.
    #[inline(always)]
    pub fn of(&self, tag: u8) -> &AtomicU32 {
        &self.0[usize::from(tag)]
    }

    /// Begins a read, whose look at the table came after `generation` had the value `seen`. If a writer is
    /// at work or the table has changed, the result is a version that is past and can never be validated.
    #[inline(always)]
    pub fn read(&self, tag: u8, generation: &Generation, seen: Version) -> Version {
        let version = self.of(tag).load(Acquire) & !1;
        match generation.0.load(Relaxed) == seen.0 {
            true => Version(version),
            false => Version(version.wrapping_sub(2)),
        }
    }

    /// Whether everything read since `seen` is as the last writer left it, and still holds.
    #[inline(always)]
    pub fn validate(&self, tag: u8, seen: Version) -> bool {
        fence(Acquire);
        self.of(tag).load(Relaxed) == seen.0
    }
}

/// The tags that the holder of a shard's lock is changing. Only it writes that shard's versions.
#[derive(Default)]
pub struct Changes(ArrayVec<u8, TAGS>);

impl Changes {
    /// To be called before the first write that a reader of the tag could see.
    #[inline(always)]
    pub fn begin(&mut self, versions: &Versions, tag: u8) {
        self.make_odd(versions, tag);
        fence(Release);
    }

    /// The same for every tag.
    pub fn begin_all(&mut self, versions: &Versions) {
        if !self.0.is_full() {
            (0..=u8::MAX).for_each(|tag| self.make_odd(versions, tag));
            fence(Release);
        }
    }

    #[inline(always)]
    fn make_odd(&mut self, versions: &Versions, tag: u8) {
        let version = versions.of(tag).load(Relaxed);
        if version.is_multiple_of(2) {
            versions.of(tag).store(version + 1, Relaxed);
            self.0.push(tag);
        }
    }

    /// Ends every change.
    #[inline(always)]
    pub fn end(&mut self, versions: &Versions) {
        while let Some(tag) = self.0.pop() {
            let version = versions.of(tag);
            version.store(version.load(Relaxed).wrapping_add(1), Release);
        }
    }
}
