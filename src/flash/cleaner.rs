//! Keeps some segments free, so that the log always has a segment to continue in.
//!
//! A segment that no stub points to is *dead*, and is freed without being read. When that frees too
//! few, the segment with the least live data is *compacted*: its live records are *rescued*, that
//! is, written again at the end of the log.
//!
//! If even that segment has too much live data to be worth compacting, the file counts as full, and
//! the oldest segment is *thinned*: its values are evicted, except those that rank well above the
//! rest of the log. Compaction then rescues the spared values like any other live records. A
//! segment that consists mostly of spared values stays where it is, which costs no write.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use super::counters::FlashEvent;
use super::format::{FlashRecord, LogAddress, NewRecord, record_bytes};
use super::log::{Log, WriteCause};
use super::scan::{Head, SegmentScan};
use super::segments::LogSegment;
use crate::clock::Now;
use crate::config::FlashPolicy;
use crate::store::{
    FoundStub, Key, Loss, Progress, Rank, Relocation, ScanCursor, Store, Stub, TierState,
};

/// Extra segments to keep free, so that opening a new segment does not make writers wait.
const SLACK_SEGMENTS: usize = 2;
/// Unless `ext_compact_under` is set, one in this many segments is kept free.
const FREE_DIVISOR: usize = 100;
/// A segment with a larger share of live data is never compacted, whatever the policy allows,
/// because compacting it might free nothing.
const MAX_LIVE_RATIO: f64 = 0.9;
/// Replaces `MAX_LIVE_RATIO` while the log is overloaded. A disk that is behind only has time to
/// compact a segment that is mostly dead.
const OVERLOADED_LIVE_RATIO: f64 = 0.5;
/// Thinning spares a value whose rank is more than this many times the rank of the lowest quarter
/// of the log (`LOW_RANKED_SHARE`).
const KEPT_RANK_FACTOR: f64 = 2.0;
const LOW_RANKED_SHARE: f64 = 0.25;
/// A thinned segment that is too full to compact stays in place if at least this share of it is
/// still live. Otherwise all its values are evicted.
const MIN_STAYING_RATIO: f64 = 0.5;
const JOURNAL_PAUSE: Duration = Duration::from_millis(1);

/// What becomes of the live values of a segment.
#[derive(Clone, Copy, PartialEq)]
enum CleaningAction {
    Compacted,
    /// Values of this rank or lower are evicted.
    Thinned(Rank),
}

/// One round of cleaning.
pub struct Cleaner<'a> {
    pub log: &'a Log,
    pub store: &'a Store,
    pub policy: FlashPolicy,
    /// While a snapshot and its journal are being loaded, the highest sequence number of the
    /// segments that the snapshot may point into. At other times, 0.
    pub loaded_sequence: u64,
    /// The cleaner sets this flag before it compacts a segment that the snapshot may point into.
    pub outdates_snapshot: &'a AtomicBool,
    pub now: &'a dyn Fn() -> Now,
}

/// Returns how many segments the cleaner should keep free.
pub fn wanted_free(policy: FlashPolicy, log: &Log) -> usize {
    let segments = log.layout.segments();
    let wanted = policy
        .compact_under
        .map_or(segments / FREE_DIVISOR, |it| it as usize);
    wanted
        .min(segments / 2)
        .max(log.low_segments() + SLACK_SEGMENTS)
}

impl Cleaner<'_> {
    /// Frees all dead segments. If there are none and too few segments are free, compacts or thins
    /// one segment. Returns `Progress::Done` if there was nothing to do, or if cleaning failed.
    pub fn step(&self) -> Progress {
        let segments = self.log.segments();
        let free = segments.iter().filter(|it| it.sequence == 0).count();
        let full: Vec<_> = segments.iter().filter(|it| it.is_full).collect();
        let dead: Vec<_> = full
            .iter()
            .copied()
            .filter(|it| self.live_bytes(it) == 0)
            .collect();
        if !dead.is_empty() {
            self.release(&dead, FlashEvent::SegmentReclaimed);
            return Progress::More;
        }
        if free >= wanted_free(self.policy, self.log) || self.log.state() == TierState::Failing {
            return Progress::Done;
        }
        let cleaned = match self.choose_victim(&full, free) {
            Some((victim, CleaningAction::Compacted)) => self.compact(victim),
            Some((victim, CleaningAction::Thinned(bar))) => self.thin(victim, bar),
            None => return Progress::Done,
        };
        Progress::more_if(cleaned.is_ok())
    }

    fn live_ratio(&self, segment: &LogSegment) -> f64 {
        self.live_bytes(segment) as f64 / segment.filled_bytes as f64
    }

    /// Returns the share of live data below which a segment may be compacted.
    fn max_live_ratio(&self) -> f64 {
        self.policy
            .max_live_ratio
            .min(match self.log.is_overloaded() {
                true => OVERLOADED_LIVE_RATIO,
                false => MAX_LIVE_RATIO,
            })
    }

    fn live_bytes(&self, segment: &LogSegment) -> usize {
        self.log.ledger.live_bytes(segment.number)
    }

    /// Picks one of the `full` segments to clean, and how to clean it. `free` is the number of
    /// segments that are already free.
    fn choose_victim<'s>(
        &self,
        full: &[&'s LogSegment],
        free: usize,
    ) -> Option<(&'s LogSegment, CleaningAction)> {
        let compactable_after = |sequence, ratio: f64| {
            let later = full.iter().copied().filter(|it| it.sequence > sequence);
            let emptiest = later.min_by_key(|it| self.live_bytes(it))?;
            (self.live_ratio(emptiest) < ratio).then_some((emptiest, CleaningAction::Compacted))
        };
        // Values that move during a load are not journaled, so moving them outdates the snapshot.
        // The snapshot's segments are therefore compacted only as a last resort.
        if self.loaded_sequence > 0 {
            let of_load = compactable_after(self.loaded_sequence, MAX_LIVE_RATIO);
            if of_load.is_some() || free > self.log.low_segments() {
                return of_load;
            }
        }
        compactable_after(0, self.max_live_ratio()).or_else(|| {
            let oldest = full
                .iter()
                .copied()
                .min_by_key(|it| (it.turn, it.sequence))?;
            // If every segment has been passed over since the log last opened a new segment, spare
            // no value, so that one segment is certain to be freed.
            let has_had_its_chance = full.iter().all(|it| it.turn == oldest.turn);
            let low_rank = (self.store.stubs().rank_at(LOW_RANKED_SHARE, (self.now)()))
                .filter(|_| !has_had_its_chance && !self.log.is_overloaded());
            let bar = low_rank.map_or(Rank::INFINITE, |it| it.times(KEPT_RANK_FACTOR));
            Some((oldest, CleaningAction::Thinned(bar)))
        })
    }

    fn compact(&self, segment: &LogSegment) -> io::Result<()> {
        if segment.sequence <= self.loaded_sequence {
            self.outdates_snapshot.store(true, SeqCst);
        }
        self.empty(segment, CleaningAction::Compacted)?;
        self.free(segment, FlashEvent::SegmentReclaimed);
        Ok(())
    }

    fn thin(&self, segment: &LogSegment, bar: Rank) -> io::Result<()> {
        self.empty(segment, CleaningAction::Thinned(bar))?;
        match self.live_ratio(segment) {
            ratio if ratio == 0.0 || bar == Rank::INFINITE => {
                self.free(segment, FlashEvent::SegmentEvicted)
            }
            ratio if ratio < self.max_live_ratio() => self.compact(segment)?,
            ratio if ratio < MIN_STAYING_RATIO => self.thin(segment, Rank::INFINITE)?,
            _ => self.log.pass_over(segment.number),
        }
        Ok(())
    }

    fn release(&self, segments: &[&LogSegment], event: FlashEvent) {
        // A snapshot may point into these segments, and only the journal records what has become of
        // those values. So the journal must be durable before the segments are reused.
        self.store.stubs().make_changes_durable((self.now)());
        for segment in segments {
            self.log.release(segment.number);
            self.log.counters.add(event, 1);
        }
    }

    /// Frees a segment whose values have been rescued or evicted, and removes any stubs that still
    /// point into it.
    fn free(&self, segment: &LogSegment, event: FlashEvent) {
        // The scan misses records that are damaged or unreadable, so only a walk of the store can
        // find their stubs.
        let is_here = |stub: Stub| LogAddress::from(stub.location).segment == segment.number;
        let (walks, mut cursor) = (self.store.walks(), ScanCursor::default());
        let mut is_lost = |stub| {
            self.log
                .counters
                .add(FlashEvent::RescueFailed, is_here(stub).into());
            is_here(stub)
        };
        while self.live_bytes(segment) > 0
            && walks
                .purge(&mut cursor, (self.now)(), &mut is_lost)
                .has_more()
        {}
        self.release(&[segment], event);
    }

    /// Rescues or evicts the segment's live values, as `fate` says. Fails if the log cannot be
    /// written, and the remaining values then stay where they are.
    fn empty(&self, segment: &LogSegment, fate: CleaningAction) -> io::Result<()> {
        let mut scan = SegmentScan::new(&self.log.layout, &self.log.counters, *segment);
        while self.live_bytes(segment) > 0
            && let Some(head) = scan.next_head()
        {
            let key = self.store.key(&head.key);
            let found = self.store.stubs().find(key, (self.now)());
            let Some(FoundStub {
                stub,
                was_read,
                rank,
            }) = found.filter(|it| it.stub.location == head.location)
            else {
                continue;
            };
            match fate {
                CleaningAction::Thinned(bar)
                    if rank <= bar || (self.policy.drop_unread && !was_read) =>
                {
                    self.evict(key, stub, None)
                }
                CleaningAction::Thinned(_) => {}
                CleaningAction::Compacted if self.policy.drop_unread && !was_read => {
                    self.evict(key, stub, Some(FlashEvent::RescueSkipped));
                }
                CleaningAction::Compacted => self.rescue(&mut scan, &head, key, stub)?,
            }
        }
        Ok(())
    }

    fn evict(&self, key: Key, stub: Stub, reason: Option<FlashEvent>) {
        let (stubs, now) = (self.store.stubs(), (self.now)());
        if stubs.remove(key, stub, Loss::Evicted, now).is_ok() {
            let counters = &self.log.counters;
            counters.add(reason.unwrap_or(FlashEvent::ValueEvicted), 1);
            counters.add(
                FlashEvent::ByteEvicted,
                record_bytes(key.bytes().len(), stub.value_len),
            );
        }
    }

    fn rescue(&self, scan: &mut SegmentScan, head: &Head, key: Key, stub: Stub) -> io::Result<()> {
        let (stubs, counters) = (self.store.stubs(), &self.log.counters);
        let record = scan.record(head);
        let Some((_, value)) = record.and_then(|record| FlashRecord::verify(stub, record)) else {
            counters.add(FlashEvent::BadChecksum, record.is_some().into());
            counters.add(FlashEvent::RescueFailed, 1);
            // An error only means that the stub has already been removed.
            _ = stubs.remove(key, stub, Loss::Damaged, (self.now)());
            return Ok(());
        };
        let pieces = [value];
        let record = NewRecord::new(key.bytes(), &pieces);
        loop {
            self.log.catch_up()?;
            let now = (self.now)();
            let copy = |shard| {
                let address = self.log.append(shard, &record, WriteCause::Compaction, now);
                address.ok().map(Into::into)
            };
            match stubs.relocate(key, (stub, value), now, copy) {
                Relocation::Moved => counters.add(FlashEvent::ValueRescued, 1),
                Relocation::Gone => {}
                Relocation::NoRoom => self.evict(key, stub, Some(FlashEvent::RescueFailed)),
                Relocation::JournalBusy => {
                    thread::sleep(JOURNAL_PAUSE);
                    continue;
                }
            }
            return Ok(());
        }
    }
}
