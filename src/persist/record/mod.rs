//! The records of the format, which `write` turns into bytes and `read` turns back. Numbers are little-endian.
//!
//! Files in this format must stay readable: a new field or kind of record needs a new version.

mod read;
mod write;

use std::hash::{BuildHasher, RandomState};

pub use self::read::{Malformed, Records};
pub use self::write::{
    write_change, write_dictionary, write_expanded, write_forget, write_item, write_plain,
};
use crate::clock::{Expiry, Now};
use crate::compress::DictionaryId;
use crate::store::{Attributes, EvictionState, Extension, Stub};

const ITEM: u8 = 1;
const AMEND: u8 = 2;
const ABSENT: u8 = 3;
const FLUSH: u8 = 4;
const FLUSH_DUE: u8 = 5;
const FLUSH_PREFIX: u8 = 6;
const CAS_FLOOR: u8 = 7;
const REPLICATION_ID: u8 = 8;
const BEGIN: u8 = 9;
const END: u8 = 10;
const HEARTBEAT: u8 = 11;
// From version 2 on.
const EXTEND: u8 = 12;
const COPY_SIZE: u8 = 13;
const PARTIAL: u8 = 14;
/// Only in the lock file, of which version 1 reads no more than the first record.
const SYNCED: u8 = 15;
// From version 3 on.
const STUB: u8 = 16;
// From version 4 on.
const DICTIONARY: u8 = 17;
const FORGET_DICTIONARY: u8 = 18;
const COMPRESSED_ITEM: u8 = 19;
const COMPRESSED_STUB: u8 = 20;

const STALE: u8 = 1;
const LEASED: u8 = 2;
const HOLD: u8 = 4;
const FETCHED: u8 = 8;
/// The count of uses has its high bit here, and its two low bits above. Releases that evict from queues
/// read those as "in WARM" and as banked hits.
const FOUR_USES: u8 = 16;
const USES_SHIFT: u8 = 5;

/// An item's record, less its key and value.
pub const ITEM_HEADER_BYTES: usize = 27;

/// A moment on the wall clock, in Unix milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deadline(pub u64);

impl Deadline {
    /// For what does not expire.
    pub const NEVER: Self = Self(u64::MAX);

    /// An expiry as a Unix time, which outlasts the process.
    #[inline]
    pub fn of(expiry: Expiry, now: Now) -> Self {
        expiry.unix_ms(now).map_or(Self::NEVER, Self)
    }

    /// As an expiry of this process.
    #[inline]
    pub fn expiry(self, now: Now) -> Expiry {
        match self {
            Self::NEVER => Expiry::NEVER,
            Self(unix_ms) => Expiry::from_unix_ms(unix_ms, now),
        }
    }
}

/// Names a cache's contents through restarts and copies. A cache that starts empty has a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplicationId {
    pub id: u64,
    /// The replication ID that a promotion continued, or 0.
    pub parent: u64,
}

impl Default for ReplicationId {
    fn default() -> Self {
        Self::after(0)
    }
}

impl ReplicationId {
    /// A new ID that continues `parent`.
    pub fn after(parent: u64) -> Self {
        let id = random_id();
        Self { id, parent }
    }

    /// Whether these contents are, or descend from, those of `other`.
    pub fn continues(self, other: Self) -> bool {
        other.id == self.id || other.id == self.parent
    }
}

/// Never 0.
pub fn random_id() -> u64 {
    RandomState::new().hash_one(()).max(1)
}

/// The last journal, and how much of it has been synced at least.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SyncPoint {
    pub journal: u64,
    pub bytes: u64,
}

/// Where a replica stands once it has applied all that came before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Heartbeat {
    /// Names the primary's process, within which offsets mean something.
    pub run_id: u64,
    pub offset: u64,
    /// The offset that the primary itself has reached.
    pub head: u64,
    pub unix_ms: u64,
}

/// How an item's value has been compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockRecord {
    pub dictionary: DictionaryId,
    pub plain_len: usize,
}

/// A dictionary, which later records of the stream name by its ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DictionaryRecord<'a> {
    pub id: DictionaryId,
    /// Whether the writer compresses new values with the dictionary.
    pub is_current: bool,
    pub bytes: &'a [u8],
}

/// An item or a hold, with all that a store needs to take it in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ItemRecord<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    /// Set if the value is a compressed block.
    pub compression: Option<BlockRecord>,
    pub deadline: Deadline,
    state: u8,
    flags: u32,
    cas: u64,
}

impl ItemRecord<'_> {
    /// What the store keeps beside the key and the value.
    #[inline]
    pub fn description(&self, expiry: Expiry) -> (Attributes, EvictionState) {
        let is = |bit| self.state & bit != 0;
        let attributes = Attributes {
            stale: is(STALE),
            leased: is(LEASED),
            hold: is(HOLD),
            ..Attributes::new(self.flags, self.cas, expiry)
        };
        let state = EvictionState {
            fetched: is(FETCHED),
            uses: 4 * u8::from(is(FOUR_USES)) + (self.state >> USES_SHIFT) % 4,
        };
        (attributes, state)
    }
}

/// One record, borrowed from its frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record<'a> {
    Item(ItemRecord<'a>),
    Amend {
        key: &'a [u8],
        deadline: Deadline,
        leased: bool,
    },
    /// The item's value is only the part that was added.
    Extend(ItemRecord<'a>, Extension<'a>),
    /// The item's value is on flash, and the record has none.
    Stub(ItemRecord<'a>, Stub),
    Absent(&'a [u8]),
    Flush,
    FlushPrefix(&'a [u8]),
    Dictionary(DictionaryRecord<'a>),
    /// No later record needs this dictionary.
    ForgetDictionary(DictionaryId),
    Control(Control),
}

/// A record whose meaning depends on who reads the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    FlushDue(Deadline),
    /// No CAS value below this may be issued.
    CasFloor(u64),
    ReplicationId(ReplicationId),
    /// A whole copy starts. The journal of this number follows it, unless that is 0.
    Begin {
        journal: u64,
    },
    /// The copy is complete, with so many item records.
    End {
        items: u64,
    },
    Heartbeat(Heartbeat),
    /// The copy that has just begun will have about so many items.
    CopySize {
        items: u64,
    },
    /// Whether the sender is itself a replica in the middle of a copy.
    Partial(bool),
    Synced(SyncPoint),
}
