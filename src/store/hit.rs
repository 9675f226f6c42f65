//! An item as a reply sees it, whether or not its shard is locked.

use super::item::{Attributes, Field, Header};
use super::racy::Racy;
use super::time::{Expiry, Now};
use super::value::Item;

/// A copy of an item's header, and the way to its key and value.
pub struct Hit<'a> {
    header: Header,
    memory: Racy<'a>,
    value_len: usize,
    /// Only a reader that holds the lock can follow a chain.
    chained: Option<Item<'a>>,
}

impl<'a> Hit<'a> {
    #[inline(always)]
    pub fn of(item: Item<'a>) -> Self {
        let header = item.header();
        Self {
            header,
            memory: item.memory(),
            value_len: item.value_len(),
            chained: header.is_chained().then_some(item),
        }
    }

    /// The header must not be that of a chained item.
    #[inline(always)]
    pub(super) fn unchained(header: Header, memory: Racy<'a>) -> Self {
        Self {
            header,
            memory,
            value_len: header.value_len(),
            chained: None,
        }
    }

    #[inline(always)]
    pub fn key_len(&self) -> usize {
        self.header.key_len()
    }

    #[inline(always)]
    pub fn value_len(&self) -> usize {
        self.value_len
    }

    #[inline(always)]
    pub fn flags(&self) -> u32 {
        self.header.flags()
    }

    #[inline(always)]
    pub fn cas(&self) -> u64 {
        self.header.cas()
    }

    #[inline(always)]
    pub fn expiry(&self) -> Expiry {
        self.header.expiry()
    }

    #[inline(always)]
    pub fn attributes(&self) -> Attributes {
        self.header.attributes()
    }

    /// Whether it has been read since it was written.
    #[inline(always)]
    pub fn fetched(&self) -> bool {
        self.header.is(Field::FETCHED)
    }

    #[inline(always)]
    pub fn idle_seconds(&self, now: Now) -> u64 {
        self.header.idle_seconds(now)
    }

    /// Appends the key to `out`.
    #[inline(always)]
    pub fn copy_key(&self, out: &mut Vec<u8>) {
        (self.memory).append_to(out, self.header.key_at() as u16, self.key_len() as u16);
    }

    /// Appends the value to `out`.
    #[inline(always)]
    pub fn copy_value(&self, out: &mut Vec<u8>) {
        match self.chained {
            None => {
                (self.memory).append_to(out, self.header.value_at() as u16, self.value_len as u16)
            }
            Some(item) => item.copy_value(out),
        }
    }
}
