//! Encodes changes, items and dictionaries as records.

use super::*;
use crate::compress::Dictionary;
use crate::store::{Change, Item};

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

/// Appends the record of an item, a delete hold or a stub. A compressed value is written
/// compressed.
#[inline]
pub fn write_item(out: &mut Vec<u8>, item: Item, now: Now) {
    let is_compressed = item.block_header().is_some();
    if let Some(stub) = item.stub() {
        write_header(
            out,
            if is_compressed { COMPRESSED_STUB } else { STUB },
            item,
            0,
            now,
        );
        out.extend(stub.location.0.to_le_bytes());
        out.extend((stub.value_len as u32).to_le_bytes());
    } else {
        let kind = if is_compressed { COMPRESSED_ITEM } else { ITEM };
        write_header(out, kind, item, item.stored_len(), now);
        item.copy_stored(out);
    }
    write_compression(out, item);
}

/// Appends the record of an item with `stored` as its value, even if the store has only a stub for
/// it. `stored` is the value in its stored form, which may be compressed.
fn write_with_value(out: &mut Vec<u8>, item: Item, stored: &[u8], now: Now) {
    let kind = item.block_header().map_or(ITEM, |_| COMPRESSED_ITEM);
    write_header(out, kind, item, stored.len(), now);
    out.extend_from_slice(stored);
    write_compression(out, item);
}

/// Appends the dictionary ID and the plain length that end the record of a compressed item or stub.
/// Appends nothing for a plain item.
#[inline]
fn write_compression(out: &mut Vec<u8>, item: Item) {
    if let Some(header) = item.block_header() {
        out.extend(item.dictionaries().id_in(header.slot()).0.to_le_bytes());
        out.extend((header.plain_len() as u16).to_le_bytes());
    }
}

/// Appends the record of a compressed item with its expanded value, `plain`, for a reader that does
/// not support compression.
pub fn write_plain(out: &mut Vec<u8>, item: Item, plain: &[u8], now: Now) {
    write_header(out, ITEM, item, plain.len(), now);
    out.extend_from_slice(plain);
}

/// Appends a copy of the record of a compressed item with its expanded value, `plain`, for a reader
/// that does not support compression.
pub fn write_expanded(out: &mut Vec<u8>, item: ItemRecord, plain: &[u8]) {
    write_fields(out, ITEM, &item, plain.len());
    out.extend_from_slice(plain);
}

/// Appends the record of a dictionary.
pub fn write_dictionary(out: &mut Vec<u8>, dictionary: &Dictionary, is_current: bool) {
    out.push(DICTIONARY);
    out.extend(dictionary.id().0.to_le_bytes());
    out.push(is_current.into());
    out.extend((dictionary.bytes().len() as u32).to_le_bytes());
    out.extend_from_slice(dictionary.bytes());
}

/// Appends the record that lets a reader free a dictionary.
pub fn write_forget(out: &mut Vec<u8>, id: DictionaryId) {
    out.push(FORGET_DICTIONARY);
    out.extend(id.0.to_le_bytes());
}

fn write_extension(out: &mut Vec<u8>, item: Item, extension: Extension, now: Now) {
    write_header(out, EXTEND, item, extension.added.len(), now);
    out.extend_from_slice(extension.added);
    out.extend(extension.old_cas.to_le_bytes());
    out.extend((extension.old_len as u32).to_le_bytes());
    out.push(extension.in_front.into());
}

/// Appends the fixed fields and the key of an item's record, which is everything before the value.
#[inline(always)]
fn write_header(out: &mut Vec<u8>, kind: u8, item: Item, value_len: usize, now: Now) {
    let (attributes, state) = (item.attributes(), item.eviction_state());
    let bit = |bit: u8, set: bool| bit * u8::from(set);
    let record = ItemRecord {
        key: item.key(),
        value: &[],
        compression: None,
        deadline: Deadline::of(attributes.expiry, now),
        state: bit(STALE, attributes.stale)
            | bit(LEASED, attributes.leased)
            | bit(HOLD, attributes.hold)
            | bit(FETCHED, state.fetched)
            | bit(FOUR_USES, state.uses >= 4)
            | ((state.uses % 4) << USES_SHIFT),
        flags: attributes.flags,
        cas: attributes.cas,
    };
    write_fields(out, kind, &record, value_len);
}

#[inline(always)]
fn write_fields(out: &mut Vec<u8>, kind: u8, item: &ItemRecord, value_len: usize) {
    let mut header = [kind; ITEM_HEADER_BYTES];
    header[1] = item.state;
    header[2..6].copy_from_slice(&item.flags.to_le_bytes());
    header[6..14].copy_from_slice(&item.cas.to_le_bytes());
    header[14..22].copy_from_slice(&item.deadline.0.to_le_bytes());
    header[22..26].copy_from_slice(&(value_len as u32).to_le_bytes());
    header[26] = item.key.len() as u8;
    out.extend_from_slice(&header);
    out.extend_from_slice(item.key);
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
        Change::Dictionary {
            dictionary,
            is_current,
        } => return write_dictionary(out, dictionary, is_current),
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
