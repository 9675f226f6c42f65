//! The records of the format, to bytes and back. Numbers are little-endian.
//!
//! Files in this format must stay readable: a new field or kind of record needs a new version.

use std::hash::{BuildHasher, RandomState};

use crate::clock::{Expiry, Now};
use crate::store::{
    Attributes, Change, EvictionState, Extension, Item, Location, MAX_KEY_BYTES, Stub,
};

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

/// An item or a hold, with all that a store needs to take it in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ItemRecord<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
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

impl Control {
    /// Appends the record.
    pub fn write(self, out: &mut Vec<u8>) {
        let (kind, numbers): (u8, &[u64]) = match self {
            Self::FlushDue(deadline) => (FLUSH_DUE, &[deadline.0]),
            Self::CasFloor(floor) => (CAS_FLOOR, &[floor]),
            Self::ReplicationId(id) => (REPLICATION_ID, &[id.id, id.parent]),
            Self::Begin { journal } => (BEGIN, &[journal]),
            Self::CopySize { items } => (COPY_SIZE, &[items]),
            Self::Partial(partial) => (PARTIAL, &[partial.into()]),
            Self::Synced(point) => (SYNCED, &[point.journal, point.bytes]),
            Self::End { items } => (END, &[items]),
            Self::Heartbeat(heartbeat) => (
                HEARTBEAT,
                &[
                    heartbeat.run_id,
                    heartbeat.offset,
                    heartbeat.head,
                    heartbeat.unix_ms,
                ],
            ),
        };
        out.push(kind);
        out.extend(numbers.iter().flat_map(|number| number.to_le_bytes()));
    }
}

/// Appends the record of an item, a hold or a stub.
#[inline]
pub fn write_item(out: &mut Vec<u8>, item: Item, now: Now) {
    if let Some(stub) = item.stub() {
        write_header(out, STUB, item, 0, now);
        out.extend(stub.location.0.to_le_bytes());
        return out.extend((stub.value_len as u32).to_le_bytes());
    }
    write_header(out, ITEM, item, item.value_len(), now);
    item.copy_value(out);
}

/// Appends the record of an item with its `value`, wherever the store has that.
pub fn write_with_value(out: &mut Vec<u8>, item: Item, value: &[u8], now: Now) {
    write_header(out, ITEM, item, value.len(), now);
    out.extend_from_slice(value);
}

fn write_extension(out: &mut Vec<u8>, item: Item, extension: Extension, now: Now) {
    write_header(out, EXTEND, item, extension.added.len(), now);
    out.extend_from_slice(extension.added);
    out.extend(extension.old_cas.to_le_bytes());
    out.extend((extension.old_len as u32).to_le_bytes());
    out.push(extension.in_front.into());
}

/// All that comes before the value.
#[inline(always)]
fn write_header(out: &mut Vec<u8>, kind: u8, item: Item, value_len: usize, now: Now) {
    let (attributes, state, key) = (item.attributes(), item.eviction_state(), item.key());
    let bit = |bit: u8, set: bool| bit * u8::from(set);
    let mut header = [kind; ITEM_HEADER_BYTES];
    header[1] = bit(STALE, attributes.stale)
        | bit(LEASED, attributes.leased)
        | bit(HOLD, attributes.hold)
        | bit(FETCHED, state.fetched)
        | bit(FOUR_USES, state.uses >= 4)
        | ((state.uses % 4) << USES_SHIFT);
    header[2..6].copy_from_slice(&attributes.flags.to_le_bytes());
    header[6..14].copy_from_slice(&attributes.cas.to_le_bytes());
    header[14..22].copy_from_slice(&Deadline::of(attributes.expiry, now).0.to_le_bytes());
    header[22..26].copy_from_slice(&(value_len as u32).to_le_bytes());
    header[26] = key.len() as u8;
    out.extend_from_slice(&header);
    out.extend_from_slice(key);
}

/// Appends the record of a change.
#[inline]
pub fn write_change(out: &mut Vec<u8>, change: Change, now: Now) {
    let key = match change {
        Change::Item(item) => return write_item(out, item, now),
        Change::Moved(item, value) => return write_with_value(out, item, value, now),
        Change::Extended(item, extension) => return write_extension(out, item, extension, now),
        Change::Flushed => return out.push(FLUSH),
        Change::FlushDue(when) => return Control::FlushDue(Deadline::of(when, now)).write(out),
        Change::Amended(item) => {
            let attributes = item.attributes();
            out.extend([AMEND, LEASED * u8::from(attributes.leased)]);
            out.extend(Deadline::of(attributes.expiry, now).0.to_le_bytes());
            item.key()
        }
        Change::Absent(key) => {
            out.push(ABSENT);
            key
        }
        Change::PrefixFlushed(prefix) => {
            out.push(FLUSH_PREFIX);
            prefix
        }
    };
    out.push(key.len() as u8);
    out.extend_from_slice(key);
}

/// Bytes that are no record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

/// The records of one frame. It ends after the first that is malformed.
pub struct Records<'a>(pub &'a [u8]);

impl<'a> Iterator for Records<'a> {
    type Item = Result<Record<'a>, Malformed>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let [kind] = self.array()?;
        let record = self.record(kind);
        if record.is_none() {
            self.0 = &[];
        }
        Some(record.ok_or(Malformed))
    }
}

impl<'a> Records<'a> {
    #[inline]
    fn record(&mut self, kind: u8) -> Option<Record<'a>> {
        Some(match kind {
            ITEM => Record::Item(self.item()?),
            AMEND => Record::Amend {
                leased: self.array::<1>()?[0] & LEASED != 0,
                deadline: Deadline(self.number()?),
                key: self.key()?,
            },
            EXTEND => {
                let item = self.item().filter(|item| item.state & HOLD == 0)?;
                let extension = Extension {
                    added: item.value,
                    old_cas: self.number()?,
                    old_len: u32::from_le_bytes(self.array()?) as usize,
                    in_front: self.array()? != [0],
                };
                Record::Extend(item, extension)
            }
            STUB => {
                let item = self
                    .item()
                    .filter(|item| item.state & HOLD == 0 && item.value.is_empty())?;
                let location = Location(self.number()?);
                let value_len = u32::from_le_bytes(self.array()?) as usize;
                Record::Stub(
                    item,
                    Stub {
                        location,
                        value_len,
                    },
                )
            }
            ABSENT => Record::Absent(self.key()?),
            FLUSH => Record::Flush,
            FLUSH_PREFIX => Record::FlushPrefix(self.key()?),
            _ => Record::Control(self.control(kind)?),
        })
    }

    #[inline]
    fn item(&mut self) -> Option<ItemRecord<'a>> {
        let [state] = self.array()?;
        let flags = u32::from_le_bytes(self.array()?);
        let (cas, deadline) = (self.number()?, Deadline(self.number()?));
        let value_len = u32::from_le_bytes(self.array()?) as usize;
        let (key, value) = (self.key()?, self.0.split_off(..value_len)?);
        (state & HOLD == 0 || value.is_empty()).then_some(ItemRecord {
            key,
            value,
            deadline,
            state,
            flags,
            cas,
        })
    }

    fn control(&mut self, kind: u8) -> Option<Control> {
        let first = self.number()?;
        Some(match kind {
            FLUSH_DUE => Control::FlushDue(Deadline(first)),
            CAS_FLOOR => Control::CasFloor(first),
            REPLICATION_ID => Control::ReplicationId(ReplicationId {
                id: first,
                parent: self.number()?,
            }),
            BEGIN => Control::Begin { journal: first },
            COPY_SIZE => Control::CopySize { items: first },
            PARTIAL => Control::Partial(first != 0),
            SYNCED => Control::Synced(SyncPoint {
                journal: first,
                bytes: self.number()?,
            }),
            END => Control::End { items: first },
            HEARTBEAT => Control::Heartbeat(Heartbeat {
                run_id: first,
                offset: self.number()?,
                head: self.number()?,
                unix_ms: self.number()?,
            }),
            _ => return None,
        })
    }

    #[inline]
    fn key(&mut self) -> Option<&'a [u8]> {
        let [len] = self.array()?;
        let key = self.0.split_off(..usize::from(len))?;
        (1..=MAX_KEY_BYTES).contains(&key.len()).then_some(key)
    }

    #[inline]
    fn number(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }
}
