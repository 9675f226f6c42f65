//! One chunk of a small class, with everything that a write needs of its page.
//!
//! Finding a chunk's page takes about twenty instructions, and the compiler must repeat them after
//! every store to memory. So a set or an eviction finds the page once, and keeps it in a
//! [`SmallChunk`].

use super::Slabs;
use super::chunks::Chunks;
use super::pages::SlabPage;
use crate::clock::Expiry;
use crate::store::classes::{ClassId, Classes, PerClass};
use crate::store::handle::Handle;
use crate::store::item::{Chunk, NewItem};
use crate::store::racy::MarkCell;
use crate::store::rank::Mark;

/// A chunk that is in use.
pub struct SmallChunk<'a> {
    handle: Handle,
    page: &'a mut SlabPage,
    mark: &'a MarkCell,
    free_lists: &'a mut PerClass<Chunks>,
    /// The earliest expiry of the whole shard.
    earliest_expiry: &'a mut Expiry,
    classes: &'a Classes,
}

impl Slabs {
    /// Returns the item's chunk, or `None` if the item is in the large class.
    #[inline(always)]
    pub fn small(&mut self, handle: Handle) -> Option<SmallChunk<'_>> {
        let (page, marks) = self.pages.with_marks(handle.slot());
        let mark = page.marks.start + handle.chunk();
        if mark >= page.marks.end {
            return None;
        }
        Some(SmallChunk {
            handle,
            page,
            mark: &marks[mark],
            free_lists: &mut self.chunks,
            earliest_expiry: &mut self.earliest_expiry,
            classes: &self.classes,
        })
    }

    /// Takes a free chunk of a small class. The caller must have made room.
    #[inline(always)]
    pub fn allocate(&mut self, class: ClassId) -> SmallChunk<'_> {
        let slot = self.chunks[class].next_slot();
        let (page, marks) = self.pages.with_marks(slot);
        let handle = self.chunks[class].allocate(slot, page);
        SmallChunk {
            handle,
            mark: &marks[page.marks.start + handle.chunk()],
            page,
            free_lists: &mut self.chunks,
            earliest_expiry: &mut self.earliest_expiry,
            classes: &self.classes,
        }
    }
}

impl<'a> SmallChunk<'a> {
    /// Returns the chunk's handle.
    #[inline(always)]
    pub fn handle(&self) -> Handle {
        self.handle
    }

    /// Returns the class of the chunk's page.
    #[inline(always)]
    pub fn class(&self) -> ClassId {
        self.page.class
    }

    /// Returns the store's table of chunk sizes.
    #[inline(always)]
    pub fn classes(&self) -> &'a Classes {
        self.classes
    }

    /// Returns the item in the chunk.
    #[inline(always)]
    pub fn item(&self) -> Chunk<&[u8]> {
        self.page.small_chunk(self.handle)
    }

    /// Returns the item's mark.
    #[inline(always)]
    pub fn mark(&self) -> Mark {
        self.mark.get()
    }

    /// Puts an item in the chunk.
    #[inline(always)]
    pub fn write(&mut self, new: &NewItem, mark: Mark) {
        self.page.small_chunk_mut(self.handle).write_small(new);
        self.note(new.attributes.expiry, mark);
    }

    /// Writes `new` over the chunk's item, which must have the same key. If the two items differ in
    /// size, this does nothing and returns `None`. Otherwise it calls `begin_change` before it
    /// writes.
    #[inline(always)]
    pub fn rewrite(
        &mut self,
        new: &NewItem,
        mark: Mark,
        begin_change: impl FnOnce(),
    ) -> Option<()> {
        let mut chunk =
            Some(self.page.small_chunk_mut(self.handle)).filter(|it| it.has_size_of(new))?;
        begin_change();
        chunk.rewrite_small(new);
        self.note(new.attributes.expiry, mark);
        Some(())
    }

    #[inline(always)]
    fn note(&mut self, expiry: Expiry, mark: Mark) {
        self.mark.set(mark);
        if expiry != Expiry::NEVER {
            self.page.earliest_expiry = expiry.min(self.page.earliest_expiry);
            *self.earliest_expiry = expiry.min(*self.earliest_expiry);
        }
    }

    /// Gives the chunk back to its class.
    #[inline(always)]
    pub fn free(self) {
        self.mark.set(Mark::FREE);
        self.free_lists[self.page.class].release(self.page, self.handle);
    }
}
