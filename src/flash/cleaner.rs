//! Keeps some segments free for the log to go on in.
//!
//! A segment that no stub points to is freed as it is. When that is not enough, the one with the
//! least live data is compacted: its live records are written again. If even that one is too full to
//! be worth it, the file is full, and the values of the oldest segment are evicted.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use super::counters::Event;
use super::format::{Address, NewRecord, Record, record_bytes};
use super::log::{Cause, Log};
use super::scan::{Head, Scan};
use super::segments::Segment;
use crate::clock::Now;
use crate::config::FlashPolicy;
use crate::store::{
    FoundStub, Key, Loss, Progress, Relocation, ScanCursor, Store, Stub, TierState,
};

/// Extra free segments, so that starting a new one does not make writers wait.
const SLACK_SEGMENTS: usize = 2;
/// Unless it is set, this fraction of the segments is kept free.
const FREE_DIVISOR: usize = 100;
/// Compacting a fuller segment might free nothing, whatever the policy allows.
const MAX_LIVE_RATIO: f64 = 0.9;
/// A disk that is behind has time to compact only a segment that is mostly dead.
const OVERLOADED_LIVE_RATIO: f64 = 0.5;
const JOURNAL_PAUSE: Duration = Duration::from_millis(1);

/// What becomes of the live values of a segment.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Compacted,
    Evicted,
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
    /// Frees the dead segments, or else one other if too few are free. It is done when it has freed none.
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
            self.release(&dead, Event::SegmentReclaimed);
            return Progress::More;
        }
        if free >= wanted_free(self.policy, self.log) || self.log.state() == TierState::Failing {
            return Progress::Done;
        }
        let Some((victim, fate)) = self.choose_victim(&full, free) else {
            return Progress::Done;
        };
        if fate == Fate::Compacted && victim.sequence <= self.loaded_sequence {
            self.outdates_snapshot.store(true, SeqCst);
        }
        Progress::more_if(self.clean(victim, fate).is_ok())
    }

    fn live_bytes(&self, segment: &Segment) -> usize {
        self.log.ledger.live_bytes(segment.number)
    }

    /// Picks one of the `full` segments to free. `free` counts those that are free already.
    fn choose_victim<'s>(&self, full: &[&'s Segment], free: usize) -> Option<(&'s Segment, Fate)> {
        let compactable_after = |sequence, ratio: f64| {
            let later = full.iter().copied().filter(|it| it.sequence > sequence);
            let emptiest = later.min_by_key(|it| self.live_bytes(it))?;
            let is_worth_it =
                (self.live_bytes(emptiest) as f64) < ratio * emptiest.filled_bytes as f64;
            is_worth_it.then_some((emptiest, Fate::Compacted))
        };
        // Moves during a load are not journaled, so the snapshot's segments are compacted last.
        if self.loaded_sequence > 0 {
            let of_load = compactable_after(self.loaded_sequence, MAX_LIVE_RATIO);
            if of_load.is_some() || free > self.log.low_segments() {
                return of_load;
            }
        }
        let most = match self.log.is_overloaded() {
            true => OVERLOADED_LIVE_RATIO,
            false => MAX_LIVE_RATIO,
        };
        compactable_after(0, self.policy.max_live_ratio.min(most)).or_else(|| {
            let oldest = full.iter().copied().min_by_key(|it| it.sequence)?;
            Some((oldest, Fate::Evicted))
        })
    }

    fn release(&self, segments: &[&Segment], event: Event) {
        // A snapshot may point into them, and only the journal says what has become of those values.
        self.store.stubs().make_changes_durable((self.now)());
        for segment in segments {
            self.log.release(segment.number);
            self.log.counters.add(event, 1);
        }
    }

    fn clean(&self, segment: &Segment, fate: Fate) -> io::Result<()> {
        self.empty(segment, fate)?;
        // Where records are damaged or cannot be read, only a walk of the store finds their stubs.
        let is_here = |stub: Stub| Address::from(stub.location).segment == segment.number;
        let (walks, mut cursor) = (self.store.walks(), ScanCursor::default());
        let mut is_lost = |stub| {
            self.log
                .counters
                .add(Event::RescueFailed, is_here(stub).into());
            is_here(stub)
        };
        while self.live_bytes(segment) > 0
            && walks
                .purge(&mut cursor, (self.now)(), &mut is_lost)
                .has_more()
        {}
        let event = match fate {
            Fate::Compacted => Event::SegmentReclaimed,
            Fate::Evicted => Event::SegmentEvicted,
        };
        self.release(&[segment], event);
        Ok(())
    }

    /// It fails if the log cannot be written. The values that are left then stay where they are.
    fn empty(&self, segment: &Segment, fate: Fate) -> io::Result<()> {
        let mut scan = Scan::new(&self.log.layout, &self.log.counters, *segment);
        while self.live_bytes(segment) > 0
            && let Some(head) = scan.next_head()
        {
            let key = self.store.key(&head.key);
            let found = self.store.stubs().find(key, (self.now)());
            let Some(FoundStub { stub, was_read }) =
                found.filter(|it| it.stub.location == head.location)
            else {
                continue;
            };
            match fate {
                Fate::Evicted => self.evict(key, stub, None),
                Fate::Compacted if self.policy.drop_unread && !was_read => {
                    self.evict(key, stub, Some(Event::RescueSkipped));
                }
                Fate::Compacted => self.rescue(&mut scan, &head, key, stub)?,
            }
        }
        Ok(())
    }

    fn evict(&self, key: Key, stub: Stub, reason: Option<Event>) {
        let (stubs, now) = (self.store.stubs(), (self.now)());
        if stubs.remove(key, stub, Loss::Evicted, now).is_ok() {
            let counters = &self.log.counters;
            counters.add(reason.unwrap_or(Event::ValueEvicted), 1);
            counters.add(
                Event::ByteEvicted,
                record_bytes(key.bytes().len(), stub.value_len),
            );
        }
    }

    fn rescue(&self, scan: &mut Scan, head: &Head, key: Key, stub: Stub) -> io::Result<()> {
        let (stubs, counters) = (self.store.stubs(), &self.log.counters);
        let record = scan.record(head);
        let Some((_, value)) = record.and_then(|record| Record::verify(stub, record)) else {
            counters.add(Event::BadChecksum, record.is_some().into());
            counters.add(Event::RescueFailed, 1);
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
                Some(
                    self.log
                        .append(shard, &record, Cause::Compaction, now)?
                        .into(),
                )
            };
            match stubs.relocate(key, (stub, value), now, copy) {
                Relocation::Moved => counters.add(Event::ValueRescued, 1),
                Relocation::Gone => {}
                Relocation::NoRoom => self.evict(key, stub, Some(Event::RescueFailed)),
                Relocation::JournalBusy => {
                    thread::sleep(JOURNAL_PAUSE);
                    continue;
                }
            }
            return Ok(());
        }
    }
}
