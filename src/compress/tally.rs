//! Counts the compressed items of each shard, in memory and on flash.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::header::{BlockHeader, Slot};

/// The counts of one shard. Only the holder of the shard's lock changes them, and any thread may
/// read them.
#[derive(Default)]
pub struct Tally {
    items: [AtomicU64; Slot::COUNT],
    plain_bytes: AtomicU64,
    stored_bytes: AtomicU64,
}

impl Tally {
    /// Counts an item that has entered the shard.
    pub fn add(&self, header: BlockHeader) {
        self.change(header, 1);
    }

    /// Undoes an [`Self::add`], when the item leaves the shard.
    pub fn subtract(&self, header: BlockHeader) {
        self.change(header, -1);
    }

    fn change(&self, header: BlockHeader, sign: i64) {
        let add = |count: &AtomicU64, n: usize| {
            count.store(
                count.load(Relaxed).wrapping_add_signed(sign * n as i64),
                Relaxed,
            )
        };
        add(&self.items[header.slot().index()], 1);
        add(&self.plain_bytes, header.plain_len());
        add(&self.stored_bytes, BlockHeader::BYTES + header.block_len());
    }

    /// Resets the counts, when the shard has dropped all its items.
    pub(super) fn clear(&self) {
        let counts = self
            .items
            .iter()
            .chain([&self.plain_bytes, &self.stored_bytes]);
        counts.for_each(|count| count.store(0, Relaxed));
    }
}

/// The sums of several shards' counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    items: [u64; Slot::COUNT],
    /// The bytes of the compressed values as their clients wrote them.
    pub plain_bytes: u64,
    /// The bytes of the compressed values as they are stored, including their block headers.
    pub stored_bytes: u64,
}

impl Totals {
    /// Sums the tallies.
    pub fn of<'a>(tallies: impl IntoIterator<Item = &'a Tally>) -> Self {
        let mut totals = Self::default();
        for tally in tallies {
            (totals.items.iter_mut().zip(&tally.items))
                .for_each(|(to, it)| *to += it.load(Relaxed));
            totals.plain_bytes += tally.plain_bytes.load(Relaxed);
            totals.stored_bytes += tally.stored_bytes.load(Relaxed);
        }
        totals
    }

    /// Returns the number of compressed items.
    pub fn items(&self) -> u64 {
        self.items.iter().sum()
    }

    /// Returns the number of items that need the dictionary in the slot.
    pub fn items_in(&self, slot: Slot) -> u64 {
        self.items[slot.index()]
    }
}
