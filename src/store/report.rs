//! The store's statistics, summed over its shards.

use std::collections::BTreeMap;

use super::classes::ClassId;

macro_rules! class_events {
    ($($(#[doc = $help:literal])+ $name:ident,)+) => {
        /// Counts of what has happened to the items of a class. The names are those of `stats
        /// items`.
        #[derive(Clone, Copy, Debug, Default)]
        pub struct ClassEvents {
            $($(#[doc = $help])+ pub $name: u64,)+
        }

        impl ClassEvents {
            /// Adds the counts of `other` to these counts.
            pub fn add(&mut self, other: &Self) {
                $(self.$name += other.$name;)+
            }
        }
    };
}

class_events! {
    /// Live items dropped to make room.
    evicted,
    /// Evicted items that had an expiry.
    evicted_nonzero,
    /// Evicted items that were never read.
    evicted_unfetched,
    /// Evicted items that had been read, and used more than once.
    evicted_active,
    /// Writes refused for lack of memory.
    outofmemory,
    /// Expired items whose memory a request freed.
    reclaimed,
    /// Expired items that were never read.
    expired_unfetched,
    /// Expired items whose memory the background sweep freed.
    crawler_reclaimed,
    /// Chunks that the background sweep looked at.
    crawler_items_checked,
    /// Items that eviction has picked to go next.
    moves_to_cold,
    /// Keys that were stored again soon after they had lost their item.
    moves_to_warm,
    /// Picked items that were used or removed before their turn came.
    moves_within_lru,
}

/// The statistics of one class.
#[derive(Clone, Debug)]
pub struct ClassReport {
    pub id: ClassId,
    pub chunk_bytes: usize,
    pub chunks_per_page: usize,
    pub pages: usize,
    pub used_chunks: usize,
    /// The total bytes of the items' headers, keys and values.
    pub item_bytes: usize,
    /// The number of items, not counting holds.
    pub items: usize,
    /// The number of items whose value is in the lower tier, so that their chunk has only the key.
    pub stubs: usize,
    /// The number of items in each [`LruQueue`](super::LruQueue). Only `report_with_census` fills
    /// this in.
    pub queues: [usize; 4],
    /// Seconds since the oldest item of each queue was used. Only `report_with_census` fills this
    /// in.
    pub idle_seconds: [u64; 4],
    /// Seconds for which the most recently evicted item had been idle.
    pub evicted_idle_seconds: u64,
    pub events: ClassEvents,
}

/// The statistics of a whole store.
#[derive(Clone, Debug, Default)]
pub struct StoreReport {
    pub classes: Vec<ClassReport>,
    pub limit_bytes: u64,
    pub shards: usize,
    /// Pages within the limit that no class and no index holds.
    pub free_pages: usize,
    pub index_bytes: usize,
    pub index_slots: usize,
    pub index_resizing: bool,
    /// The number of holds, which are the keys that a timed `delete` has blocked.
    pub holds: usize,
    pub moving_page: bool,
    pub sweeping: bool,
    pub events: ShardEvents,
    /// The number of items of each size, with sizes rounded up to a multiple of 32 bytes. `None`
    /// unless sizes are tracked.
    pub sizes: Option<BTreeMap<usize, u64>>,
}

impl StoreReport {
    /// Returns the number of items in all classes, not counting holds.
    pub fn items(&self) -> usize {
        self.classes.iter().map(|class| class.items).sum()
    }

    /// Returns the total bytes of the headers, keys and values in all classes.
    pub fn item_bytes(&self) -> usize {
        self.classes.iter().map(|class| class.item_bytes).sum()
    }

    /// Resets every event counter to zero, and keeps the figures that describe the current state.
    pub fn clear_events(&mut self) {
        self.events = ShardEvents::default();
        for class in &mut self.classes {
            class.events = ClassEvents::default();
        }
    }

    /// Returns the event counts of all classes, added together.
    pub fn class_events(&self) -> ClassEvents {
        let mut total = ClassEvents::default();
        self.classes
            .iter()
            .for_each(|class| total.add(&class.events));
        total
    }
}

/// Counts of the events in a shard that belong to no particular class.
#[derive(Clone, Copy, Debug, Default)]
pub struct ShardEvents {
    pub items_stored: u64,
    pub pages_moved: u64,
    pub items_rescued: u64,
    pub extents_rescued: u64,
    pub sweeps_started: u64,
}

impl ShardEvents {
    /// Adds the counts of `other` to these counts.
    pub(super) fn add(&mut self, other: &Self) {
        self.items_stored += other.items_stored;
        self.pages_moved += other.pages_moved;
        self.items_rescued += other.items_rescued;
        self.extents_rescued += other.extents_rescued;
        self.sweeps_started += other.sweeps_started;
    }
}
