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
//! If R1 sees the version that W3 wrote, then R2 sees everything that W2 wrote. If R2 sees anything
//! that W2 wrote, then R3 sees the version of W1 or a later version, and the reader throws its copy
//! away.
//!
//! - **x86-64** keeps stores in order with stores and loads with loads, so the fences only restrain
//!   the compiler. A string copy may reorder its own accesses, but not with the accesses around it.
//! - **aarch64** has `dmb ish` between W1 and W2, `stlr` at W3, `ldar` at R1 and `dmb ishld`
//!   between R2 and R3. Barriers order plain accesses just as they order atomic accesses.
//! - Both architectures show a store to all other cores at once. So the argument also holds when W2
//!   comes from a third thread, which has been handed the page through a lock after W1.
//! - **The compiler** keeps W2 before W3, as a release requires. It keeps W2 after W1 because LLVM
//!   moves no access to shared memory across a fence, although the language promises that only for
//!   atomics. It cannot move R2, which is assembly with side effects.
//!
//! A reader works out the address of its bucket well before R1, so that it can prefetch both the
//! bucket and the version. The version cannot protect that early look at the table, so a
//! [`Generation`] does. The reader notes the generation before the look, and compares it just after
//! R1. A writer that has changed the table advances the generation between W2 and W3. If R1 sees
//! W3, the comparison therefore sees the new generation. Either the reader had noted that same
//! generation, and so looked at the new table, or the reader gives up.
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

/// The value of a version, or of a generation, that a reader saw before it began.
#[derive(Clone, Copy)]
pub struct Version(u32);

/// Counts the changes to the layout of a shard's index. Such changes are rare, so every core keeps
/// this counter in its cache.
#[derive(Default)]
pub struct Generation(AtomicU32);

impl Generation {
    /// Returns the current generation. A reader must call this before it looks at the table.
    #[inline(always)]
    pub fn read(&self) -> Version {
        Version(self.0.load(Acquire))
    }

    /// Advances the generation. A writer calls this after it has changed the table, and before it
    /// ends its change of every version.
    pub fn advance(&self) {
        self.0.store(self.0.load(Relaxed).wrapping_add(1), Release);
    }
}

impl Versions {
    /// Creates versions that are all even, which means that no change is under way.
    pub fn new() -> Self {
        Self(std::array::from_fn(|_| AtomicU32::new(0)))
    }

    /// Returns the version of a tag.
    #[inline(always)]
    pub fn of(&self, tag: u8) -> &AtomicU32 {
        &self.0[usize::from(tag)]
    }

    /// Begins a read, and returns the version to validate afterwards. `seen` is the value that
    /// `generation` had before the reader looked at the table.
    ///
    /// If a writer is at work or the table has changed, the result is an earlier version, so that
    /// the validation fails.
    #[inline(always)]
    pub fn read(&self, tag: u8, generation: &Generation, seen: Version) -> Version {
        let version = self.of(tag).load(Acquire) & !1;
        match generation.0.load(Relaxed) == seen.0 {
            true => Version(version),
            false => Version(version.wrapping_sub(2)),
        }
    }

    /// Returns whether the tag's version is still `seen`. If so, everything that has been read
    /// since is as the last writer left it, and is still current.
    #[inline(always)]
    pub fn validate(&self, tag: u8, seen: Version) -> bool {
        fence(Acquire);
        self.of(tag).load(Relaxed) == seen.0
    }
}

/// The tags whose versions the holder of a shard's lock has made odd. Only the holder of the lock
/// writes that shard's versions.
#[derive(Default)]
pub struct Changes(ArrayVec<u8, TAGS>);

impl Changes {
    /// Begins a change of the tag's version. A writer must call this before its first write that a
    /// reader of the tag could see.
    #[inline(always)]
    pub fn begin(&mut self, versions: &Versions, tag: u8) {
        self.make_odd(versions, tag);
        fence(Release);
    }

    /// Like [`Self::begin`], for every tag.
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
