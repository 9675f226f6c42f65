//! Searches a shard's index without its lock. A writer may be changing the index meanwhile, so the
//! caller may trust a result only after it has validated the key's version.

use super::bucket::{BUCKET_BYTES, handle_at, overflow_of, slots_tagged};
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

/// Returns the bucket's first entry that has this tag.
#[inline(always)]
pub fn first_tagged(bucket: Racy, tag: u8) -> Option<Handle> {
    let slot = slots_tagged(bucket.sixteen(0), tag).next()?;
    Handle::from_raw(bucket.u32(handle_at(slot) as u16))
}

/// Returns whether a key that is not in its home bucket could be anywhere else: in a later bucket,
/// or in the new table of a resize.
#[inline(always)]
pub fn may_be_beyond(directory: &Directory, home: Racy) -> bool {
    overflow_of(home.sixteen(0)) != 0 || directory.has_table(TableId::Next)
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
            let head = bucket.sixteen(0);
            for slot in slots_tagged(head, hash.tag()) {
                let raw = bucket.u32(handle_at(slot) as u16);
                if let Some(found) = Handle::from_raw(raw).and_then(&wanted) {
                    return Some(found);
                }
            }
            if overflow_of(head) == 0 {
                break;
            }
        }
        None
    };
    search_table(TableId::Current).or_else(|| search_table(TableId::Next))
}
