//! Announces an item's departure from memory to every part of the server that must know.
//!
//! Every removal goes through this module, except for a flush, which reads no item.

use super::events::Events;
use super::outcomes::{FoundBy, Removal};
use crate::clock::Now;
use crate::store::classes::ClassId;
use crate::store::common::SharedState;
use crate::store::evictions::Evicted;
use crate::store::item::Chunk;
use crate::store::key::Hash;
use crate::store::key_events::{Happening, KeyEvents, key_head};
use crate::store::rank::Mark;
use crate::store::slabs::SmallChunk;

/// An item that is about to leave memory. Its chunk has not been freed yet, and can still be read.
#[derive(Clone, Copy)]
pub struct Departure<'a> {
    pub hash: Hash,
    pub chunk: Chunk<&'a [u8]>,
    pub class: ClassId,
    pub mark: Mark,
    pub reason: Removal,
}

impl<'a> Departure<'a> {
    /// Describes the departure of the item in a small chunk.
    #[inline(always)]
    pub fn of(hash: Hash, small: &'a SmallChunk, reason: Removal) -> Self {
        Self {
            hash,
            chunk: small.item(),
            class: small.class(),
            mark: small.mark(),
            reason,
        }
    }

    /// Returns the count of uses that the index should remember for the key, if any. A key that is
    /// evicted or has expired leaves such a *ghost*, so that it keeps its uses if it returns soon.
    #[inline(always)]
    pub fn ghost(self) -> Option<u8> {
        matches!(self.reason, Removal::Evicted | Removal::Expired(_))
            .then(|| self.mark.state().uses)
    }

    /// Announces the departure to whichever of these it concerns: the lower tier, the dictionaries,
    /// the journal, the watchers, the stats, the ranking and the key events.
    #[inline(always)]
    pub fn announce(self, common: &SharedState, shard: usize, events: &mut Events, now: Now) {
        let Self {
            chunk, class, mark, ..
        } = self;
        if self.reason != Removal::Spilled && !chunk.is_small() {
            release_value(common, shard, chunk);
        }
        if matches!(self.reason, Removal::Evicted | Removal::Lost) && common.prefix_flushes.any() {
            common.prefix_flushes.note_loss(shard, chunk.key(), now);
        }
        if self.reason != Removal::Replaced && common.key_events.wants_change(self.hash, mark) {
            report(
                &common.key_events,
                self.hash,
                chunk,
                (mark, self.reason),
                now,
            );
        }
        match self.reason {
            Removal::Evicted => {
                events.count_eviction(class, chunk, mark, now);
                if common.evictions.is_enabled() {
                    tell_watchers(common, chunk, (class, mark), now);
                }
            }
            Removal::Expired(found_by) => {
                let events = events.of_class(class);
                events.expired_unfetched += u64::from(!mark.state().fetched && !chunk.is_hold());
                match found_by {
                    FoundBy::Request => events.reclaimed += 1,
                    FoundBy::Crawler => events.crawler_reclaimed += 1,
                }
                common.ranking.note_end(self.hash, now);
            }
            Removal::Deleted => common.ranking.note_end(self.hash, now),
            Removal::Replaced | Removal::Spilled | Removal::Lost => {}
        }
    }
}

/// Adds an eviction to the log that `watch` reads. Like [`report`], it takes the departure's fields
/// one by one, because passing the whole departure would keep those fields out of registers.
#[cold]
#[inline(never)]
fn tell_watchers(
    common: &SharedState,
    chunk: Chunk<&[u8]>,
    (class, mark): (ClassId, Mark),
    now: Now,
) {
    common.evictions.add(Evicted {
        key: chunk.key().to_vec(),
        fetched: mark.state().fetched,
        ttl_seconds: chunk.expiry().remaining_seconds(now),
        idle_seconds: common.ranking.idle_seconds(mark, now),
        class,
        value_len: chunk.value_len(),
    });
}

/// Reports the departure of a sampled key as a key event. The end of a delete hold is not reported,
/// because reads miss both before and after it.
#[cold]
#[inline(never)]
fn report(
    events: &KeyEvents,
    hash: Hash,
    chunk: Chunk<&[u8]>,
    (mark, reason): (Mark, Removal),
    now: Now,
) {
    let what = match reason {
        _ if chunk.is_hold() => return,
        Removal::Replaced | Removal::Spilled => return,
        Removal::Evicted | Removal::Lost => {
            Happening::Evicted(key_head(chunk.key()), events.weight_of_change(mark))
        }
        Removal::Expired(_) => Happening::Expired,
        Removal::Deleted => Happening::Deleted,
    };
    events.report(hash, what, now);
}

/// Releases what the item's value uses outside its chunk: its place in the lower tier, and its
/// count in its dictionary's tally.
#[cold]
fn release_value(common: &SharedState, shard: usize, chunk: Chunk<&[u8]>) {
    if chunk.is_stub() {
        release_stub(common, shard, chunk);
    }
    if let Some(header) = chunk.block_header() {
        common.dictionaries.tally(shard).subtract(header);
    }
}

/// Tells the lower tier that the stub no longer points to its value.
#[cold]
pub fn release_stub(common: &SharedState, shard: usize, chunk: Chunk<&[u8]>) {
    let (tier, stub) = common.tier().zip(chunk.stub()).expect("a stub has a tier");
    tier.release(shard, chunk.key(), stub);
}
