//! The view of an item from which a reply is written, with or without the shard's lock.

use std::cell::Cell;

use super::item::{Attributes, ByteSource, Chunk, MAX_CHUNK_BYTES};
use super::racy::{COPY_SLACK_BYTES, Racy};
use super::rank::{Mark, Ranking};
use super::value::Item;
use crate::append::Appender;
use crate::clock::{Expiry, Now};

/// The length of the longest value that is copied between a connection's buffers and the store. A
/// longer value is sent straight from the store's memory, and received straight into it.
pub const MAX_COPIED_BYTES: usize = MAX_CHUNK_BYTES;

/// The bytes of an item that a writer may be changing. The first word, which holds the lengths, is
/// read only once, so that all offsets and lengths computed from it agree with each other.
#[derive(Clone, Copy)]
pub(super) struct RacyItem<'a> {
    first_word: u32,
    memory: Racy<'a>,
}

impl<'a> Chunk<RacyItem<'a>> {
    /// Returns the chunk that starts at `memory`.
    #[inline(always)]
    pub(super) fn at(memory: Racy<'a>) -> Self {
        let first_word = memory.u32(0);
        Self(RacyItem { first_word, memory })
    }

    /// Returns whether the chunk holds this key together with its plain value.
    #[inline(always)]
    pub(super) fn is_small_item_of(&self, key: &[u8]) -> bool {
        self.is_small()
            && self.key_len() == key.len()
            && self.0.memory.holds(self.key_at_if(false) as u8, key)
    }

    /// Returns whether the chunk holds this key together with its compressed value.
    #[inline]
    pub(super) fn is_compressed_item_of(&self, key: &[u8]) -> bool {
        self.has_block()
            && self.key_len() == key.len()
            && self.0.memory.holds(self.key_at_if(true) as u8, key)
    }

    /// Appends the item's compressed block, which is `len` bytes long, to `out`.
    #[inline]
    pub(super) fn copy_block(&self, len: usize, out: &mut Vec<u8>) {
        let mut out = Appender::new(out, len + COPY_SLACK_BYTES);
        let block = (self.value_at() as u16, len as u16);
        self.0.memory.push_value_to(&mut out, block, b"", 0);
        out.finish();
    }
}

impl ByteSource for RacyItem<'_> {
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

/// The parts of an item that a reply may use. If the shard is not locked, any of them may be torn.
#[derive(Clone, Copy)]
pub struct Hit<'a> {
    chunk: Chunk<RacyItem<'a>>,
    /// The item's mark as it was before this read.
    mark: Mark,
    ranking: &'a Ranking,
    /// Where to get the value, or `None` if the plain value lies in the chunk.
    detached: Option<Detached<'a>>,
}

/// The source of a value that a reply cannot copy straight from the item's chunk.
#[derive(Clone, Copy)]
enum Detached<'a> {
    /// The value is compressed, and this is its plain copy.
    Expanded(&'a [u8]),
    /// The value is in extents or in the lower tier. Only a reader that holds the lock can reach
    /// it.
    Locked(&'a LockedItem<'a>),
}

/// An item whose shard is locked. A reply leaves a gap for a value that is large or on flash, and
/// this type records the offset of that gap.
pub(super) struct LockedItem<'a> {
    item: Item<'a>,
    gap: Cell<Option<usize>>,
}

impl<'a> LockedItem<'a> {
    /// Wraps an item from which no reply has been written yet.
    pub fn new(item: Item<'a>) -> Self {
        let gap = Cell::new(None);
        Self { item, gap }
    }

    /// Returns the view from which a reply is written. If the value is compressed and the reply
    /// sends it, `expanded` must be the plain value.
    pub fn hit(&'a self, expanded: Option<&'a [u8]>) -> Hit<'a> {
        let hit = Hit::new(
            Chunk::at(self.item.memory()),
            self.item.mark(),
            self.item.ranking(),
        );
        let locked = (!hit.chunk.is_small()).then_some(Detached::Locked(self));
        let detached = expanded.map(Detached::Expanded).or(locked);
        Hit { detached, ..hit }
    }

    /// Returns the offset in the output at which the value belongs, if the reply has left it out.
    pub fn gap(&self) -> Option<usize> {
        self.gap.get()
    }

    /// Appends a short value to the output. For a value that is large or on flash, records the
    /// offset of the gap instead.
    fn deliver(&self, out: &mut Vec<u8>) {
        assert!(self.item.block_header().is_none(), "a block is never sent");
        if self.item.value_len() > MAX_COPIED_BYTES || self.item.stub().is_some() {
            self.gap.set(Some(out.len()));
        } else {
            self.item.copy_stored(out);
        }
    }
}

impl<'a> Hit<'a> {
    /// Creates the view of a small item.
    #[inline(always)]
    pub(super) fn new(chunk: Chunk<RacyItem<'a>>, mark: Mark, ranking: &'a Ranking) -> Self {
        let detached = None;
        Self {
            chunk,
            mark,
            ranking,
            detached,
        }
    }

    /// Returns the view of a compressed item, given the item's plain value.
    #[inline(always)]
    pub(super) fn expanded(self, plain: &'a [u8]) -> Self {
        let detached = Some(Detached::Expanded(plain));
        Self { detached, ..self }
    }

    #[inline(always)]
    fn key_at(&self) -> u8 {
        self.chunk.key_at_if(self.detached.is_some()) as u8
    }

    /// Returns the length of the key.
    #[inline(always)]
    pub fn key_len(&self) -> usize {
        self.chunk.key_len()
    }

    /// Returns the length of the plain value.
    #[inline(always)]
    pub fn value_len(&self) -> usize {
        match self.detached {
            None => self.chunk.small_value_len(),
            Some(Detached::Expanded(plain)) => plain.len(),
            Some(Detached::Locked(locked)) => locked.item.value_len(),
        }
    }

    /// Returns the client's flags.
    #[inline(always)]
    pub fn flags(&self) -> u32 {
        self.chunk.flags()
    }

    /// Returns the CAS value.
    #[inline(always)]
    pub fn cas(&self) -> u64 {
        self.chunk.cas()
    }

    /// Returns the time at which the item expires.
    #[inline(always)]
    pub fn expiry(&self) -> Expiry {
        self.chunk.expiry()
    }

    /// Returns the flags, CAS value, expiry and state together.
    #[inline(always)]
    pub fn attributes(&self) -> Attributes {
        self.chunk.attributes()
    }

    /// Returns whether the item had been read, before this read, since it was last written.
    #[inline(always)]
    pub fn fetched(&self) -> bool {
        self.mark.state().fetched
    }

    /// Returns the seconds since the item was last written or read, not counting this read.
    #[inline(always)]
    pub fn idle_seconds(&self, now: Now) -> u64 {
        self.ranking.idle_seconds(self.mark, now)
    }

    /// Starts a reply, and reserves room in `out` for up to `other_bytes` besides the value.
    #[inline(always)]
    pub fn begin_reply<'b>(&self, out: &'b mut Vec<u8>, other_bytes: usize) -> Appender<'b> {
        let value_bytes = self.detached.map_or(self.value_len(), |_| 0);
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
        if let Some(detached) = self.detached {
            let out = reply.finish();
            match detached {
                Detached::Expanded(plain) => out.extend_from_slice(plain),
                Detached::Locked(locked) => locked.deliver(out),
            }
            return out.extend_from_slice(&trailer[..len]);
        }
        let value_at = u16::from(self.key_at()) + self.key_len() as u16;
        let value = (value_at, self.value_len() as u16);
        (self.chunk.0.memory).push_value_to(&mut reply, value, trailer, len);
        reply.finish();
    }
}
