//! First-in, first-out lists of items, linked through the items' headers.

use super::handle::Handle;
use super::item::Link;
use super::slabs::Slabs;

/// The four lists of a class. `shard::evict` moves items between them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// Newly written.
    Hot,
    /// Proven by a hit, or by coming back soon after an eviction.
    Warm,
    /// Next to be evicted.
    Cold,
    /// About to expire anyway, and evicted only when nothing else is left.
    Temp,
}

impl Queue {
    pub const ALL: [Self; 4] = [Self::Hot, Self::Warm, Self::Cold, Self::Temp];

    pub fn name(self) -> &'static str {
        ["hot", "warm", "cold", "temp"][self as usize]
    }
}

#[derive(Clone, Copy, Default)]
pub struct List {
    pub newest: Option<Handle>,
    pub oldest: Option<Handle>,
    pub len: usize,
}

impl List {
    #[inline(always)]
    pub fn push(&mut self, slabs: &mut Slabs, item: Handle) {
        let mut chunk = slabs.chunk_mut(item);
        chunk.set_link(Link::NEWER, None);
        chunk.set_link(Link::OLDER, self.newest);
        match self.newest.replace(item) {
            Some(older) => slabs.chunk_mut(older).set_link(Link::NEWER, Some(item)),
            None => self.oldest = Some(item),
        }
        self.len += 1;
    }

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
            Some(newer) => slabs.chunk_mut(newer).set_link(Link::OLDER, older),
            None => self.newest = older,
        }
        match older {
            Some(older) => slabs.chunk_mut(older).set_link(Link::NEWER, newer),
            None => self.oldest = newer,
        }
    }
}

#[inline(always)]
fn neighbours(slabs: &Slabs, item: Handle) -> (Option<Handle>, Option<Handle>) {
    let chunk = slabs.chunk(item);
    (chunk.link(Link::NEWER), chunk.link(Link::OLDER))
}
