//! An item as a reply sees it, whether or not its shard is locked.

use std::cell::Cell;

use super::item::{Attributes, Bytes, Chunk, MAX_CHUNK_BYTES};
use super::racy::{COPY_SLACK_BYTES, Racy};
use super::rank::{Mark, Ranking};
use super::value::Item;
use crate::append::Appender;
use crate::clock::{Expiry, Now};

/// A longer value is sent from the store's memory and received into it. Any other is copied.
pub const MAX_COPIED_BYTES: usize = MAX_CHUNK_BYTES;

/// The bytes of an item that may be changing. The first word, which has the lengths, is read only
/// once, so that all that follows from it fits together.
#[derive(Clone, Copy)]
pub(super) struct RacyItem<'a> {
    first_word: u32,
    memory: Racy<'a>,
}

impl<'a> Chunk<RacyItem<'a>> {
    /// The chunk that starts at `memory`.
    #[inline(always)]
    pub(super) fn at(memory: Racy<'a>) -> Self {
        let first_word = memory.u32(0);
        Self(RacyItem { first_word, memory })
    }

    /// Whether the chunk has this key and its value.
    #[inline(always)]
    pub(super) fn is_small_item_of(&self, key: &[u8]) -> bool {
        self.is_small()
            && self.key_len() == key.len()
            && self.0.memory.holds(self.key_at_if(false) as u8, key)
    }
}

impl Bytes for RacyItem<'_> {
    #[inline(always)]
    fn u32(&self, at: usize) -> u32 {
        match at {
            0 => self.first_word,
            _ => self.memory.u32(at as u16),
        }
    }

    #[inline(always)]
    fn u64(&self, at: usize) -> u64 {
        self.memory.u64(at as u16)
    }
}

/// What a reply may use of an item. Without the lock, any of it may be torn.
#[derive(Clone, Copy)]
pub struct Hit<'a> {
    chunk: Chunk<RacyItem<'a>>,
    /// The item's mark as it was before this read.
    mark: Mark,
    ranking: &'a Ranking,
    /// Only a reader that holds the lock can follow a chain.
    large: Option<&'a LockedItem<'a>>,
}

/// An item whose shard is locked. A reply leaves a gap for a value that is large or on flash, and
/// this learns where.
pub(super) struct LockedItem<'a> {
    item: Item<'a>,
    gap: Cell<Option<usize>>,
}

impl<'a> LockedItem<'a> {
    /// No reply has been written from it yet.
    pub fn new(item: Item<'a>) -> Self {
        let gap = Cell::new(None);
        Self { item, gap }
    }

    /// The view that a reply is written from.
    pub fn hit(&'a self) -> Hit<'a> {
        let hit = Hit::new(
            Chunk::at(self.item.memory()),
            self.item.mark(),
            self.item.ranking(),
        );
        let large = (!hit.chunk.is_small()).then_some(self);
        Hit { large, ..hit }
    }

    /// The offset in the output at which the value belongs, if it has been left out.
    pub fn gap(&self) -> Option<usize> {
        self.gap.get()
    }
}

impl<'a> Hit<'a> {
    /// The view of a small item.
    #[inline(always)]
    pub(super) fn new(chunk: Chunk<RacyItem<'a>>, mark: Mark, ranking: &'a Ranking) -> Self {
        let large = None;
        Self {
            chunk,
            mark,
            ranking,
            large,
        }
    }

    #[inline(always)]
    fn key_at(&self) -> u8 {
        self.chunk.key_at_if(self.large.is_some()) as u8
    }

    /// The length of the key.
    #[inline(always)]
    pub fn key_len(&self) -> usize {
        self.chunk.key_len()
    }

    /// The length of the value.
    #[inline(always)]
    pub fn value_len(&self) -> usize {
        match self.large {
            None => self.chunk.small_value_len(),
            Some(large) => large.item.value_len(),
        }
    }

    /// The client's flags.
    #[inline(always)]
    pub fn flags(&self) -> u32 {
        self.chunk.flags()
    }

    /// The CAS value.
    #[inline(always)]
    pub fn cas(&self) -> u64 {
        self.chunk.cas()
    }

    /// When it lapses.
    #[inline(always)]
    pub fn expiry(&self) -> Expiry {
        self.chunk.expiry()
    }

    /// The flags, CAS value, expiry and state together.
    #[inline(always)]
    pub fn attributes(&self) -> Attributes {
        self.chunk.attributes()
    }

    /// Whether it has been read since it was written.
    #[inline(always)]
    pub fn fetched(&self) -> bool {
        self.mark.state().fetched
    }

    /// Seconds since it was last written or read.
    #[inline(always)]
    pub fn idle_seconds(&self, now: Now) -> u64 {
        self.ranking.idle_seconds(self.mark, now)
    }

    /// Starts a reply that has up to `other_bytes` besides the value.
    #[inline(always)]
    pub fn begin_reply<'b>(&self, out: &'b mut Vec<u8>, other_bytes: usize) -> Appender<'b> {
        let value_bytes = self.large.map_or(self.value_len(), |_| 0);
        Appender::new(out, other_bytes + value_bytes + COPY_SLACK_BYTES)
    }

    /// Appends the key to the reply.
    #[inline(always)]
    pub fn push_key(&self, reply: &mut Appender) {
        (self.chunk.0.memory).push_key_to(reply, self.key_at(), self.key_len() as u8);
    }

    /// Ends the reply with the value and the first `len` bytes of `trailer`.
    #[inline(always)]
    pub fn finish_reply<const N: usize>(&self, mut reply: Appender, trailer: &[u8; N], len: usize) {
        if let Some(large) = self.large {
            let out = reply.finish();
            if large.item.value_len() > MAX_COPIED_BYTES || large.item.stub().is_some() {
                large.gap.set(Some(out.len()));
            } else {
                large.item.copy_value(out);
            }
            return out.extend_from_slice(&trailer[..len]);
        }
        let value_at = u16::from(self.key_at()) + self.key_len() as u16;
        let value = (value_at, self.value_len() as u16);
        (self.chunk.0.memory).push_value_to(&mut reply, value, trailer, len);
        reply.finish();
    }
}
