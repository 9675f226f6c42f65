//! A first-in, first-out list of items, linked through the items' headers.

use crate::store::handle::Handle;
use crate::store::item::Link;
use crate::store::slabs::Slabs;

/// The two ends and the length of a list.
#[derive(Clone, Copy, Default)]
pub struct List {
    newest: Option<Handle>,
    oldest: Option<Handle>,
    len: usize,
}

impl List {
    /// The item that was pushed last.
    #[inline(always)]
    pub fn newest(&self) -> Option<Handle> {
        self.newest
    }

    /// The item that has been in the list longest.
    #[inline(always)]
    pub fn oldest(&self) -> Option<Handle> {
        self.oldest
    }

    /// The number of items.
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Adds an item at the new end.
    #[inline(always)]
    pub fn push(&mut self, slabs: &mut Slabs, item: Handle) {
        let mut chunk = slabs.header_mut(item);
        chunk.set_link(Link::NEWER, None);
        chunk.set_link(Link::OLDER, self.newest);
        match self.newest.replace(item) {
            Some(older) => slabs.header_mut(older).set_link(Link::NEWER, Some(item)),
            None => self.oldest = Some(item),
        }
        self.len += 1;
    }

    /// Takes out an item of this list.
    #[inline(always)]
    pub fn unlink(&mut self, slabs: &mut Slabs, item: Handle) {
        let (newer, older) = neighbours(slabs, item);
        self.join(slabs, newer, older);
        self.len -= 1;
    }

    /// Points the neighbours of an item that has been copied at the copy.
    pub fn follow(&mut self, slabs: &mut Slabs, copy: Handle) {
        let (newer, older) = neighbours(slabs, copy);
        self.join(slabs, newer, Some(copy));
        self.join(slabs, Some(copy), older);
    }

    /// Makes two items neighbours. `None` stands for an end of the list.
    #[inline(always)]
    fn join(&mut self, slabs: &mut Slabs, newer: Option<Handle>, older: Option<Handle>) {
        match newer {
            Some(newer) => slabs.header_mut(newer).set_link(Link::OLDER, older),
            None => self.newest = older,
        }
        match older {
            Some(older) => slabs.header_mut(older).set_link(Link::NEWER, newer),
            None => self.oldest = newer,
        }
    }
}

#[inline(always)]
fn neighbours(slabs: &Slabs, item: Handle) -> (Option<Handle>, Option<Handle>) {
    let chunk = slabs.header(item);
    (chunk.link(Link::NEWER), chunk.link(Link::OLDER))
}
