//! Searches a shard's index without its lock. A writer may be changing the index meanwhile, so the
//! caller may trust a result only after it has validated the key's version.

use super::bucket::{BUCKET_BYTES, handle_at, overflow_at, slots_tagged};
use super::segment::home;
use super::segment_of;
use crate::store::handle::Handle;
use crate::store::key::Hash;
use crate::store::racy::{Directory, Racy, TableId};

/// Returns the offset in the arena of the key's segment of this table, and the segment's number of
/// buckets.
#[inline(always)]
fn segment(directory: &Directory, table: TableId, hash: Hash) -> Option<(usize, usize)> {
    directory.segment(table, |count| segment_of(hash.segment_bits(), count))
}

/// Returns the key's home bucket, where a search starts and most likely finds the key.
#[inline(always)]
pub fn home_bucket(directory: &Directory, hash: Hash) -> Racy<'_> {
    // Both tables lack the segment only while a writer is changing them. The reader's validation
    // then fails, so any address will do.
    let (offset, buckets) = segment(directory, TableId::Current, hash)
        .or_else(|| segment(directory, TableId::Next, hash))
        .unwrap_or_default();
    directory.at(offset + home(hash.bucket_bits(), buckets) * BUCKET_BYTES)
}

/// Returns the bucket's first entry that has this tag, and whether a later entry has the tag too.
#[inline(always)]
pub fn first_tagged(bucket: Racy, tag: u8) -> Option<(Handle, bool)> {
    let mut slots = slots_tagged(bucket.sixteen(0), tag);
    Some((handle_in(bucket, slots.next()?)?, slots.next().is_some()))
}

/// Returns the bucket's entries that have this tag.
#[inline(always)]
pub fn tagged(bucket: Racy, tag: u8) -> impl Iterator<Item = Handle> {
    slots_tagged(bucket.sixteen(0), tag).filter_map(move |slot| handle_in(bucket, slot))
}

#[inline(always)]
fn handle_in(bucket: Racy, slot: usize) -> Option<Handle> {
    Handle::from_raw(bucket.u32(handle_at(slot) as u16))
}

/// Returns whether a key that is not in its home bucket could be anywhere else: in a later bucket,
/// or in the new table of a resize.
#[inline(always)]
pub fn may_be_beyond(directory: &Directory, home: Racy, tag: u8) -> bool {
    is_passed_by(home, tag) || directory.has_table(TableId::Next)
}

/// Returns whether an entry with this tag may have probed past the bucket.
#[inline(always)]
fn is_passed_by(bucket: Racy, tag: u8) -> bool {
    // `Racy` has no load of a single byte.
    bucket.u32(overflow_at(tag) as u16).to_le_bytes()[0] != 0
}

/// Calls `wanted` for each entry that could be the key's, and returns the first result that is
/// `Some`.
#[inline]
pub fn search<T>(
    directory: &Directory,
    hash: Hash,
    wanted: impl Fn(Handle) -> Option<T>,
) -> Option<T> {
    let search_table = |table| {
        let (offset, buckets) = segment(directory, table, hash)?;
        let home = home(hash.bucket_bits(), buckets);
        for number in home..home + buckets {
            let bucket = directory.at(offset + (number & (buckets - 1)) * BUCKET_BYTES);
            for handle in tagged(bucket, hash.tag()) {
                if let Some(found) = wanted(handle) {
                    return Some(found);
                }
            }
            if !is_passed_by(bucket, hash.tag()) {
                break;
            }
        }
        None
    };
    search_table(TableId::Current).or_else(|| search_table(TableId::Next))
}
