//! The flash tier's interface to the store, the commands and the server.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};
use std::task::Waker;
use std::time::Duration;

use anyhow::Result;

use super::buffer::Buffer;
use super::cleaner::{Cleaner, wanted_free};
use super::counters::{FlashCounters, FlashEvent};
use super::format::{BLOCK_BYTES, FlashRecord, LogAddress, NewRecord, record_bytes};
use super::layout::{AlignedRange, Layout};
use super::log::{Limits, Log, RecordSource, Refusal, WriteCause};
use super::recency::{Popularity, Recency};
use super::tally::SharedTally;
use super::volume::Volume;
use crate::clock::{Clock, Now};
use crate::config::FlashSettings;
use crate::store::{
    Congested, Location, Patience, Progress, SnapshotState, Store, Stub, Tier, TierState, ValueLost,
};
use crate::sync::Wakeup;

/// How long a write waits for the disk before values are evicted.
const MAX_WAIT: Duration = Duration::from_secs(1);
/// How often the cleaner looks for dead segments while enough segments are free.
const REVIEW_INTERVAL: Duration = Duration::from_millis(250);
/// How long the cleaner pauses after a round that made no progress, so that it does not spin while
/// segments are short.
const CLEANER_PAUSE: Duration = Duration::from_millis(5);

/// Returns [`MAX_WAIT`]. In a build for tests, `RINGCACHED_FLASH_WAIT_SECONDS` overrides it, so
/// that a test which expects every value to be kept does not depend on the speed of the disk.
fn max_wait() -> Duration {
    #[cfg(feature = "internals")]
    if let Ok(seconds) = std::env::var("RINGCACHED_FLASH_WAIT_SECONDS") {
        return Duration::from_secs(seconds.parse().expect("a number of seconds"));
    }
    MAX_WAIT
}

/// The work of one background thread.
#[derive(Clone, Copy, Debug)]
pub enum FlashTask {
    Spill,
    Clean,
}

/// The figures of one segment, for `stats extstore`.
#[derive(Clone, Copy, Debug)]
pub struct SegmentStatus {
    /// The segment's position in the order of the log, from 1. A free segment has 0.
    pub sequence: u64,
    pub live_bytes: usize,
    pub filled_bytes: usize,
}

/// The state of the tier.
pub struct FlashStatus<'a> {
    pub counters: &'a FlashCounters,
    pub segments: Vec<SegmentStatus>,
    pub segment_bytes: usize,
    pub values: u64,
    /// The number of writes and reads that have not ended.
    pub queued: usize,
    /// The bytes that are queued for the disk, as a share of the limit at which writers wait.
    pub queue_fill: f64,
    pub is_failing: bool,
}

/// The flash tier of one store.
pub struct Flash {
    pub(super) log: Log,
    recency: Recency,
    reader_threads: usize,
    max_wait: Duration,
    /// Whether the snapshot's stubs are still being loaded. The cleaner does nothing meanwhile,
    /// since a segment whose stubs have yet to arrive would look dead.
    is_restoring: AtomicBool,
    /// During the load, the highest sequence number of the segments that the snapshot may point
    /// into. Afterwards, 0.
    loaded_sequence: AtomicU64,
    outdates_snapshot: AtomicBool,
    /// The sums over all loops of the `loading`, `lent` and `read` fields of
    /// [`Reads`](super::Reads).
    pub(super) loading: SharedTally,
    pub(super) lent: SharedTally,
    pub(super) read: SharedTally,
}

impl Flash {
    /// Opens the log in `volumes`, keeping what they hold, and attaches the tier to the store. The
    /// store must be empty.
    pub fn attach(
        volumes: Vec<Volume>,
        settings: &FlashSettings,
        store: &Store,
    ) -> Result<Arc<Self>> {
        let options = store.options();
        let layout = Layout::new(
            volumes,
            settings.page_bytes,
            options.max_value_bytes,
            options.threads,
        )?;
        let limits = Limits {
            queue_bytes: settings.queue_bytes(options.memory_bytes as usize),
            max_value_bytes: options.max_value_bytes,
            bytes_per_second: settings.write_limit,
        };
        let log = Log::open(layout, store.shard_count(), options.threads, limits);
        let last_sequence = log.segments().iter().map(|it| it.sequence).max();
        let flash = Arc::new(Self {
            log,
            loaded_sequence: AtomicU64::new(last_sequence.unwrap_or(0)),
            recency: Recency::new(options.memory_bytes),
            reader_threads: settings.threads.div_ceil(options.threads),
            max_wait: max_wait(),
            is_restoring: AtomicBool::new(true),
            outdates_snapshot: AtomicBool::new(false),
            loading: SharedTally::default(),
            lent: SharedTally::default(),
            read: SharedTally::default(),
        });
        store.attach_tier(flash.clone());
        Ok(flash)
    }

    /// Runs a background task on the calling thread, until [`Self::stop`] is called.
    pub fn run(&self, task: FlashTask, store: &Store, clock: Clock) {
        match task {
            FlashTask::Spill => self.log.keep_writing(),
            FlashTask::Clean => self.keep_cleaning(store, clock),
        }
    }

    fn keep_cleaning(&self, store: &Store, clock: Clock) {
        loop {
            if !self.clean(store, &|| clock.now()).has_more() {
                self.log.sleep(CLEANER_PAUSE);
            }
            let wanted = wanted_free(store.admin().policy().flash, &self.log);
            if self.log.wait_for_shortage(wanted, REVIEW_INTERVAL) == Wakeup::Stop {
                return;
            }
        }
    }

    /// Runs one round of the cleaner. Returns `Progress::Done` if the round made no progress.
    pub fn clean(&self, store: &Store, now: &dyn Fn() -> Now) -> Progress {
        if self.is_restoring.load(Relaxed) {
            return Progress::Done;
        }
        let cleaner = Cleaner {
            log: &self.log,
            store,
            policy: store.admin().policy().flash,
            loaded_sequence: self.loaded_sequence.load(Relaxed),
            outdates_snapshot: &self.outdates_snapshot,
            now,
        };
        cleaner.step()
    }

    /// Tells every background task to end.
    pub fn stop(&self) {
        self.log.stop();
    }

    /// Registers a loop's waker, which is woken whenever writes that wait for the disk may go on.
    pub fn add_waker(&self, waker: Waker) {
        self.log.add_waker(waker);
    }

    /// Reports how long a write has waited for the disk. Once that reaches [`MAX_WAIT`], writes
    /// stop waiting and values are evicted instead.
    pub fn note_wait(&self, waited_ms: u64) {
        if u128::from(waited_ms) >= self.max_wait.as_millis() {
            self.log.overload();
        }
    }

    /// Returns how many reader threads each loop gets when it has no io_uring.
    pub fn reader_threads(&self) -> usize {
        self.reader_threads
    }

    /// Counts a hit, and returns whether the value should move back to memory. Besides the values
    /// that are read often, one in `recache_rate` hits on items that were read before moves its
    /// value back. With a rate of 0, no value moves. `read_bytes` is the total read from flash so
    /// far.
    pub(super) fn note_hit(
        &self,
        stub: Stub,
        was_read: bool,
        read_bytes: u64,
        recache_rate: u32,
    ) -> Popularity {
        self.count(FlashEvent::Hit);
        let rate @ 1.. = recache_rate else {
            return Popularity::Cold;
        };
        match self.recency.note_read(stub.location, read_bytes) {
            Popularity::Cold if was_read && fastrand::u32(..rate) == 0 => Popularity::Hot,
            popularity => popularity,
        }
    }

    /// Counts one event.
    pub fn count(&self, event: FlashEvent) {
        self.log.counters.add(event, 1);
    }

    /// Returns the tier's current state, for `stats`.
    pub fn status(&self) -> FlashStatus<'_> {
        let segments = self
            .log
            .segments()
            .into_iter()
            .map(|segment| SegmentStatus {
                sequence: segment.sequence,
                live_bytes: self.log.ledger.live_bytes(segment.number),
                filled_bytes: segment.filled_bytes,
            });
        let (batches, queue_fill) = self.log.backlog();
        let [ended, begun] =
            [FlashEvent::ReadEnded, FlashEvent::ReadBegun].map(|it| self.log.counters.get(it));
        FlashStatus {
            counters: &self.log.counters,
            segments: segments.collect(),
            segment_bytes: self.log.layout.segment_bytes(),
            values: self.log.ledger.values(),
            queue_fill,
            queued: batches + begun.saturating_sub(ended) as usize,
            is_failing: self.log.state() == TierState::Failing,
        }
    }

    /// Returns the aligned part of a file that holds a stub's record.
    pub(super) fn span_of(&self, key: &[u8], stub: Stub) -> AlignedRange {
        let LogAddress {
            segment, offset, ..
        } = stub.location.into();
        (self.log.layout).span(
            segment,
            offset..offset + record_bytes(key.len(), stub.value_len),
        )
    }

    /// Copies a record that is still in the write queue into `buffer`, at the position where a read
    /// of `span` would put it.
    pub(super) fn copy_if_queued(
        &self,
        stub: Stub,
        span: &AlignedRange,
        buffer: &mut [u8],
    ) -> RecordSource {
        let place = &mut buffer[span.wanted.clone()];
        (self.log).copy_if_queued(stub.location.into(), place.len(), place)
    }

    /// Counts a read that has ended, and checks its result. Fails unless `record` is intact and is
    /// the record of `key` and `stub`.
    pub(super) fn check_read(
        &self,
        key: &[u8],
        stub: Stub,
        record: io::Result<&[u8]>,
    ) -> Result<(), ValueLost> {
        let counters = &self.log.counters;
        let record = record.inspect_err(|error| counters.add_error("read", error));
        let record = record.map_err(|_| ValueLost)?;
        counters.add(FlashEvent::ValueRead, 1);
        counters.add(FlashEvent::ByteRead, record.len());
        if FlashRecord::verify(stub, record).is_some_and(|(found, _)| found == key) {
            return Ok(());
        }
        // If the segment has been freed or reused since the read began, the mismatch does not count
        // as damage.
        if self.holds(stub.location.into()) {
            counters.add(FlashEvent::BadChecksum, 1);
        }
        Err(ValueLost)
    }

    fn holds(&self, address: LogAddress) -> bool {
        let segment = self.log.segment(address.segment);
        segment.is_some_and(|it| it.sequence > 0 && it.generation == address.generation)
    }
}

impl Tier for Flash {
    fn state(&self) -> TierState {
        self.log.state()
    }

    fn capacity_bytes(&self) -> u64 {
        (self.log.layout.segments() * self.log.layout.segment_bytes()) as u64
    }

    fn put(
        &self,
        shard: usize,
        key: &[u8],
        value: &[&[u8]],
        patience: Patience,
        now: Now,
    ) -> Result<Option<Location>, Congested> {
        if patience == Patience::Waits && self.state() == TierState::Congested {
            return Err(Congested);
        }
        let (record, counters) = (NewRecord::new(key, value), &self.log.counters);
        match self.log.append(shard, &record, WriteCause::Spill, now) {
            Ok(address) => {
                counters.add(FlashEvent::ValueSpilled, 1);
                counters.add(FlashEvent::ByteSpilled, record.bytes());
                return Ok(Some(address.into()));
            }
            // Other shards may have filled the queue since the check for congestion above.
            Err(Refusal::Behind) if patience == Patience::Waits => return Err(Congested),
            Err(Refusal::Behind | Refusal::Hopeless) => counters.add(FlashEvent::RefusedSpill, 1),
            Err(Refusal::Limited) => counters.add(FlashEvent::LimitedSpill, 1),
        }
        Ok(None)
    }

    fn adopt(&self, shard: usize, key: &[u8], stub: Stub) -> Result<(), ValueLost> {
        let (address, len) = (
            LogAddress::from(stub.location),
            record_bytes(key.len(), stub.value_len),
        );
        let is_within = address.offset >= BLOCK_BYTES
            && address.offset + len <= self.log.layout.segment_bytes();
        let adopts = self.is_restoring.load(Relaxed) && is_within && self.holds(address);
        (adopts.then(|| self.log.ledger.add(shard, address.segment, len))).ok_or(ValueLost)
    }

    fn end_restore(&self) {
        self.is_restoring.store(false, Relaxed);
    }

    fn end_load(&self) -> SnapshotState {
        match self.loaded_sequence.swap(0, SeqCst) > 0 && self.outdates_snapshot.load(SeqCst) {
            true => SnapshotState::Outdated,
            false => SnapshotState::Intact,
        }
    }

    fn release(&self, shard: usize, key: &[u8], stub: Stub) {
        let segment = LogAddress::from(stub.location).segment;
        (self.log.ledger).subtract(shard, segment, record_bytes(key.len(), stub.value_len));
    }

    fn release_all(&self, shard: usize) {
        self.log.ledger.clear(shard);
    }

    fn read(&self, key: &[u8], stub: Stub) -> Option<Vec<u8>> {
        let span = self.span_of(key, stub);
        let mut buffer = Buffer::new(span.len);
        let outcome = match self.copy_if_queued(stub, &span, &mut buffer) {
            RecordSource::Queue => Ok(()),
            RecordSource::File => span.check(span.read(&mut buffer)),
        };
        let record = &buffer[span.wanted];
        self.check_read(key, stub, outcome.map(|()| record)).ok()?;
        Some(record[record.len() - stub.value_len..].to_vec())
    }

    fn wait_for_room(&self) {
        self.log.wait_for_room(self.max_wait);
    }

    fn sync(&self) -> io::Result<()> {
        self.log.flush()?;
        let synced = self.log.layout.sync();
        synced.inspect_err(|error| self.log.counters.add_error("sync", error))
    }
}
