//! Decodes the bytes of a frame into records. The bytes are untrusted, so every length is checked.

use super::*;
use crate::compress::BlockHeader;
use crate::store::{Location, MAX_KEY_BYTES};

/// The error for bytes that are not a valid record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

/// An iterator over the records of one frame. It ends after the first malformed record.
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
                let (item, stub) = self.stub()?;
                Record::Stub(item, stub)
            }
            COMPRESSED_ITEM => {
                let item = self.item()?;
                Record::Item(self.compressed(item, item.value.len())?)
            }
            COMPRESSED_STUB => {
                let (item, stub) = self.stub()?;
                Record::Stub(self.compressed(item, stub.value_len)?, stub)
            }
            DICTIONARY => Record::Dictionary(DictionaryRecord {
                id: DictionaryId(self.number()?),
                is_current: self.array()? != [0],
                bytes: {
                    let len = u32::from_le_bytes(self.array()?) as usize;
                    self.0.split_off(..len)?
                },
            }),
            FORGET_DICTIONARY => Record::ForgetDictionary(DictionaryId(self.number()?)),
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
            compression: None,
            deadline,
            state,
            flags,
            cas,
        })
    }

    fn stub(&mut self) -> Option<(ItemRecord<'a>, Stub)> {
        let item = (self.item()).filter(|item| item.state & HOLD == 0 && item.value.is_empty())?;
        let stub = Stub {
            location: Location(self.number()?),
            value_len: u32::from_le_bytes(self.array()?) as usize,
        };
        Some((item, stub))
    }

    /// Reads the dictionary ID and the plain length that end the record of a compressed item or
    /// stub, and adds them to `item`. `block_len` is the length of the compressed value.
    fn compressed(&mut self, item: ItemRecord<'a>, block_len: usize) -> Option<ItemRecord<'a>> {
        let block = BlockRecord {
            dictionary: DictionaryId(self.number()?),
            plain_len: u16::from_le_bytes(self.array()?).into(),
        };
        BlockHeader::allows(block.plain_len, block_len).then_some(ItemRecord {
            compression: Some(block),
            ..item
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
