//! The log that all threads share. It decides who may append, writes the batches out, and makes
//! writers wait when the disk is behind.
//!
//! The log is *behind* when its write queue is full or too few segments are free. It is then
//! *congested*, and writes that need memory wait. Once a write has waited too long, the log is
//! *overloaded* instead, and values are evicted until the disk has caught up.
//!
//! Locks are taken in this order: a shard, a lane, the log's state. The state's lock is never held
//! while a record is copied, or during disk IO.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Condvar, Mutex, MutexGuard};
use std::task::Waker;
use std::time::Duration;

use super::batch::BatchRun;
use super::buffer::Buffer;
use super::counters::{FlashCounters, FlashEvent};
use super::format::{BLOCK_BYTES, LogAddress, NewRecord, SegmentHeader};
use super::lane::SpillLane;
use super::layout::Layout;
use super::ledger::Ledger;
use super::queue::{BATCH_BYTES, WriteQueue};
use super::rate::RateLimit;
use super::segments::{LogSegment, Segments};
use crate::clock::Now;
use crate::store::{PAGE_BYTES, Progress, TierState};
use crate::sync::{NO_PANIC, Padded, PerLoop, Wakeup, lock};

/// The number of free segments that only compaction may use, so that it can always make progress.
const KEPT_SEGMENTS: usize = 1;
/// How far the queue may grow beyond the limit at which writers wait. This leaves room for the
/// spills of a write that has already begun, or of a page move.
const OVERRUN_BYTES: usize = 8 << 20;
/// The most bytes of the log that a loop reserves at a time.
const MAX_RUN_BYTES: usize = 64 << 10;
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Why a record is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WriteCause {
    Spill,
    Compaction,
}

/// Why the log has not taken a record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    /// The disk or the cleaner is behind, and waiting will help.
    Behind,
    /// The record is longer than a segment, or a writer has already waited in vain.
    Hopeless,
    /// `ext_write_limit` has been reached.
    Limited,
}

/// Where a record is read from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RecordSource {
    /// The record is still in the write queue, and has been copied from there.
    Queue,
    File,
}

/// The bounds on what is written.
#[derive(Clone, Copy)]
pub struct Limits {
    /// Writers wait while at least this many bytes are queued for the disk.
    pub queue_bytes: usize,
    pub max_value_bytes: usize,
    pub bytes_per_second: Option<usize>,
}

struct LogState {
    queue: WriteQueue,
    rate: Option<RateLimit>,
    /// Whether a writer has waited in vain. If so, values are evicted until the disk has caught up.
    is_overloaded: bool,
    is_stopping: bool,
    /// The wakers of the loops, which are woken when congestion ends.
    wakers: Vec<Waker>,
}

/// The records on flash and on their way there.
pub struct Log {
    pub layout: Layout,
    pub ledger: Ledger,
    pub counters: FlashCounters,
    limits: Limits,
    lanes: PerLoop<Mutex<SpillLane>>,
    max_run_bytes: usize,
    state: Padded<Mutex<LogState>>,
    /// Signalled when a batch is sealed or written, when a segment is freed, and on a stop.
    changed: Condvar,
    /// Held for the whole of a disk write, so that batches are written in order.
    writing: Mutex<()>,
    /// For each segment, the offset before which its records are in the file.
    written: Box<[AtomicU32]>,
    is_congested: AtomicBool,
    is_failing: AtomicBool,
    /// Until this uptime, spills are refused as `Refusal::Limited` without locking the state.
    limited_until_ms: AtomicU64,
    /// Until this uptime, spills are refused as `Refusal::Hopeless` without locking the state.
    hopeless_until_ms: AtomicU64,
}

impl Log {
    /// Opens the log, and reads the header of every segment.
    pub fn open(layout: Layout, shards: usize, loops: usize, limits: Limits) -> Self {
        let (counters, segment_bytes) = (FlashCounters::new(loops), layout.segment_bytes());
        let header = |segment| {
            let header = layout.read_header(segment);
            (header.inspect_err(|error| counters.add_error("read", error))).ok()?
        };
        let headers: Vec<_> = (0..layout.segments()).map(header).collect();
        let segments = Segments::new(&headers, segment_bytes);
        let written = |segment: &LogSegment| AtomicU32::new(segment.filled_bytes as u32);
        // With this bound on runs, the batches that wait to ripen take at most half of the queue.
        let max_run_bytes = MAX_RUN_BYTES.min(limits.queue_bytes / 4 / loops);
        Self {
            lanes: PerLoop::new(loops),
            max_run_bytes,
            written: segments.all().iter().map(written).collect(),
            state: Padded(Mutex::new(LogState {
                queue: WriteQueue::new(
                    segments,
                    segment_bytes,
                    limits.queue_bytes + 2 * BATCH_BYTES,
                    2 * (loops - 1) * max_run_bytes,
                ),
                rate: limits.bytes_per_second.map(RateLimit::new),
                is_overloaded: false,
                is_stopping: false,
                wakers: Vec::new(),
            })),
            ledger: Ledger::new(shards, layout.segments()),
            layout,
            counters,
            limits,
            changed: Condvar::new(),
            writing: Mutex::new(()),
            is_congested: AtomicBool::new(false),
            is_failing: AtomicBool::new(false),
            limited_until_ms: AtomicU64::new(0),
            hopeless_until_ms: AtomicU64::new(0),
        }
    }

    /// Returns whether the log can take values, without taking a lock.
    pub fn state(&self) -> TierState {
        match (
            self.is_failing.load(Relaxed),
            self.is_congested.load(Relaxed),
        ) {
            (true, _) => TierState::Failing,
            (false, true) => TierState::Congested,
            (false, false) => TierState::Ready,
        }
    }

    /// Registers a loop's waker, which is woken whenever congestion ends.
    pub fn add_waker(&self, waker: Waker) {
        lock(&self.state).wakers.push(waker);
    }

    fn is_behind(&self, queue: &WriteQueue, limit_bytes: usize) -> bool {
        queue.waiting_bytes() >= limit_bytes || queue.segments.free() <= self.low_segments()
    }

    /// Returns the number of free segments at or below which writers wait. With one more free
    /// segment, a write has room to spill a page of values and the largest value, unless the files
    /// are tiny.
    pub fn low_segments(&self) -> usize {
        let per_write =
            (PAGE_BYTES + self.limits.max_value_bytes).div_ceil(self.layout.segment_bytes());
        KEPT_SEGMENTS.max(per_write.min(self.layout.segments() / 4))
    }

    /// Updates the congestion flags after a change to the state, unlocks the state, and wakes
    /// everyone who waits.
    fn publish(&self, mut state: MutexGuard<LogState>) {
        let limit_bytes = self.limits.queue_bytes;
        // A writer that waits for the disk must not also wait for more records to ripen the
        // batches.
        if state.is_overloaded || self.is_behind(&state.queue, limit_bytes) {
            state.queue.ripen_all();
        }
        self.hopeless_until_ms.store(0, Relaxed);
        state.is_overloaded &= self.is_behind(&state.queue, limit_bytes.div_ceil(2));
        let is_congested = !state.is_overloaded && self.is_behind(&state.queue, limit_bytes);
        if self.is_congested.swap(is_congested, Relaxed) && !is_congested {
            state.wakers.iter().for_each(Waker::wake_by_ref);
        }
        drop(state);
        self.changed.notify_all();
    }

    /// Appends a record, and counts it as live for `shard`. The caller must hold the shard's lock.
    pub fn append(
        &self,
        shard: usize,
        record: &NewRecord,
        cause: WriteCause,
        now: Now,
    ) -> Result<LogAddress, Refusal> {
        // The lane stays locked until the ledger has counted the record. That keeps the record's
        // batch from being written, and its segment from looking dead, in the meantime.
        let mut lane = lock(self.lanes.own());
        let address = match (cause == WriteCause::Spill)
            .then(|| lane.push(record))
            .flatten()
        {
            Some(address) => address,
            None => {
                let mut run = self.reserve(&mut lane, record.bytes(), cause, now)?;
                let address = run.push(record).expect("the run has room for one record");
                lane.keep(run);
                address
            }
        };
        self.ledger.add(shard, address.segment, record.bytes());
        Ok(address)
    }

    /// Reserves a run with room for a record of `len` bytes. For a spill, the run may also have
    /// room for the lane's later spills.
    fn reserve(
        &self,
        lane: &mut SpillLane,
        len: usize,
        cause: WriteCause,
        now: Now,
    ) -> Result<BatchRun, Refusal> {
        let (is_spill, now_ms) = (cause == WriteCause::Spill, now.uptime_ms());
        if is_spill && now_ms < self.limited_until_ms.load(Relaxed) {
            return Err(Refusal::Limited);
        }
        if len > self.layout.segment_bytes() - BLOCK_BYTES
            || (is_spill && now_ms < self.hopeless_until_ms.load(Relaxed))
        {
            return Err(Refusal::Hopeless);
        }
        let mut state = lock(&self.state);
        if is_spill && state.rate.as_mut().is_some_and(|it| !it.has_credit(now)) {
            self.limited_until_ms.store(now_ms + 1, Relaxed);
            return Err(Refusal::Limited);
        }
        let limit_bytes = match state.is_overloaded && is_spill {
            true => self.limits.queue_bytes,
            false => self.limits.queue_bytes + self.limits.max_value_bytes + OVERRUN_BYTES,
        };
        let standing = |it: &WriteQueue| (it.waiting().end, it.waiting_bytes(), it.segments.free());
        let (before, mut run) = (standing(&state.queue), None);
        if state.queue.waiting_bytes() < limit_bytes {
            let returned_bytes = lane.run().map_or(0, |run| state.queue.take_back(run));
            let (records, kept) = match cause {
                WriteCause::Spill => (lane.wanted_records(len, self.max_run_bytes), KEPT_SEGMENTS),
                WriteCause::Compaction => (1, 0),
            };
            run = state.queue.reserve(len, records, kept);
            let taken_bytes = run.as_ref().map_or(0, BatchRun::room);
            (state.rate.iter_mut())
                .for_each(|it| it.spend(taken_bytes as i64 - returned_bytes as i64));
        }
        let refusal = match state.is_overloaded {
            true => Refusal::Hopeless,
            false => Refusal::Behind,
        };
        if standing(&state.queue) != before {
            (self.counters).add(
                FlashEvent::SegmentOpened,
                before.2 - state.queue.segments.free(),
            );
            self.publish(state);
        } else if run.is_none() && is_spill && state.is_overloaded {
            self.hopeless_until_ms.store(now_ms + 1, Relaxed);
        }
        run.ok_or(refusal)
    }

    /// Copies a record to the start of `buffer` if the record is still in the write queue.
    /// Otherwise returns `RecordSource::File`, and the caller must read the file.
    pub fn copy_if_queued(
        &self,
        address: LogAddress,
        len: usize,
        buffer: &mut [u8],
    ) -> RecordSource {
        if address.offset < self.written[address.segment].load(Acquire) as usize {
            return RecordSource::File;
        }
        let Some(batch) = lock(&self.state).queue.find(address, len) else {
            return RecordSource::File;
        };
        batch.copy_record(address, &mut buffer[..len]);
        RecordSource::Queue
    }

    /// Writes the oldest ripe batch, if there is one. A batch whose write fails stays in the queue,
    /// and still serves reads.
    pub fn write_next(&self) -> io::Result<Progress> {
        let _writing = lock(&self.writing);
        let Some(sealed) = lock(&self.state).queue.oldest() else {
            return Ok(Progress::Done);
        };
        let (batch, _) = sealed.extent();
        self.lanes.iter().for_each(|lane| lock(lane).leave(batch));
        let (start, bytes) = (
            batch.start,
            sealed.bytes().expect("every lane has left the batch"),
        );
        if let Err(error) = self.layout.write(start.segment, start.offset, bytes) {
            self.counters.add_error("write", &error);
            if !self.is_failing.swap(true, Relaxed) {
                log::error!("evicting values until the flash tier can be written again");
            }
            self.publish(lock(&self.state));
            return Err(error);
        }
        if self.is_failing.swap(false, Relaxed) {
            log::info!("the flash tier can be written again");
        }
        self.counters.add(FlashEvent::ByteWritten, bytes.len());
        self.written[start.segment].store((start.offset + bytes.len()) as u32, Release);
        let mut state = lock(&self.state);
        state.queue.pop(sealed);
        self.publish(state);
        Ok(Progress::More)
    }

    /// Runs the writer thread, which writes batches as they ripen, until [`Self::stop`] is called.
    pub fn keep_writing(&self) {
        while self.wait_while(Duration::MAX, |state| state.queue.waiting().is_empty())
            == Wakeup::Work
        {
            if self.write_next().is_err() {
                self.sleep(RETRY_INTERVAL);
            }
        }
    }

    /// Writes every record that has been added so far.
    pub fn flush(&self) -> io::Result<()> {
        let mut state = lock(&self.state);
        state.queue.seal();
        state.queue.ripen_all();
        let end = state.queue.waiting().end;
        self.publish(state);
        while lock(&self.state).queue.waiting().start < end {
            self.write_next()?;
        }
        Ok(())
    }

    /// Writes batches until the queue is within its limit. A thread calls this before it appends.
    pub fn catch_up(&self) -> io::Result<()> {
        while lock(&self.state).queue.waiting_bytes() > self.limits.queue_bytes {
            self.write_next()?;
        }
        Ok(())
    }

    fn wait_while(&self, timeout: Duration, waits: impl Fn(&LogState) -> bool) -> Wakeup {
        let waits = |state: &mut LogState| !state.is_stopping && waits(state);
        let woken = (self.changed).wait_timeout_while(lock(&self.state), timeout, waits);
        match woken.expect(NO_PANIC).0.is_stopping {
            true => Wakeup::Stop,
            false => Wakeup::Work,
        }
    }

    /// Waits for the congestion to end. If it lasts longer than `timeout`, marks the log as
    /// overloaded.
    pub fn wait_for_room(&self, timeout: Duration) {
        if self.state() == TierState::Congested {
            let is_congested = |_: &mut LogState| self.state() == TierState::Congested;
            let woken = (self.changed).wait_timeout_while(lock(&self.state), timeout, is_congested);
            let has_timed_out = woken.expect(NO_PANIC).1.timed_out();
            if has_timed_out {
                self.overload();
            }
        }
    }

    /// Marks a congested log as overloaded, so that writers stop waiting and values are evicted
    /// until the disk has caught up.
    pub fn overload(&self) {
        let mut state = lock(&self.state);
        state.is_overloaded |= self.is_congested.load(Relaxed);
        self.publish(state);
    }

    /// Returns whether values are being evicted because the disk is behind.
    pub fn is_overloaded(&self) -> bool {
        lock(&self.state).is_overloaded
    }

    /// Sleeps until fewer than `wanted` segments are free, or for at most `timeout`.
    pub fn wait_for_shortage(&self, wanted: usize, timeout: Duration) -> Wakeup {
        self.wait_while(timeout, |state| state.queue.segments.free() >= wanted)
    }

    /// Sleeps for `time`, or until the log is stopped.
    pub fn sleep(&self, time: Duration) -> Wakeup {
        self.wait_while(time, |_| true)
    }

    /// Tells the writer thread and the cleaner thread to end.
    pub fn stop(&self) {
        let mut state = lock(&self.state);
        state.is_stopping = true;
        self.publish(state);
    }

    /// Returns the state of every segment.
    pub fn segments(&self) -> Vec<LogSegment> {
        lock(&self.state).queue.segments.all().to_vec()
    }

    /// Returns the state of a segment, or `None` if no segment has this number.
    pub fn segment(&self, number: usize) -> Option<LogSegment> {
        lock(&self.state).queue.segments.all().get(number).copied()
    }

    /// Returns the number of ripe batches that wait for the disk, and the bytes of all sealed
    /// batches as a share of the queue's limit.
    pub fn backlog(&self) -> (usize, f64) {
        let queue = &lock(&self.state).queue;
        let share = queue.waiting_bytes() as f64 / self.limits.queue_bytes as f64;
        (queue.waiting().count(), share)
    }

    /// Leaves a full segment in place for another round of the log, before it counts as the oldest
    /// segment again.
    pub fn pass_over(&self, segment: usize) {
        lock(&self.state).queue.segments.pass_over(segment);
    }

    /// Frees a full segment that no stub points to.
    pub fn release(&self, segment: usize) {
        // Mark the segment as free in its header, so that the next start knows that it is free
        // before loading any stub.
        let header = SegmentHeader {
            sequence: 0,
            ..lock(&self.state).queue.segments.header(segment)
        };
        let mut block = Buffer::new(BLOCK_BYTES);
        header.write(&mut block);
        match self.layout.write(segment, 0, &block) {
            Ok(()) => self.counters.add(FlashEvent::ByteWritten, BLOCK_BYTES),
            Err(error) => self.counters.add_error("write", &error),
        }
        self.written[segment].store(0, Release);
        let mut state = lock(&self.state);
        state.queue.segments.release(segment);
        self.publish(state);
    }
}
