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

    /// An odd version is rounded down to one that is past, so that it can never be validated.
    #[inline(always)]
    pub fn read(&self, tag: u8) -> Version {
        Version(self.of(tag).load(Acquire) & !1)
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
