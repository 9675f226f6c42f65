//! Plain reads, which take no lock. The module `racy` has the rules that make them correct.
//!
//! A read has three stages, so that a caller can overlap the cache misses of many keys:
//!
//! 1. `Store::probe` computes the address of the key's bucket, and `Probe::load_bucket` prefetches
//!    that bucket.
//! 2. `Probe::load_item` notes the key's version, reads the bucket, and prefetches the start of the
//!    item and its mark. `Probe::load_value` prefetches the rest of the item, shortly before it is
//!    read.
//! 3. [`Reader::try_hit`] compares the key, has the reply written, checks that the version is
//!    unchanged, and updates the mark.
//!
//! A compressed value is copied and validated first, and only then expanded into the reply.
//!
//! If these stages give neither a hit nor a certain miss, [`Reader::finish_read`] searches once
//! more. If that fails too, the caller must use [`Store::fetch_value`](super::Store::fetch_value),
//! which takes the shard's lock.

use super::classes::ClassId;
use super::common::SharedState;
use super::hit::{Hit, RacyItem};
use super::item::Chunk;
use super::key::Key;
use super::key_events::SampledItem;
use super::probe::Probe;
use super::queue::LruQueue;
use super::racy::{MarkCell, Racy};
use super::rank::{Mark, Tick};
use super::table::ShardTable;
use crate::clock::Now;

/// Writes the reply for an item that a plain read has found.
pub trait ReplyWriter: Copy {
    /// Whether the request takes part in leases. If so, reading an item that is stale or already
    /// leased needs the lock.
    const TAKES_LEASES: bool = false;

    /// Appends the reply to `out`. The item may be torn by a concurrent write, and this method must
    /// not panic if it is. Whatever it appends for a torn item is removed again.
    fn write(self, out: &mut Vec<u8>, hit: &Hit);
}

impl<F: Fn(&mut Vec<u8>, &Hit) + Copy> ReplyWriter for F {
    #[inline(always)]
    fn write(self, out: &mut Vec<u8>, hit: &Hit) {
        self(out, hit);
    }
}

/// What a read has found, for the counters and for `watch`.
#[derive(Clone, Copy, Debug)]
pub struct Found {
    pub class: ClassId,
    pub queue: LruQueue,
    pub value_len: usize,
}

/// Why a plain read has written no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unserved {
    Absent,
    /// The caller must repeat the read under the lock. Either the value is large or on flash, or
    /// the read must change something, such as removing an expired item, or a writer has got in the
    /// way twice.
    NeedsLock,
}

/// Serves a run of plain reads, which all use the same current time.
pub struct Reader<'a> {
    table: &'a ShardTable,
    common: &'a SharedState,
    now: Now,
    tick: Tick,
}

impl<'a> Reader<'a> {
    /// Creates a reader whose reads all happen at the time `now`.
    #[inline(always)]
    pub(super) fn new(table: &'a ShardTable, now: Now) -> Self {
        let common = table.common();
        let tick = common.ranking.tick(now);
        Self {
            table,
            common,
            now,
            tick,
        }
    }

    /// Reads the key's item, and has `answer` append the reply to `out`. On an error, `out` is left
    /// as it was.
    #[cfg(any(test, feature = "internals"))]
    #[inline(always)]
    pub fn read<A: ReplyWriter>(
        &self,
        probe: &Probe<'a>,
        out: &mut Vec<u8>,
        answer: A,
    ) -> Result<Found, Unserved> {
        (self.try_hit(probe, out, answer)).map_or_else(|| self.finish_read(probe, out, answer), Ok)
    }

    /// Makes the first attempt at a read, which finds most small items, and has `answer` append the
    /// reply to `out`. On `None`, nothing has been written or recorded, and the caller must go on
    /// with [`Self::finish_read`].
    #[inline(always)]
    pub fn try_hit<A: ReplyWriter>(
        &self,
        probe: &Probe<'a>,
        out: &mut Vec<u8>,
        answer: A,
    ) -> Option<Found> {
        let (cell, chunk) = (probe.mark()?, Chunk::at(probe.memory()));
        if !chunk.is_small_item_of(probe.key().bytes) || self.needs_lock::<A>(probe, chunk) {
            return None;
        }
        self.answer(probe, (chunk, cell), None, out, answer)
    }

    /// Goes on with a read whose first attempt has found nothing. On an error, `out` is left as it
    /// was.
    #[inline(always)]
    pub fn finish_read<A: ReplyWriter>(
        &self,
        probe: &Probe<'a>,
        out: &mut Vec<u8>,
        answer: A,
    ) -> Result<Found, Unserved> {
        match self.confirms_miss(probe) {
            true => Err(Unserved::Absent),
            false => self.read_again(probe, out, answer),
        }
    }

    /// Returns whether the read must change the store, and so needs the lock: for a lease, to
    /// remove the expired item, or to carry out a flush that is due.
    #[inline(always)]
    fn needs_lock<A: ReplyWriter>(&self, probe: &Probe, chunk: Chunk<RacyItem>) -> bool {
        (A::TAKES_LEASES && chunk.needs_lease())
            || chunk.has_expired(self.now)
            || probe.directory().flush_at().has_passed(self.now)
    }

    /// Has the reply written, and keeps it if the item has not changed meanwhile.
    #[inline(always)]
    fn answer<A: ReplyWriter>(
        &self,
        probe: &Probe<'a>,
        (chunk, cell): (Chunk<RacyItem>, &MarkCell),
        expanded: Option<&[u8]>,
        out: &mut Vec<u8>,
        answer: A,
    ) -> Option<Found> {
        let (start, mark) = (out.len(), cell.get());
        let hit = Hit::new(chunk, mark, &self.common.ranking);
        let hit = expanded.map_or(hit, |plain| hit.expanded(plain));
        answer.write(out, &hit);
        if !probe.is_valid() {
            out.truncate(start);
            return None;
        }
        let class = probe.class();
        if !mark.is_current(self.tick) {
            cell.set(
                self.common
                    .ranking
                    .note_hit(probe.key().hash, mark, self.tick),
            );
        }
        if self.common.key_events.wants_hit(probe.key().hash, mark) {
            report_hit(
                self.common,
                Key { ..probe.key() },
                (probe.memory(), class, mark),
                self.now,
            );
        }
        let queue = self.common.ranking.queue(mark, self.tick);
        Some(Found {
            class,
            queue,
            value_len: hit.value_len(),
        })
    }

    /// Returns whether the probe has shown that the key is absent, and if so records the miss.
    #[inline(always)]
    fn confirms_miss(&self, probe: &Probe) -> bool {
        let (is_absent, hash) = (probe.proves_absence(), probe.key().hash);
        if is_absent {
            self.common.ranking.note_miss(hash, self.tick);
            self.common.key_events.note_miss(hash, self.now);
        }
        is_absent
    }

    /// Makes a second attempt at a read. The first attempt fails if the value is compressed, if
    /// another key has the same tag, or if a writer has got in the way.
    #[cold]
    #[inline(never)]
    fn read_again<A: ReplyWriter>(
        &self,
        probe: &Probe<'a>,
        out: &mut Vec<u8>,
        answer: A,
    ) -> Result<Found, Unserved> {
        if let Some(found) = self.read_compressed(probe, out, answer) {
            return Ok(found);
        }
        let mut probe = Probe::new(self.table, probe.key());
        probe.search();
        if self.confirms_miss(&probe) {
            return Err(Unserved::Absent);
        }
        (self.try_hit(&probe, out, answer))
            .or_else(|| self.read_compressed(&probe, out, answer))
            .ok_or(Unserved::NeedsLock)
    }

    /// Serves a compressed item. Returns `None` unless the probe has found the key's item, that
    /// item is compressed, and it does not change during the read.
    #[inline(never)]
    fn read_compressed<A: ReplyWriter>(
        &self,
        probe: &Probe<'a>,
        out: &mut Vec<u8>,
        answer: A,
    ) -> Option<Found> {
        let (cell, chunk) = (probe.mark()?, Chunk::at(probe.memory()));
        if !chunk.is_compressed_item_of(probe.key().bytes) || self.needs_lock::<A>(probe, chunk) {
            return None;
        }
        let header = chunk.block_header()?;
        let copy = |buffer: &mut Vec<u8>| {
            chunk.copy_block(header.block_len(), buffer);
            probe.is_valid()
        };
        let read = |plain: &[u8]| self.answer(probe, (chunk, cell), Some(plain), out, answer);
        self.common.dictionaries.expand(header, copy, read).ok()?
    }
}

/// Reports a hit on a sampled key. The expiry is read after the validation, so a writer may have
/// torn it. The only harm is that one item in the sample expires at the wrong time.
#[cold]
#[inline(never)]
fn report_hit(
    common: &SharedState,
    key: Key,
    (item, class, mark): (Racy, ClassId, Mark),
    now: Now,
) {
    let item = SampledItem {
        mark,
        bytes: common.classes.chunk_bytes(class) as u32,
        key_len: key.bytes.len() as u8,
        expiry: Chunk::at(item).expiry(),
    };
    common.key_events.report_hit(key.hash, item, now);
}
