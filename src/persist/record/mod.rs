//! The kinds of record in the format. `write` encodes them as bytes, and `read` decodes them.
//! Numbers are little-endian.
//!
//! Existing files must stay readable, so any new field or kind of record needs a new format
//! version.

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
/// This record appears only in the lock file. That file stays at version 1, because readers of
/// version 1 look only at its first record.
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
/// The high bit of the three-bit count of an item's uses. The two low bits of the count start at
/// `USES_SHIFT`. Older releases, which evict from queues, read the high bit as "in WARM" and the
/// low bits as banked hits.
const FOUR_USES: u8 = 16;
const USES_SHIFT: u8 = 5;

/// The length of an item's record without its key and value.
pub const ITEM_HEADER_BYTES: usize = 27;

/// A moment on the wall clock, in Unix milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deadline(pub u64);

impl Deadline {
    /// The deadline of an item that never expires, or of a flush when none is pending.
    pub const NEVER: Self = Self(u64::MAX);

    /// Converts an expiry to a Unix time, which keeps its meaning after the process has ended.
    #[inline]
    pub fn of(expiry: Expiry, now: Now) -> Self {
        expiry.unix_ms(now).map_or(Self::NEVER, Self)
    }

    /// Converts the deadline to an expiry on this process's clock.
    #[inline]
    pub fn expiry(self, now: Now) -> Expiry {
        match self {
            Self::NEVER => Expiry::NEVER,
            Self(unix_ms) => Expiry::from_unix_ms(unix_ms, now),
        }
    }
}

/// Identifies a cache's contents across restarts and on replicas. A cache that starts empty gets a
/// new random ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplicationId {
    pub id: u64,
    /// The ID that the cache had before its last promotion, or 0 if it has never been promoted.
    pub parent: u64,
}

impl Default for ReplicationId {
    fn default() -> Self {
        Self::after(0)
    }
}

impl ReplicationId {
    /// Draws a new ID for a cache whose previous ID was `parent`.
    pub fn after(parent: u64) -> Self {
        let id = random_id();
        Self { id, parent }
    }

    /// Returns whether this ID names the same cache as `other`, or a cache that was promoted from
    /// `other`.
    pub fn continues(self, other: Self) -> bool {
        other.id == self.id || other.id == self.parent
    }
}

/// Returns a random number that is never 0.
pub fn random_id() -> u64 {
    RandomState::new().hash_one(()).max(1)
}

/// The number of the last journal, and how many of its bytes are known to have been synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SyncPoint {
    pub journal: u64,
    pub bytes: u64,
}

/// Tells a replica its position in the primary's stream, as of the moment when it has applied all
/// earlier records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Heartbeat {
    /// The ID of the primary's run. An offset has a meaning only together with its run.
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

/// A compression dictionary, to which later records of the stream refer by its ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DictionaryRecord<'a> {
    pub id: DictionaryId,
    /// Whether the writer compresses new values with the dictionary.
    pub is_current: bool,
    pub bytes: &'a [u8],
}

/// An item or a delete hold, with everything that a store needs to restore it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ItemRecord<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    /// How the value was compressed, or `None` if the value is plain.
    pub compression: Option<BlockRecord>,
    pub deadline: Deadline,
    state: u8,
    flags: u32,
    cas: u64,
}

impl ItemRecord<'_> {
    /// Returns the metadata that the store keeps beside the key and the value, with `expiry` as the
    /// item's expiry.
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
    /// An append or a prepend. The value in the `ItemRecord` is only the part that was added.
    Extend(ItemRecord<'a>, Extension<'a>),
    /// An item whose value is on flash. The value in the `ItemRecord` is empty.
    Stub(ItemRecord<'a>, Stub),
    Absent(&'a [u8]),
    Flush,
    FlushPrefix(&'a [u8]),
    Dictionary(DictionaryRecord<'a>),
    /// No later record needs this dictionary.
    ForgetDictionary(DictionaryId),
    Control(Control),
}

/// A record that changes no item directly. Each kind of reader, such as a load or a replica,
/// handles these records in its own way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    FlushDue(Deadline),
    /// The reader must not issue any CAS value below this number.
    CasFloor(u64),
    ReplicationId(ReplicationId),
    /// A full copy starts. `journal` is the number of the journal that follows the copy, or 0 for
    /// none.
    Begin {
        journal: u64,
    },
    /// The copy is complete, and had this many item records.
    End {
        items: u64,
    },
    Heartbeat(Heartbeat),
    /// The copy that has just begun will have about this many items.
    CopySize {
        items: u64,
    },
    /// Whether the sender is itself a replica that has no complete copy.
    Partial(bool),
    Synced(SyncPoint),
}
