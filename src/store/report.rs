//! What the store can say about itself, summed over its shards.

use std::collections::BTreeMap;

use super::classes::ClassId;

macro_rules! class_events {
    ($($(#[doc = $help:literal])+ $name:ident,)+) => {
        /// What has happened to the items of a class. The names are those of `stats items`.
        #[derive(Clone, Copy, Debug, Default)]
        pub struct ClassEvents {
            $($(#[doc = $help])+ pub $name: u64,)+
        }

        impl ClassEvents {
            /// Adds the other's counts to these.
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

/// The figures of one class.
#[derive(Clone, Debug)]
pub struct ClassReport {
    pub id: ClassId,
    pub chunk_bytes: usize,
    pub chunks_per_page: usize,
    pub pages: usize,
    pub used_chunks: usize,
    /// Headers, keys and values.
    pub item_bytes: usize,
    /// Items, without holds.
    pub items: usize,
    /// The items whose value is in the lower tier, so that their chunk has only the key.
    pub stubs: usize,
    /// Items in each [`LruQueue`](super::LruQueue). Only a report with a census has these and the idle times.
    pub queues: [usize; 4],
    /// Seconds since the oldest item of each queue was used.
    pub idle_seconds: [u64; 4],
    /// Seconds for which the item last evicted had been idle.
    pub evicted_idle_seconds: u64,
    pub events: ClassEvents,
}

/// The figures of a store.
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
    /// Keys that a timed `delete` holds.
    pub holds: usize,
    pub moving_page: bool,
    pub sweeping: bool,
    pub events: ShardEvents,
    /// Items by size, rounded up to 32 bytes, if sizes are tracked.
    pub sizes: Option<BTreeMap<usize, u64>>,
}

impl StoreReport {
    /// Items in memory, without holds.
    pub fn items(&self) -> usize {
        self.classes.iter().map(|class| class.items).sum()
    }

    /// Their headers, keys and values.
    pub fn item_bytes(&self) -> usize {
        self.classes.iter().map(|class| class.item_bytes).sum()
    }

    /// Sets every count of events to zero, and keeps the levels.
    pub fn clear_events(&mut self) {
        self.events = ShardEvents::default();
        for class in &mut self.classes {
            class.events = ClassEvents::default();
        }
    }

    /// The counts of all classes together.
    pub fn class_events(&self) -> ClassEvents {
        let mut total = ClassEvents::default();
        self.classes
            .iter()
            .for_each(|class| total.add(&class.events));
        total
    }
}

/// What has happened in a shard, whatever the class.
#[derive(Clone, Copy, Debug, Default)]
pub struct ShardEvents {
    pub items_stored: u64,
    pub pages_moved: u64,
    pub items_rescued: u64,
    pub blocks_rescued: u64,
    pub sweeps_started: u64,
}

impl ShardEvents {
    /// Adds the other's counts to these.
    pub(super) fn add(&mut self, other: &Self) {
        self.items_stored += other.items_stored;
        self.pages_moved += other.pages_moved;
        self.items_rescued += other.items_rescued;
        self.blocks_rescued += other.blocks_rescued;
        self.sweeps_started += other.sweeps_started;
    }
}
