//! Where the marks of a shard's items are, and how a search reads many of them.
//!
//! Each page of small items has an array of marks, which readers write without the lock. A large item
//! can start at any of its page's 2,048 blocks, so such an array would be nearly empty. Since large
//! items are only read under the lock, their marks are in a plain list, the *roster*.
//!
//! Both kinds are read in *lines* of 16 marks, which are numbered within their class.

use super::pages::Pages;
use crate::store::handle::Handle;
use crate::store::mark_pool::MARKS_PER_LINE;
use crate::store::rank::Mark;

/// A chunk as a search meets it. Nothing but its mark has been read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Marked {
    pub item: Handle,
    /// [`Mark::FREE`] if the chunk holds no item.
    pub mark: Mark,
    /// The memory that the item takes up.
    pub bytes: u32,
    /// The number of the mark within its class.
    pub place: u32,
}

impl Marked {
    /// The chunk so many places further on in a run of small chunks with the same mark.
    #[inline(always)]
    pub fn plus(self, chunks: u32) -> Self {
        Self {
            item: self.item.plus(chunks as usize),
            place: self.place + chunks,
            ..self
        }
    }
}

/// The large items of a shard, in no order. The head of each item has its place in the list.
#[derive(Default)]
pub struct Roster(Vec<Marked>);

impl Roster {
    /// Adds an item, which has no mark yet.
    pub fn add(&mut self, pages: &mut Pages, item: Handle, bytes: usize) {
        pages.chunk_mut(item).set_roster_place(self.0.len());
        self.0.push(Marked {
            item,
            mark: Mark::FREE,
            bytes: bytes as u32,
            place: self.0.len() as u32,
        });
    }

    /// Removes an item. The last of the list takes its place.
    pub fn remove(&mut self, pages: &mut Pages, item: Handle) {
        let place = pages.chunk(item).roster_place();
        assert_eq!(self.0.swap_remove(place).item, item);
        if let Some(moved) = self.0.get_mut(place) {
            moved.place = place as u32;
            pages.chunk_mut(moved.item).set_roster_place(place);
        }
    }

    /// The entry of an item, or of the item that this is a copy of.
    pub fn entry(&self, pages: &Pages, item: Handle) -> &Marked {
        &self.0[pages.chunk(item).roster_place()]
    }

    /// The same entry, for changing it.
    pub fn entry_mut(&mut self, pages: &Pages, item: Handle) -> &mut Marked {
        &mut self.0[pages.chunk(item).roster_place()]
    }

    /// Whether the entry is still as a search has met it.
    pub fn has(&self, entry: &Marked) -> bool {
        self.0.get(entry.place as usize) == Some(entry)
    }

    /// The number of items.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The entries of one line.
    #[inline(always)]
    pub fn line(&self, number: usize) -> &[Marked] {
        self.0
            .chunks(MARKS_PER_LINE)
            .nth(number)
            .unwrap_or_default()
    }
}
