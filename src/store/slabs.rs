//! One shard's item pages, each cut into the chunks of one class.
//!
//! Every page has its own list of free chunks, so that one page can be drained and taken away
//! without a search. A class's `open` list holds exactly its pages that have a free chunk and are
//! not being drained, and `free_chunks` counts the chunks of those.

use std::sync::Arc;

use slab::Slab;

use super::arena::{PAGE_BYTES, Page, prefetch};
use super::classes::{ClassId, Classes};
use super::handle::Handle;
use super::item::{Chunk, HEADER_BYTES, Link};
use super::racy::{Directory, Racy};
use super::time::Expiry;

pub struct Slabs {
    pub classes: Classes,
    pages: Slab<SlabPage>,
    stocks: Vec<ClassStock>,
    directory: Arc<Directory>,
}

pub struct SlabPage {
    memory: Page,
    pub class: ClassId,
    pub used_chunks: usize,
    /// Chunks are cut as they are first needed. Bytes from here on mean nothing.
    pub cut_bytes: usize,
    pub first_free: Option<Handle>,
    /// No item of the page expires before this.
    pub earliest_expiry: Expiry,
    pub draining: bool,
}

#[derive(Clone, Default)]
pub struct ClassStock {
    pub pages: usize,
    pub used_chunks: usize,
    pub free_chunks: usize,
    pub open: Vec<usize>,
}

impl Slabs {
    pub fn new(classes: Classes, directory: Arc<Directory>) -> Self {
        Self {
            stocks: vec![ClassStock::default(); classes.ids().len()],
            classes,
            pages: Slab::new(),
            directory,
        }
    }

    #[inline(always)]
    pub fn chunk(&self, handle: Handle) -> Chunk<&[u8]> {
        let bytes = &self.pages[handle.slot()].memory[handle.offset()..];
        // With this known, no field of the header needs a check of its own.
        assert!(bytes.len() >= HEADER_BYTES);
        Chunk(bytes)
    }

    #[inline(always)]
    pub fn chunk_mut(&mut self, handle: Handle) -> Chunk<&mut [u8]> {
        let bytes = &mut self.pages[handle.slot()].memory[handle.offset()..];
        assert!(bytes.len() >= HEADER_BYTES);
        Chunk(bytes)
    }

    #[inline]
    pub fn racy(&self, handle: Handle) -> Racy<'_> {
        (self.directory).at(self.pages[handle.slot()].memory.offset() + handle.offset())
    }

    #[inline]
    pub fn prefetch(&self, handle: Handle) {
        let start = self.chunk(handle).0.as_ptr();
        prefetch(start);
        // The key usually ends in the next line.
        prefetch(start.wrapping_add(63));
    }

    #[inline]
    pub fn class_of(&self, handle: Handle) -> ClassId {
        self.pages[handle.slot()].class
    }

    #[inline]
    pub fn stock(&self, class: ClassId) -> &ClassStock {
        &self.stocks[class.index()]
    }

    pub fn page(&self, slot: usize) -> Option<&SlabPage> {
        self.pages.get(slot)
    }

    #[inline]
    pub fn earliest_expiry_mut(&mut self, slot: usize) -> &mut Expiry {
        &mut self.pages[slot].earliest_expiry
    }

    #[cfg(any(test, feature = "internals"))]
    pub fn pages(&self) -> impl Iterator<Item = (usize, &SlabPage)> {
        self.pages.iter()
    }

    pub fn page_count(&self) -> usize {
        self.pages.len()
    }

    /// Every slot in use is below this.
    pub fn slot_bound(&self) -> usize {
        self.pages.capacity()
    }

    /// Takes one of the class's free chunks, of which there must be one.
    #[inline]
    pub fn allocate(&mut self, class: ClassId) -> Handle {
        let chunk_bytes = self.classes.chunk_bytes(class);
        let stock = &mut self.stocks[class.index()];
        let slot = *stock.open.last().expect("room was made");
        let page = &mut self.pages[slot];
        let handle = if let Some(handle) = page.first_free {
            page.first_free = Chunk(&page.memory[handle.offset()..]).link(Link::NEXT_FREE);
            handle
        } else {
            page.cut_bytes += chunk_bytes;
            Handle::new(slot, page.cut_bytes - chunk_bytes)
        };
        page.used_chunks += 1;
        stock.used_chunks += 1;
        stock.free_chunks -= 1;
        if page.is_full(chunk_bytes) {
            stock.open.pop();
        }
        handle
    }

    #[inline]
    pub fn free(&mut self, handle: Handle) {
        let page = &mut self.pages[handle.slot()];
        let stock = &mut self.stocks[page.class.index()];
        if !page.draining {
            stock.free_chunks += 1;
            if page.is_full(self.classes.chunk_bytes(page.class)) {
                stock.open.push(handle.slot());
            }
        }
        Chunk(&mut page.memory[handle.offset()..]).make_free(page.first_free);
        page.first_free = Some(handle);
        page.used_chunks -= 1;
        stock.used_chunks -= 1;
    }

    /// Copies a chunk to a free one of its class and frees it. The caller mends the links.
    pub fn relocate(&mut self, from: Handle) -> Handle {
        let class = self.class_of(from);
        let len = self.classes.chunk_bytes(class);
        let to = self.allocate(class);
        let (source, target) = (self.pages.get2_mut(from.slot(), to.slot()))
            .expect("a draining page gives out no chunks");
        target.memory[to.offset()..][..len].copy_from_slice(&source.memory[from.offset()..][..len]);
        self.free(from);
        to
    }

    pub fn add_page(&mut self, class: ClassId, memory: Page) {
        let slot = self.pages.vacant_key();
        assert!(slot < Handle::MAX_SLOTS, "a shard outgrew its handles");
        (self.directory).set_item_page(slot, &memory, class, self.classes.chunk_bytes(class));
        self.pages.insert(SlabPage {
            memory,
            class,
            used_chunks: 0,
            cut_bytes: 0,
            first_free: None,
            earliest_expiry: Expiry::NEVER,
            draining: true,
        });
        self.stocks[class.index()].pages += 1;
        self.set_draining(slot, false);
    }

    /// Stops or resumes giving out the page's chunks.
    pub fn set_draining(&mut self, slot: usize, draining: bool) {
        let page = &mut self.pages[slot];
        assert_ne!(page.draining, draining);
        page.draining = draining;
        let stock = &mut self.stocks[page.class.index()];
        let free_chunks = self.classes.chunks_per_page(page.class) - page.used_chunks;
        if draining {
            stock.free_chunks -= free_chunks;
            stock.open.retain(|&open| open != slot);
        } else if free_chunks > 0 {
            stock.free_chunks += free_chunks;
            stock.open.push(slot);
        }
    }

    /// Takes away a page that has been drained.
    pub fn remove_page(&mut self, slot: usize) -> Page {
        let page = self.pages.remove(slot);
        assert!(page.draining && page.used_chunks == 0);
        self.stocks[page.class.index()].pages -= 1;
        page.memory
    }

    /// Forgets every chunk, and yields every page.
    pub fn clear(&mut self) -> impl Iterator<Item = Page> {
        self.stocks.fill(ClassStock::default());
        self.pages.drain().map(|page| page.memory)
    }
}

impl SlabPage {
    #[inline]
    fn is_full(&self, chunk_bytes: usize) -> bool {
        self.first_free.is_none() && self.cut_bytes + chunk_bytes > PAGE_BYTES
    }
}
