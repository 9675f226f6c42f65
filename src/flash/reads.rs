//! One loop's reads from flash, from the request that wants a value to the reply that carries it.
//!
//! A request whose value is on flash does not run at once. Its connection asks for that value and
//! for the values of the requests behind it. These form a *group*, and the connection is woken when
//! the whole group has arrived. The request then runs from the start, and uses the value only if
//! the key's stub still points to the same location. So a reply always reflects a single moment,
//! whatever has happened to the key during the read.
//!
//! This module does no IO. The loop passes each [`DiskRead`] to its driver, and hands the read back
//! when it has ended.

use std::collections::VecDeque;
use std::io;
use std::ops::{Deref, Range};
use std::os::fd::RawFd;
use std::sync::Arc;

use foldhash::HashMap;

use super::buffer::{AlignedBufferPool, Buffer};
use super::counters::FlashEvent;
use super::layout::AlignedRange;
use super::log::RecordSource;
use super::recency::Popularity;
use super::tally::LoopTally;
use super::tier::Flash;
use crate::clock::Now;
use crate::store::{KeyBytes, Location, Stub};

/// The cap on the memory that all loops together use for reads in flight and for values whose
/// requests have yet to run. The same amount again may be lent to replies that are being sent.
const MIN_CAP_BYTES: usize = 12 << 20;
/// With many loops, each of the two caps on read memory grows to this many bytes a loop.
const CAP_BYTES_PER_LOOP: usize = 3 << 19;
/// A connection reads ahead for its later requests until its group has this many bytes of values.
const GROUP_BYTES: usize = 2 << 20;
/// A group that its connection has not used for this long is dropped, because the connection has
/// stalled or the values are outdated.
const KEPT_MS: u64 = 1000;
/// Replaces `KEPT_MS` while the memory for reads is used up.
const KEPT_WHILE_SHORT_MS: u64 = 50;

/// A value that has been read and verified.
pub struct FlashValue {
    buffer: Buffer,
    range: Range<usize>,
}

impl Deref for FlashValue {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}

/// What has become of a value that a connection has asked for.
pub enum Arrival<'a> {
    Value(&'a [u8]),
    /// The record is damaged, its segment has been reused, or the disk has failed.
    Lost,
}

/// A read for a driver to carry out. Its buffer stays at the same address when the read is moved.
pub struct DiskRead {
    connection: usize,
    key: KeyBytes,
    stub: Stub,
    span: AlignedRange,
    buffer: Buffer,
}

impl DiskRead {
    /// Returns the file to read, the offset in the file, and the buffer to fill.
    pub fn target(&mut self) -> (RawFd, u64, &mut [u8]) {
        let descriptor = self.span.descriptor.expect("a ring reads real files");
        (
            descriptor,
            self.span.offset,
            &mut self.buffer[..self.span.len],
        )
    }

    /// Returns the length of the value that is being read.
    pub fn value_len(&self) -> usize {
        self.stub.value_len
    }

    /// Returns whether the read should be repeated, because it ended short or with an error that
    /// does not mean that the value is lost.
    pub fn was_interrupted(&self, outcome: &io::Result<usize>) -> bool {
        self.span.was_interrupted(outcome)
    }

    /// Carries out the read on the calling thread, which blocks until the disk answers.
    pub fn perform(&mut self) -> io::Result<usize> {
        self.span.read(&mut self.buffer)
    }
}

/// The values that one connection has asked for.
#[derive(Default)]
struct ReadGroup {
    /// The values whose reads have not begun. `wanted_bytes` is their total length.
    wanted: Vec<(KeyBytes, Stub)>,
    wanted_bytes: usize,
    in_flight: usize,
    /// The values whose reads have ended. A lost value is `None`.
    arrived: VecDeque<(Location, Option<FlashValue>)>,
    used_at_ms: u64,
}

impl ReadGroup {
    fn is_loading(&self) -> bool {
        self.in_flight > 0 || !self.wanted.is_empty()
    }

    fn position(&self, stub: Stub) -> Option<usize> {
        self.arrived.iter().position(|(it, _)| *it == stub.location)
    }
}

/// The flash reads of one loop. Each connection is identified by a number.
pub struct Reads {
    flash: Arc<Flash>,
    groups: HashMap<usize, ReadGroup>,
    /// The connections whose reads have not begun, in the order in which they asked.
    queue: VecDeque<usize>,
    /// The reads of the most recently begun group that have yet to be handed to the driver.
    begun: VecDeque<(usize, KeyBytes, Stub)>,
    woken: VecDeque<usize>,
    buffers: AlignedBufferPool,
    /// The memory in the buffers of reads in flight and of values that have arrived.
    loading: LoopTally,
    /// The memory in the buffers that replies are being sent from.
    lent: LoopTally,
    /// The bytes of all records read since the start. The tier's `recency` uses this as its clock.
    read: LoopTally,
    /// The cap on the sum of all loops' `loading`, and separately on the sum of their `lent`.
    cap_bytes: usize,
    /// This loop's share of `cap_bytes`.
    limit_bytes: usize,
    expired_at_ms: u64,
}

impl Reads {
    /// Creates the state for one loop, in a server that has `loops` loops.
    pub fn new(flash: Arc<Flash>, loops: usize) -> Self {
        let cap_bytes = MIN_CAP_BYTES.max(loops * CAP_BYTES_PER_LOOP);
        let limit_bytes = cap_bytes / loops;
        Self {
            loading: LoopTally::new(&flash.loading),
            lent: LoopTally::new(&flash.lent),
            read: LoopTally::new(&flash.read),
            flash,
            groups: HashMap::default(),
            queue: VecDeque::new(),
            begun: VecDeque::new(),
            woken: VecDeque::new(),
            buffers: AlignedBufferPool::new(limit_bytes),
            cap_bytes,
            limit_bytes,
            expired_at_ms: 0,
        }
    }

    /// Returns one connection's view of the reads.
    pub fn of(&mut self, connection: usize) -> Loads<'_> {
        Loads {
            reads: self,
            connection,
        }
    }

    /// Returns the next read for the disk, if a read is waiting and there is memory for it. A
    /// record that is still in the write queue is copied from there, and needs no read.
    pub fn next_read(&mut self, now: Now) -> Option<DiskRead> {
        loop {
            let Some((connection, key, stub)) = self.begun.pop_front() else {
                self.expire(now);
                let connection = (!self.is_full()).then(|| self.queue.pop_front())??;
                self.begin_group(connection);
                continue;
            };
            let span = self.flash.span_of(&key, stub);
            let mut buffer = self.buffers.take(span.len);
            self.loading.add(buffer.memory_bytes());
            let (source, len) = (
                self.flash.copy_if_queued(stub, &span, &mut buffer),
                span.len,
            );
            let read = DiskRead {
                connection,
                key,
                stub,
                span,
                buffer,
            };
            match source {
                RecordSource::Queue => self.finish(read, Ok(len), now),
                RecordSource::File => return Some(read),
            }
        }
    }

    /// Begins all the reads of a connection's group. A group begins as a whole, because a partly
    /// read group would hold memory that no request can use yet.
    fn begin_group(&mut self, connection: usize) {
        if let Some(group) = self.groups.get_mut(&connection) {
            (group.in_flight, group.wanted_bytes) = (group.in_flight + group.wanted.len(), 0);
            (self.flash.log.counters).add(FlashEvent::ReadBegun, group.wanted.len());
            (self.begun).extend(
                group
                    .wanted
                    .drain(..)
                    .map(|(key, stub)| (connection, key, stub)),
            );
        }
    }

    /// Takes back a read that has ended, and verifies its record. `outcome` is the number of bytes
    /// read, or the error.
    pub fn finish(&mut self, read: DiskRead, outcome: io::Result<usize>, now: Now) {
        let DiskRead {
            connection,
            key,
            stub,
            span,
            buffer,
        } = read;
        self.flash.count(FlashEvent::ReadEnded);
        self.read.add(span.wanted.len());
        let record = span.check(outcome).map(|()| &buffer[span.wanted.clone()]);
        let value = if self.flash.check_read(&key, stub, record).is_ok() {
            let range = span.wanted.end - stub.value_len..span.wanted.end;
            Some(FlashValue { buffer, range })
        } else {
            self.recycle(buffer);
            None
        };
        let group = (self.groups.get_mut(&connection)).expect("a group outlasts its reads");
        group.arrived.push_back((stub.location, value));
        (group.in_flight, group.used_at_ms) = (group.in_flight - 1, now.uptime_ms());
        if !group.is_loading() {
            self.woken.push_back(connection);
        }
    }

    /// Returns the next connection whose whole group has arrived. Each arrival is reported once.
    pub fn next_woken(&mut self) -> Option<usize> {
        self.woken.pop_front()
    }

    /// Returns whether [`Self::next_woken`] has a connection to return.
    pub fn has_woken(&self) -> bool {
        !self.woken.is_empty()
    }

    /// Returns whether reads are waiting for memory. If so, [`Self::next_read`] should be called
    /// again soon.
    pub fn is_short(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Drops the values that a connection has asked for. Reads that are already in flight are left
    /// to finish.
    pub fn forget(&mut self, connection: usize) {
        let Some(group) = self.groups.remove(&connection) else {
            return;
        };
        let unused = group.arrived.len() + group.wanted.len();
        self.flash
            .log
            .counters
            .add(FlashEvent::AbandonedRead, unused);
        for value in group.arrived.into_iter().filter_map(|(_, value)| value) {
            self.recycle(value.buffer);
        }
        if let in_flight @ 1.. = group.in_flight {
            self.groups.insert(
                connection,
                ReadGroup {
                    in_flight,
                    ..ReadGroup::default()
                },
            );
        }
    }

    fn expire(&mut self, now: Now) {
        let now_ms = now.uptime_ms();
        if now_ms < self.expired_at_ms + KEPT_WHILE_SHORT_MS / 2 {
            return;
        }
        self.expired_at_ms = now_ms;
        let is_short = self.is_full();
        let kept_ms = if is_short {
            KEPT_WHILE_SHORT_MS
        } else {
            KEPT_MS
        };
        let is_idle =
            |group: &ReadGroup| !group.is_loading() && now_ms > group.used_at_ms + kept_ms;
        let idle = self.groups.iter().filter(|(_, group)| is_idle(group));
        for connection in idle.map(|(&it, _)| it).collect::<Vec<_>>() {
            self.forget(connection);
        }
    }

    /// Returns whether the memory for reads is used up. One group can take a loop past its share,
    /// so the total of all loops is checked too.
    fn is_full(&self) -> bool {
        self.loading.own_bytes() >= self.limit_bytes || self.loading.total_bytes() >= self.cap_bytes
    }

    fn recycle(&mut self, buffer: Buffer) {
        self.loading.subtract(buffer.memory_bytes());
        self.buffers.give(buffer);
    }

    /// Returns whether there is memory to send one more reply directly from its read buffer.
    pub fn may_lend(&self) -> bool {
        self.lent.total_bytes() < self.cap_bytes
    }

    /// Takes back a value from [`Loads::lend`], once its reply has been sent.
    pub fn give_back(&mut self, value: FlashValue) {
        self.lent.subtract(value.buffer.memory_bytes());
        self.buffers.give(value.buffer);
    }

    /// Returns whether this loop holds no read memory for any connection.
    #[cfg(any(test, feature = "internals"))]
    pub fn is_idle(&self) -> bool {
        self.loading.own_bytes() == 0 && self.lent.total_bytes() == 0
    }
}

/// One connection's view of its loop's reads: the values that it has asked for and received.
pub struct Loads<'a> {
    reads: &'a mut Reads,
    connection: usize,
}

impl Loads<'_> {
    /// Returns the flash tier.
    pub fn flash(&self) -> &Flash {
        &self.reads.flash
    }

    /// Counts a hit on flash, and returns whether the value should move back to memory.
    pub fn note_hit(&self, stub: Stub, was_read: bool, recache_rate: u32) -> Popularity {
        let read_bytes = self.reads.read.total_bytes() as u64;
        (self.flash()).note_hit(stub, was_read, read_bytes, recache_rate)
    }

    fn group(&self) -> Option<&ReadGroup> {
        self.reads.groups.get(&self.connection)
    }

    /// Returns whether the connection has reads outstanding. If so, it is woken when they end.
    pub fn is_loading(&self) -> bool {
        self.group().is_some_and(ReadGroup::is_loading)
    }

    /// Returns whether values have arrived that the connection has not used yet.
    pub fn spills_next_victim(&self) -> bool {
        self.group().is_some_and(|it| !it.arrived.is_empty())
    }

    /// Returns whether the connection may add more values to the group that it is building.
    pub fn has_room(&self) -> bool {
        let limit_bytes = GROUP_BYTES.min(self.reads.limit_bytes);
        self.group()
            .is_some_and(|it| it.in_flight == 0 && it.wanted_bytes < limit_bytes)
    }

    /// Asks for a value to be read. The first request of a new group drops whatever is left of the
    /// connection's previous group.
    pub fn request(&mut self, key: &[u8], stub: Stub) {
        if !self.is_loading() {
            self.reads.forget(self.connection);
        }
        let group = self.reads.groups.entry(self.connection).or_default();
        if group.wanted.is_empty() {
            self.reads.queue.push_back(self.connection);
        }
        group
            .wanted
            .push((key.try_into().expect("a valid key"), stub));
        group.wanted_bytes += stub.value_len;
    }

    /// Returns the result of the read for `stub`, or `None` if no result has arrived.
    pub fn get(&self, stub: Stub) -> Option<Arrival<'_>> {
        let group = self.group()?;
        let (_, value) = &group.arrived[group.position(stub)?];
        Some(value.as_deref().map_or(Arrival::Lost, Arrival::Value))
    }

    fn take(&mut self, stub: Stub, now: Now) -> Option<FlashValue> {
        let group = self.reads.groups.get_mut(&self.connection)?;
        let (_, value) = group.arrived.remove(group.position(stub)?)?;
        group.used_at_ms = now.uptime_ms();
        if group.arrived.is_empty() && !group.is_loading() {
            self.reads.groups.remove(&self.connection);
        }
        value
    }

    /// Drops a value that the connection has used, or the entry that marks the value as lost.
    pub fn release(&mut self, stub: Stub, now: Now) {
        if let Some(value) = self.take(stub, now) {
            self.reads.recycle(value.buffer);
        }
    }

    /// See [`Reads::may_lend`].
    pub fn may_lend(&self) -> bool {
        self.reads.may_lend()
    }

    /// Lends a value that has arrived to a reply. The caller must return the value with
    /// [`Reads::give_back`].
    pub fn lend(&mut self, stub: Stub, now: Now) -> FlashValue {
        let value = self.take(stub, now).expect("it has arrived");
        self.reads.loading.subtract(value.buffer.memory_bytes());
        self.reads.lent.add(value.buffer.memory_bytes());
        value
    }
}
