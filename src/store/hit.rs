//! An item as a reply sees it, whether or not its shard is locked.

use super::item::{Attributes, Bytes, Chunk, Field};
use super::racy::{COPY_SLACK_BYTES, Racy};
use super::time::{Expiry, Now};
use super::value::Item;
use crate::append::Appender;

/// The bytes of an item that may be changing. The first word, which has the lengths, is read only
/// once, so that all that follows from it fits together.
#[derive(Clone, Copy)]
pub(super) struct Glimpse<'a> {
    first_word: u32,
    memory: Racy<'a>,
}

impl Bytes for Glimpse<'_> {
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

#[derive(Clone, Copy)]
pub struct Hit<'a> {
    pub(super) chunk: Chunk<Glimpse<'a>>,
    /// Only a reader that holds the lock can follow a chain.
    chained: Option<Item<'a>>,
}

impl<'a> Hit<'a> {
    #[inline(always)]
    pub fn of(item: Item<'a>) -> Self {
        let hit = Self::at(item.memory());
        let chained = hit.chunk.is_chained().then_some(item);
        Self { chained, ..hit }
    }

    /// Nothing may be answered from it if it turns out to be chained.
    #[inline(always)]
    pub(super) fn at(memory: Racy<'a>) -> Self {
        let first_word = memory.u32(0);
        Self {
            chunk: Chunk(Glimpse { first_word, memory }),
            chained: None,
        }
    }

    #[inline(always)]
    fn key_at(&self) -> u8 {
        self.chunk.key_at_if(self.chained.is_some()) as u8
    }

    #[inline(always)]
    pub(super) fn has_key(&self, key: &[u8]) -> bool {
        self.key_len() == key.len() && self.chunk.0.memory.holds(self.key_at(), key)
    }

    #[inline(always)]
    pub fn key_len(&self) -> usize {
        self.chunk.key_len()
    }

    #[inline(always)]
    pub fn value_len(&self) -> usize {
        match self.chained {
            None => self.chunk.unchained_value_len(),
            Some(item) => item.value_len(),
        }
    }

    #[inline(always)]
    pub fn flags(&self) -> u32 {
        self.chunk.flags()
    }

    #[inline(always)]
    pub fn cas(&self) -> u64 {
        self.chunk.cas()
    }

    #[inline(always)]
    pub fn expiry(&self) -> Expiry {
        self.chunk.expiry()
    }

    #[inline(always)]
    pub fn attributes(&self) -> Attributes {
        self.chunk.attributes()
    }

    /// Whether it has been read since it was written.
    #[inline(always)]
    pub fn fetched(&self) -> bool {
        self.chunk.is(Field::FETCHED)
    }

    #[inline(always)]
    pub fn idle_seconds(&self, now: Now) -> u64 {
        self.chunk.idle_seconds(now)
    }

    /// Starts a reply that has up to `other_bytes` besides the value.
    #[inline(always)]
    pub fn begin_reply<'b>(&self, out: &'b mut Vec<u8>, other_bytes: usize) -> Appender<'b> {
        let value_bytes = self.chained.map_or(self.value_len(), |_| 0);
        Appender::new(out, other_bytes + value_bytes + COPY_SLACK_BYTES)
    }

    #[inline(always)]
    pub fn push_key(&self, reply: &mut Appender) {
        (self.chunk.0.memory).push_to(reply, self.key_at().into(), self.key_len() as u16);
    }

    /// Ends the reply with the value and the first `len` bytes of `trailer`.
    #[inline(always)]
    pub fn finish_reply(&self, mut reply: Appender, trailer: &[u8], len: usize) {
        if let Some(item) = self.chained {
            let out = reply.finish();
            item.copy_value(out);
            return out.extend_from_slice(&trailer[..len]);
        }
        let value_at = u16::from(self.key_at()) + self.key_len() as u16;
        (self.chunk.0.memory).push_to(&mut reply, value_at, self.value_len() as u16);
        reply.push_part(trailer, len);
        reply.finish();
    }
}
