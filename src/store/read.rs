//! Plain reads, which take no lock. The module `racy` has the rules that make them correct.
//!
//! A read has three stages, so that a caller can overlap the cache misses of many keys:
//!
//! 1. `Store::probe` computes the address of the key's bucket, and `Probe::load_bucket` prefetches
//!    that bucket.
//! 2. `Probe::load_item` notes the key's version, reads the bucket, and prefetches the start of the
//!    item and its mark. `Probe::load_value` prefetches the rest of the item, shortly before it is
//!    read.
//! 3. [`Reader::read`] compares the key, has the reply written, checks that the version is
//!    unchanged, and updates the mark.
//!
//! A compressed value is copied and validated first, and only then expanded into the reply.
//!
//! If these stages give neither a hit nor a certain miss, the reader searches once more. If that
//! fails too, the caller must use [`Store::fetch_value`](super::Store::fetch_value), which takes
//! the shard's lock.

use super::classes::ClassId;
use super::common::SharedState;
use super::hit::{Hit, RacyItem};
use super::item::Chunk;
use super::key::Hash;
use super::key_events::SampledItem;
use super::probe::{Probe, Target};
use super::queue::LruQueue;
use super::racy::MarkCell;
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
    #[inline(always)]
    pub fn read<A: ReplyWriter>(
        &self,
        probe: &Probe<'a>,
        out: &mut Vec<u8>,
        answer: A,
    ) -> Result<Found, Unserved> {
        match self.try_read(probe, out, answer) {
            Err(Unserved::NeedsLock) => self.read_again(probe, out, answer),
            settled => settled,
        }
    }

    #[inline(always)]
    fn try_read<A: ReplyWriter>(
        &self,
        probe: &Probe<'a>,
        out: &mut Vec<u8>,
        answer: A,
    ) -> Result<Found, Unserved> {
        let Some(cell) = probe.mark() else {
            return Err(self.miss(probe));
        };
        let chunk = Chunk::at(probe.memory());
        if !chunk.is_small_item_of(probe.key().bytes) || self.needs_lock::<A>(probe, chunk) {
            return Err(Unserved::NeedsLock);
        }
        self.answer(probe, (chunk, cell), None, out, answer)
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
    ) -> Result<Found, Unserved> {
        let (start, mark) = (out.len(), cell.get());
        let hit = Hit::new(chunk, mark, &self.common.ranking);
        let hit = expanded.map_or(hit, |plain| hit.expanded(plain));
        answer.write(out, &hit);
        let (Target::Item(_, class), true) = (probe.target(), probe.is_valid()) else {
            out.truncate(start);
            return Err(Unserved::NeedsLock);
        };
        if !mark.is_current(self.tick) {
            cell.set(
                self.common
                    .ranking
                    .note_hit(probe.key().hash, mark, self.tick),
            );
        }
        if self.common.key_events.wants_hit(probe.key().hash, mark) {
            self.report_hit(probe, mark);
        }
        let queue = self.common.ranking.queue(mark, self.tick);
        Ok(Found {
            class,
            queue,
            value_len: hit.value_len(),
        })
    }

    #[inline(never)]
    fn miss(&self, probe: &Probe) -> Unserved {
        if !probe.proves_absence() {
            return Unserved::NeedsLock;
        }
        let hash = probe.key().hash;
        if self.common.ranking.may_follow(hash) || self.common.key_events.knows(hash) {
            return self.report_miss(hash);
        }
        Unserved::Absent
    }

    /// Reports a miss on a key that may be sampled. This is a function of its own so that
    /// [`Self::miss`] ends in a jump, and saves no registers for the other keys.
    #[cold]
    #[inline(never)]
    fn report_miss(&self, hash: Hash) -> Unserved {
        self.common.ranking.note_miss(hash, self.tick);
        self.common.key_events.note_miss(hash, self.now);
        Unserved::Absent
    }

    /// Reports a hit on a sampled key. The expiry is read after the validation, so a writer may
    /// have torn it. The only harm is that one item in the sample expires at the wrong time.
    #[cold]
    #[inline(never)]
    fn report_hit(&self, probe: &Probe, mark: Mark) {
        if let (Target::Item(_, class), key) = (probe.target(), probe.key()) {
            let item = SampledItem {
                mark,
                bytes: self.common.classes.chunk_bytes(class) as u32,
                key_len: key.bytes.len() as u8,
                expiry: Chunk::at(probe.memory()).expiry(),
            };
            self.common.key_events.report_hit(key.hash, item, self.now);
        }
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
        (self.read_compressed(&probe, out, answer))
            .map_or_else(|| self.try_read(&probe, out, answer), Ok)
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
        self.common
            .dictionaries
            .expand(header, copy, read)
            .ok()?
            .ok()
    }
}
