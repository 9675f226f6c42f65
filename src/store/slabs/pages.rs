//! The table of a shard's item pages, which a [`Handle`] indexes.
//!
//! A page is never borrowed whole, only a chunk at a time. So a write cannot stray into the next
//! chunk, and other parts of the page can be lent to connections.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use slab::Slab;

use crate::clock::Expiry;
use crate::store::arena::Page;
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::item::{Chunk, HEADER_BYTES};
use crate::store::racy::{Directory, Racy};

/// A shard's pages, by slot.
pub struct Pages {
    slots: Slab<SlabPage>,
    directory: Arc<Directory>,
    next_serial: u64,
}

/// A page of one class, and the state of its chunks.
pub struct SlabPage {
    pub(super) memory: Page,
    pub(super) class: ClassId,
    serial: u64,
    /// How much of the page a handle shows: a chunk, or the head of a large item.
    pub(super) view_bytes: u16,
    pub(super) used_chunks: usize,
    /// Chunks are cut as they are first needed. Bytes from here on mean nothing.
    pub(super) cut_bytes: usize,
    pub(super) first_free: Option<Handle>,
    /// Extents that a connection is using. The page cannot leave while it has any.
    pub(super) pinned_extents: usize,
    /// It gives out no room.
    pub(super) draining: bool,
    pub(super) earliest_expiry: Expiry,
}

impl Pages {
    /// With no pages. It tells `directory` of each that it gets.
    pub fn new(directory: Arc<Directory>) -> Self {
        let slots = Slab::new();
        Self {
            slots,
            directory,
            next_serial: 0,
        }
    }

    /// A small item, or the head of a large one.
    #[inline(always)]
    pub fn chunk(&self, handle: Handle) -> Chunk<&[u8]> {
        let page = &self[handle.slot()];
        Chunk(page.memory.bytes(handle.offset(), page.view_bytes()))
    }

    /// The same, for writing.
    #[inline(always)]
    pub fn chunk_mut(&mut self, handle: Handle) -> Chunk<&mut [u8]> {
        let page = &mut self[handle.slot()];
        Chunk(page.memory.bytes_mut(handle.offset(), page.view_bytes()))
    }

    /// Only the part of the header that every item has, which takes fewer checks.
    #[inline(always)]
    pub fn header(&self, handle: Handle) -> Chunk<&[u8]> {
        Chunk((self[handle.slot()].memory).bytes(handle.offset(), HEADER_BYTES))
    }

    /// The same, for writing.
    #[inline(always)]
    pub fn header_mut(&mut self, handle: Handle) -> Chunk<&mut [u8]> {
        Chunk((self[handle.slot()].memory).bytes_mut(handle.offset(), HEADER_BYTES))
    }

    /// A chunk as a reader without the lock sees it.
    #[inline]
    pub fn racy(&self, handle: Handle) -> Racy<'_> {
        (self.directory).at(self[handle.slot()].memory.offset() + handle.offset())
    }

    /// Copies `len` bytes between two pages. Each place is a slot and an offset.
    pub fn copy(&mut self, from: (usize, usize), to: (usize, usize), len: usize) {
        let (source, target) =
            (self.slots.get2_mut(from.0, to.0)).expect("a draining page gives out no room");
        (target.memory.bytes_mut(to.1, len)).copy_from_slice(source.memory.bytes(from.1, len));
    }

    /// The page in the slot, if there is one.
    pub fn get(&self, slot: usize) -> Option<&SlabPage> {
        self.slots.get(slot)
    }

    /// Every page, with its slot.
    pub fn iter(&self) -> impl Iterator<Item = (usize, &SlabPage)> {
        self.slots.iter()
    }

    /// The number of pages.
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// Every slot in use is below this.
    pub fn slot_bound(&self) -> usize {
        self.slots.capacity()
    }

    /// Returns the slot of the page, which starts out draining.
    pub fn insert(&mut self, memory: Page, class: ClassId, view_bytes: usize) -> usize {
        let slot = self.slots.vacant_key();
        assert!(slot < Handle::MAX_SLOTS, "a shard outgrew its handles");
        (self.directory).set_item_page(slot, &memory, class, view_bytes);
        self.next_serial += 1;
        self.slots.insert(SlabPage {
            serial: self.next_serial,
            memory,
            class,
            view_bytes: view_bytes.try_into().expect("a chunk is at most 16 KB"),
            used_chunks: 0,
            cut_bytes: 0,
            first_free: None,
            pinned_extents: 0,
            draining: true,
            earliest_expiry: Expiry::NEVER,
        })
    }

    /// Takes away a page that has nothing pinned.
    pub fn remove(&mut self, slot: usize) -> Page {
        let page = self.slots.remove(slot);
        assert_eq!(page.pinned_extents, 0, "a page in use was given away");
        page.memory
    }
}

impl Index<usize> for Pages {
    type Output = SlabPage;

    #[inline(always)]
    fn index(&self, slot: usize) -> &SlabPage {
        &self.slots[slot]
    }
}

impl IndexMut<usize> for Pages {
    #[inline(always)]
    fn index_mut(&mut self, slot: usize) -> &mut SlabPage {
        &mut self.slots[slot]
    }
}

impl SlabPage {
    /// The class of its chunks.
    pub fn class(&self) -> ClassId {
        self.class
    }

    /// Tells the page from every other that has had its slot.
    pub fn serial(&self) -> u64 {
        self.serial
    }

    /// No item of the page expires before this, unless the sweep is in the middle of it.
    pub fn earliest_expiry(&self) -> Expiry {
        self.earliest_expiry
    }

    /// With its least length known, no field of a header needs a check of its own.
    #[inline(always)]
    fn view_bytes(&self) -> usize {
        let bytes = usize::from(self.view_bytes);
        assert!(bytes >= HEADER_BYTES);
        bytes
    }
}
