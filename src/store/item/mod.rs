//! The bytes of one chunk.
//!
//! ```text
//! item   0 key length, value length, state   4 newer   8 older   12 expiry   16 CAS, last use
//!        24 [client flags] [top of the CAS] [value length] key value
//! free   0 FREE                              4 next free chunk of the page
//! ```
//!
//! The parts in brackets are present only where needed: flags that are not zero, a CAS value of
//! 2^40 or more, a large value. Of a large item this is only the head, and the value is in extents.
//! A `stub` is such a head too, and its value is in the lower tier.

mod attributes;
mod field;
mod stamp;
mod stub;

pub use self::attributes::{Attributes, NewItem};
pub use self::field::Field;
pub use self::stamp::Stamp;
use self::stamp::{CAS_LOW_BITS, CAS_LOW_MASK, SHORT_USE_CYCLE_SECONDS, USE_CYCLE_SECONDS};

pub use self::stub::NewStub;
use super::handle::Handle;
use super::key::MAX_KEY_BYTES;
use super::queue::Queue;
use super::tier::{Location, Stub};
use crate::clock::{Expiry, Now};

/// The part of the header that every item has.
pub const HEADER_BYTES: usize = 24;
/// An item of more bytes is large.
pub const MAX_CHUNK_BYTES: usize = 16 << 10;
/// The unit in which large items take memory.
pub const BLOCK_BYTES: usize = 512;
/// Room for the longest header and key, so that a large value's place does not depend on them.
pub const LARGE_HEAD_BYTES: usize = 288;
/// Hits that an item can bank against eviction.
pub const MAX_HITS: u32 = 3;

/// The first byte of a free chunk, which is no key length.
const FREE: u8 = 0;

const EXPIRY_AT: usize = 12;
const STAMP_AT: usize = 16;
const FLAGS_BYTES: usize = 4;
const CAS_TOP_BYTES: usize = 3;
const LENGTH_BYTES: usize = 4;
/// What follows a stub's key.
const LOCATION_BYTES: usize = 8;
/// Another thread's clock reading may be so far ahead of ours.
const SKEW_SECONDS: u64 = 60;

/// The value length that says "large".
const LARGE: u32 = Field::VALUE_LEN.max();
/// The one that says "stub".
const STUB: u32 = LARGE - 1;

const _: () = {
    assert!(Field::HAS_CAS_TOP.shift == 31);
    // The fixed fields follow each other, and fill the header.
    assert!(Link::NEWER.0 == size_of::<u32>());
    assert!(Link::OLDER.0 == Link::NEWER.0 + size_of::<Handle>());
    assert!(EXPIRY_AT == Link::OLDER.0 + size_of::<Handle>());
    assert!(STAMP_AT == EXPIRY_AT + size_of::<u32>());
    assert!(HEADER_BYTES == STAMP_AT + size_of::<Stamp>());
    assert!(CAS_LOW_BITS as usize + 8 * CAS_TOP_BYTES == u64::BITS as usize);
    assert!(MAX_CHUNK_BYTES - HEADER_BYTES < STUB as usize);
    assert!(MAX_HITS == Field::HITS.max());
    assert!(
        HEADER_BYTES + FLAGS_BYTES + CAS_TOP_BYTES + LENGTH_BYTES + MAX_KEY_BYTES
            <= LARGE_HEAD_BYTES
    );
};

/// One of a chunk's two links, by its offset.
#[derive(Clone, Copy)]
pub struct Link(usize);

impl Link {
    /// Towards the new end of the item's queue.
    pub const NEWER: Self = Self(4);
    /// Towards its old end.
    pub const OLDER: Self = Self(8);
    /// In a free chunk.
    pub const NEXT_FREE: Self = Self(4);
}

/// What a chunk holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Free,
    Item,
}

/// A view of a chunk.
#[derive(Clone, Copy)]
pub struct Chunk<B>(pub B);

/// Where a [`Chunk`] reads its little-endian numbers.
pub trait Bytes {
    fn u32(&self, at: usize) -> u32;
    fn u64(&self, at: usize) -> u64;
}

impl<B: AsRef<[u8]>> Bytes for B {
    #[inline(always)]
    fn u32(&self, at: usize) -> u32 {
        u32::from_le_bytes(self.as_ref()[at..at + 4].try_into().expect("4 bytes"))
    }

    #[inline(always)]
    fn u64(&self, at: usize) -> u64 {
        u64::from_le_bytes(self.as_ref()[at..at + 8].try_into().expect("8 bytes"))
    }
}

impl<B: Bytes> Chunk<B> {
    #[inline(always)]
    fn word(&self, at: usize) -> u32 {
        self.0.u32(at)
    }

    /// The word that tells one value of a key from the next.
    #[inline(always)]
    pub fn stamp(&self) -> Stamp {
        Stamp::from_bits(self.0.u64(STAMP_AT))
    }

    /// The number in some bits of the first word.
    #[inline]
    pub fn field(&self, field: Field) -> u32 {
        (self.word(0) >> field.shift) & field.max()
    }

    /// Whether the value is in the lower tier.
    #[inline(always)]
    pub fn is_stub(&self) -> bool {
        self.field(Field::VALUE_LEN) == STUB
    }

    /// Where the value is, if it is there.
    #[inline]
    pub fn stub(&self) -> Option<Stub> {
        self.is_stub().then(|| Stub {
            location: Location(self.0.u64(self.value_at())),
            value_len: self.value_len(),
        })
    }

    /// Whether the field is not zero.
    #[inline]
    pub fn is(&self, field: Field) -> bool {
        self.field(field) != 0
    }

    /// Whether it is an item or free.
    #[inline]
    pub fn kind(&self) -> Kind {
        match self.field(Field::KEY_LEN) as u8 {
            FREE => Kind::Free,
            _ => Kind::Item,
        }
    }

    /// The chunk that a link leads to.
    #[inline]
    pub fn link(&self, link: Link) -> Option<Handle> {
        Handle::from_raw(self.word(link.0))
    }

    /// The queue that the item is in.
    #[inline]
    pub fn queue(&self) -> Queue {
        Queue::ALL[self.field(Field::QUEUE) as usize]
    }

    /// When it lapses.
    #[inline]
    pub fn expiry(&self) -> Expiry {
        Expiry::from_parts(self.word(EXPIRY_AT), self.stamp().fraction())
    }

    /// Whether its time has passed.
    #[inline(always)]
    pub fn has_expired(&self, now: Now) -> bool {
        !Expiry::is_in_later_tick(self.word(EXPIRY_AT), now) && self.expiry().has_passed(now)
    }

    /// Whether it is stale, or someone is refreshing it.
    #[inline]
    pub fn needs_lease(&self) -> bool {
        self.is(Field::STALE) || self.is(Field::LEASED)
    }

    /// Whether it is the mark of a timed delete.
    #[inline]
    pub fn is_hold(&self) -> bool {
        self.is(Field::HOLD)
    }

    /// Whether it is no hold, and has a key of this length. One comparison tells both.
    #[inline(always)]
    pub fn is_value_with_key_len(&self, len: usize) -> bool {
        (self.word(0) & (Field::HOLD.mask() | Field::KEY_LEN.mask())) as usize == len
    }

    /// The client's flags.
    #[inline]
    pub fn flags(&self) -> u32 {
        if self.is(Field::HAS_FLAGS) {
            self.word(HEADER_BYTES)
        } else {
            0
        }
    }

    /// The whole CAS value.
    #[inline]
    pub fn cas(&self) -> u64 {
        let low = self.stamp().low_cas();
        if !self.is(Field::HAS_CAS_TOP) {
            return low;
        }
        // The fourth byte belongs to the key, and is shifted out.
        u64::from(self.word(self.cas_top_at())) << CAS_LOW_BITS | low
    }

    /// The flags, CAS value, expiry and state together.
    #[inline(always)]
    pub fn attributes(&self) -> Attributes {
        Attributes {
            stale: self.is(Field::STALE),
            leased: self.is(Field::LEASED),
            hold: self.is_hold(),
            ..Attributes::new(self.flags(), self.cas(), self.expiry())
        }
    }

    /// Seconds since the item was last written or read.
    #[inline]
    pub fn idle_seconds(&self, now: Now) -> u64 {
        let (used, cycle) = (self.stamp().used_seconds(), self.use_cycle_seconds());
        let idle = (now.uptime_seconds() + SKEW_SECONDS).wrapping_sub(used) & (cycle - 1);
        idle.saturating_sub(SKEW_SECONDS)
    }

    /// The time of last use is kept modulo this.
    #[inline(always)]
    fn use_cycle_seconds(&self) -> u64 {
        match Expiry::has_fraction(self.word(EXPIRY_AT)) {
            true => SHORT_USE_CYCLE_SECONDS,
            false => USE_CYCLE_SECONDS,
        }
    }

    /// Whether a read at this time would leave the header, with this stamp, as it is.
    #[inline(always)]
    pub fn is_marked(&self, stamp: Stamp, now: Now) -> bool {
        let marks = Field::HITS.with(MAX_HITS) | Field::FETCHED.with(true);
        self.word(0) & marks == marks
            && (stamp.used_seconds() ^ now.uptime_seconds()).is_multiple_of(SHORT_USE_CYCLE_SECONDS)
    }

    /// The length of the key.
    #[inline(always)]
    pub fn key_len(&self) -> usize {
        self.field(Field::KEY_LEN) as usize
    }

    /// Whether the value is in the chunk.
    #[inline(always)]
    pub fn is_small(&self) -> bool {
        self.field(Field::VALUE_LEN) < STUB
    }

    /// Whether the value is in extents.
    #[inline]
    pub fn is_large(&self) -> bool {
        self.field(Field::VALUE_LEN) == LARGE
    }

    /// The length of the value, large or not.
    #[inline]
    pub fn value_len(&self) -> usize {
        match self.field(Field::VALUE_LEN) {
            STUB.. => self.word(self.length_at()) as usize,
            len => len as usize,
        }
    }

    /// Means nothing for a large item.
    #[inline(always)]
    pub fn small_value_len(&self) -> usize {
        self.field(Field::VALUE_LEN) as usize
    }

    /// The size that chose the item's class, and that `stats` counts.
    #[inline]
    pub fn item_bytes(&self) -> usize {
        let rest = match self.field(Field::VALUE_LEN) {
            len @ ..STUB => len as usize,
            STUB => LENGTH_BYTES + LOCATION_BYTES,
            _ => self.value_len(),
        };
        self.length_at() + self.key_len() + rest
    }

    #[inline]
    fn cas_top_at(&self) -> usize {
        HEADER_BYTES + FLAGS_BYTES * self.field(Field::HAS_FLAGS) as usize
    }

    #[inline]
    fn length_at(&self) -> usize {
        const WITH_TOP: usize = HEADER_BYTES + CAS_TOP_BYTES;
        const ENDS: [u8; 4] = [
            HEADER_BYTES as u8,
            (HEADER_BYTES + FLAGS_BYTES) as u8,
            WITH_TOP as u8,
            (WITH_TOP + FLAGS_BYTES) as u8,
        ];
        // The last two bits say which of the optional parts there are.
        ENDS[(self.word(0) >> Field::HAS_FLAGS.shift) as usize].into()
    }

    /// The offset of the key, for a caller that knows whether the item is `large` or a stub.
    #[inline]
    pub fn key_at_if(&self, large: bool) -> usize {
        self.length_at() + LENGTH_BYTES * usize::from(large)
    }

    #[inline]
    fn key_at(&self) -> usize {
        self.key_at_if(!self.is_small())
    }

    /// The offset of a small value.
    #[inline]
    pub fn value_at(&self) -> usize {
        self.key_at() + self.key_len()
    }
}

impl<'a> Chunk<&'a [u8]> {
    /// The item's key.
    #[inline(always)]
    pub fn key(self) -> &'a [u8] {
        &self.0[self.key_at()..self.value_at()]
    }
}

impl Chunk<&mut [u8]> {
    /// Points a stub at another copy of its value.
    pub fn set_location(&mut self, location: Location) {
        assert!(self.is_stub());
        self.write(self.value_at(), &location.0.to_le_bytes());
    }

    /// The same chunk, for reading.
    #[inline(always)]
    pub fn as_shared(&self) -> Chunk<&[u8]> {
        Chunk(self.0)
    }

    /// Copies `bytes` to the offset `at`.
    #[inline]
    pub fn write(&mut self, at: usize, bytes: &[u8]) {
        self.0[at..at + bytes.len()].copy_from_slice(bytes);
    }

    /// Sets some bits of the first word.
    #[inline]
    pub fn set(&mut self, field: Field, value: u32) {
        let word = self.word(0) & !field.mask() | field.with(value);
        self.write(0, &word.to_le_bytes());
    }

    /// Points a link at a chunk, or at none.
    #[inline]
    pub fn set_link(&mut self, link: Link, to: Option<Handle>) {
        self.write(link.0, &to.map_or(0, Handle::raw).to_le_bytes());
    }

    /// Notes the item's queue. The caller links it there.
    pub fn set_queue(&mut self, queue: Queue) {
        self.set(Field::QUEUE, queue as u32);
    }

    /// Changes the expiry. If the item has idled for so long that its last use would come round
    /// again before the new expiry, that moves up.
    pub fn set_expiry(&mut self, expiry: Expiry, now: Now) {
        let mut idle = self.idle_seconds(now);
        if expiry.fraction() != 0 {
            let left = expiry.remaining_seconds(now).unwrap_or(0);
            idle = idle.min(SHORT_USE_CYCLE_SECONDS.saturating_sub(left + 2 * SKEW_SECONDS));
        }
        let used_seconds = now.uptime_seconds().wrapping_sub(idle);
        self.write(EXPIRY_AT, &expiry.word().to_le_bytes());
        self.set_stamp(Stamp::new(
            self.stamp().low_cas(),
            used_seconds,
            expiry.fraction(),
        ));
    }

    #[inline(always)]
    fn set_stamp(&mut self, stamp: Stamp) {
        self.write(STAMP_AT, &stamp.to_bits().to_le_bytes());
    }

    /// Notes a read. An item that is read often is written about once a second.
    #[inline(always)]
    pub fn mark_hit(&mut self, now: Now) {
        if !self.is_marked(self.stamp(), now) {
            let hit = Field::HITS.with(self.field(Field::HITS) < MAX_HITS);
            let word = (self.word(0) + hit) | Field::FETCHED.with(true);
            self.write(0, &word.to_le_bytes());
            self.set_stamp((self.stamp()).used_at(now.uptime_seconds(), self.use_cycle_seconds()));
        }
    }

    /// Marks the chunk free, with `next` after it in the free list.
    pub fn make_free(&mut self, next: Option<Handle>) {
        self.0[0] = FREE;
        self.set_link(Link::NEXT_FREE, next);
    }

    /// Writes an item that fits the chunk. `rank` is the item's queue and its hits.
    #[inline(always)]
    pub fn write_small(&mut self, new: &NewItem, rank: (Queue, u32), now: Now) {
        let start = self.make_item(
            new.key,
            &new.attributes,
            (new.value.len(), false),
            rank,
            now,
        );
        self.write(start, new.value);
    }

    /// Writes all of an item up to its value, but leaves the queue links as they are. Returns where
    /// the value goes.
    #[inline(always)]
    pub fn make_item(
        &mut self,
        key: &[u8],
        attributes: &Attributes,
        (value_len, large): (usize, bool),
        (queue, hits): (Queue, u32),
        now: Now,
    ) -> usize {
        let word = Field::KEY_LEN.with(key.len() as u32)
            | Field::VALUE_LEN.with(if large { LARGE } else { value_len as u32 })
            | Field::QUEUE.with(queue as u32)
            | Field::HITS.with(hits)
            | Field::STALE.with(attributes.stale)
            | Field::LEASED.with(attributes.leased)
            | Field::HOLD.with(attributes.hold)
            | Field::HAS_FLAGS.with(attributes.flags != 0)
            | Field::HAS_CAS_TOP.with(attributes.cas > CAS_LOW_MASK);
        self.write(0, &word.to_le_bytes());
        let (cas, expiry) = (attributes.cas, attributes.expiry);
        self.write(EXPIRY_AT, &expiry.word().to_le_bytes());
        self.set_stamp(Stamp::new(cas, now.uptime_seconds(), expiry.fraction()));
        let mut at = HEADER_BYTES;
        let mut push = |bytes: &[u8]| {
            self.write(at, bytes);
            at += bytes.len();
        };
        if attributes.flags != 0 {
            push(&attributes.flags.to_le_bytes());
        }
        if attributes.cas > CAS_LOW_MASK {
            push(&attributes.cas.to_le_bytes()[8 - CAS_TOP_BYTES..]);
        }
        if large {
            push(&(value_len as u32).to_le_bytes());
        }
        push(key);
        at
    }
}
