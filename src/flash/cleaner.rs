//! Keeps some segments free for the log to go on in.
//!
//! A segment that no stub points to is freed as it is. When that is not enough, the one with the
//! least live data is compacted: its live records are written again. If even that one is too full to
//! be worth it, the file is full, and the oldest segment is *thinned*: its values are evicted, but for
//! those that rank well above the rest of the log. Compaction then carries those forward like any other
//! live records. A segment that is mostly such values stays where it is, which costs no write.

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

/// Extra free segments, so that starting a new one does not make writers wait.
const SLACK_SEGMENTS: usize = 2;
/// Unless it is set, this fraction of the segments is kept free.
const FREE_DIVISOR: usize = 100;
/// Compacting a fuller segment might free nothing, whatever the policy allows.
const MAX_LIVE_RATIO: f64 = 0.9;
/// A disk that is behind has time to compact only a segment that is mostly dead.
const OVERLOADED_LIVE_RATIO: f64 = 0.5;
/// Thinning keeps a value that ranks so many times higher than the lowest quarter of the log.
const KEPT_RANK_FACTOR: f64 = 2.0;
const LOW_RANKED_SHARE: f64 = 0.25;
/// A thinned segment that cannot be compacted stays if this share of it is still live.
const MIN_STAYING_RATIO: f64 = 0.5;
const JOURNAL_PAUSE: Duration = Duration::from_millis(1);

/// What becomes of the live values of a segment.
#[derive(Clone, Copy, PartialEq)]
enum CleaningAction {
    Compacted,
    /// Those of this rank or lower are evicted.
    Thinned(Rank),
}

/// One round of cleaning.
pub struct Cleaner<'a> {
    pub log: &'a Log,
    pub store: &'a Store,
    pub policy: FlashPolicy,
    /// During a load, the segments up to this place in the log are the snapshot's. Otherwise 0.
    pub loaded_sequence: u64,
    /// Set before one of those is compacted.
    pub outdates_snapshot: &'a AtomicBool,
    pub now: &'a dyn Fn() -> Now,
}

/// How many segments should be free.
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
    /// Frees the dead segments, or else one other if too few are free. It is done when it finds nothing to do.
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

    /// Only a segment with less live data than this share is compacted.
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

    /// Picks one of the `full` segments to free. `free` counts those that are free already.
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
        // Moves during a load are not journaled, so the snapshot's segments are compacted last.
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
            // If every segment has been passed over since the log last moved on, one of them must go.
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
        // A snapshot may point into them, and only the journal says what has become of those values.
        self.store.stubs().make_changes_durable((self.now)());
        for segment in segments {
            self.log.release(segment.number);
            self.log.counters.add(event, 1);
        }
    }

    /// Frees a segment that has been emptied.
    fn free(&self, segment: &LogSegment, event: FlashEvent) {
        // Where records are damaged or cannot be read, only a walk of the store finds their stubs.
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

    /// It fails if the log cannot be written. The values that are left then stay where they are.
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
            // If it has gone meanwhile, so much the better.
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
