//! A walk over a whole shard that checks its invariants, for tests and fuzzing.

use std::collections::HashSet;
use std::iter;

use super::Shard;
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::item::{Kind, Link};
use crate::store::queue::Queue;
use crate::store::value::Draft;

impl Shard {
    /// Panics unless pages, free lists, queues, chains, totals and the index all agree.
    pub fn check_integrity(&self) {
        let mut used = HashSet::new();
        let items: usize = self
            .slabs
            .classes
            .ids()
            .map(|id| self.check_class(id, &mut used))
            .sum();
        assert_eq!(items, self.index.len(), "items in queues and in the index");
        for (slot, page) in self.slabs.pages() {
            let chunk_bytes = self.slabs.classes.chunk_bytes(page.class);
            let chunks = (0..page.cut_bytes)
                .step_by(chunk_bytes)
                .map(|at| Handle::new(slot, at));
            let next_free = |&handle: &Handle| self.slabs.chunk(handle).link(Link::NEXT_FREE);
            let free: HashSet<_> = iter::successors(page.first_free, next_free).collect();
            assert_eq!(
                free.len() + page.used_chunks,
                chunks.len(),
                "chunks of page {slot}"
            );
            for handle in chunks {
                let is_free = self.slabs.chunk(handle).kind() == Kind::Free;
                assert_eq!(is_free, free.contains(&handle), "free list of page {slot}");
                assert_ne!(
                    is_free,
                    used.contains(&handle),
                    "a chunk is free or reachable"
                );
            }
        }
    }

    /// Adds the class's chunks to `used`, and returns the number of its items.
    fn check_class(&self, class: ClassId, used: &mut HashSet<Handle>) -> usize {
        let (state, stock) = (&self.classes[class.index()], self.slabs.stock(class));
        let (used_before, mut bytes, mut holds) = (used.len(), 0, 0);
        for (list, queue) in state.queues.iter().zip(Queue::ALL) {
            let newer = |&item: &Handle| self.slabs.chunk(item).link(Link::NEWER);
            let (mut older, mut len) = (None, 0);
            for item in iter::successors(list.oldest, newer) {
                let chunk = self.slabs.chunk(item);
                assert_eq!((self.slabs.class_of(item), chunk.queue()), (class, queue));
                assert_eq!(chunk.link(Link::OLDER), older, "queue links");
                self.check_item(item, used);
                holds += usize::from(chunk.is_hold());
                bytes += usize::from(!chunk.is_hold()) * chunk.item_bytes();
                (older, len) = (Some(item), len + 1);
            }
            assert_eq!((older, len), (list.newest, list.len), "ends of a queue");
        }
        assert_eq!((bytes, holds), (state.item_bytes, state.holds), "totals");
        assert_eq!(used.len() - used_before, stock.used_chunks, "used chunks");

        let per_page = self.slabs.classes.chunks_per_page(class);
        let pages = || self.slabs.pages().filter(|(_, page)| page.class == class);
        let open = || pages().filter(|(_, page)| !page.draining && page.used_chunks < per_page);
        let free: usize = open().map(|(_, page)| per_page - page.used_chunks).sum();
        assert_eq!((pages().count(), free), (stock.pages, stock.free_chunks));
        assert_eq!(open().count(), stock.open.len(), "open pages");
        assert!(open().all(|(slot, _)| stock.open.contains(&slot)));
        state.queues.iter().map(|list| list.len).sum()
    }

    fn check_item(&self, item: Handle, used: &mut HashSet<Handle>) {
        let chunk = self.slabs.chunk(item);
        let same_key = |handle| self.slabs.chunk(handle).key() == chunk.key();
        assert_eq!(self.index.find(self.hash_of(item), same_key), Some(item));
        let earliest = self
            .slabs
            .page(item.slot())
            .map(|page| page.earliest_expiry);
        assert!(earliest <= Some(chunk.expiry()) || self.sweep.is_running());

        let chain: Vec<_> = self.slabs.chain(item).collect();
        assert!(
            chain.iter().all(|&handle| used.insert(handle)),
            "a chunk has one owner"
        );
        for pair in chain.windows(2) {
            assert_eq!(
                self.slabs.chunk(pair[1]).link(Link::PREVIOUS_CHUNK),
                Some(pair[0])
            );
        }
        if chunk.is_chained() {
            let draft = Draft {
                key: chunk.key(),
                attributes: chunk.attributes(),
                value: &vec![0; chunk.value_len()],
            };
            assert_eq!(chain.len(), draft.chained_chunks(), "blocks of a value");
        }
    }
}
