//! One loop's reads from flash, from the request that wants a value to the reply that carries it.
//!
//! A request whose value is on flash does not run. Its connection asks for that value and for those of
//! the requests behind it, and is woken when the whole group has arrived. Then the request runs from
//! the start, and uses the value only if its key's stub still points there. So a reply is always of
//! one moment, whatever has happened to the key while the disk worked.
//!
//! Nothing here does IO: the loop takes each [`DiskRead`] to its driver, and brings it back.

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

/// What all loops together may be reading, or hold for requests that have yet to run. As much again
/// may be lent to replies.
const MIN_CAP_BYTES: usize = 12 << 20;
/// With many loops, both caps grow to so much for each.
const CAP_BYTES_PER_LOOP: usize = 3 << 19;
/// A connection reads ahead until its group is this large.
const GROUP_BYTES: usize = 2 << 20;
/// Values that their connection has not used for so long are dropped: it has stalled, or they are outdated.
const KEPT_MS: u64 = 1000;
/// The same while the memory is used up.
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
    /// It is damaged, or its place has been used again, or the disk has failed.
    Lost,
}

/// A read for a driver to carry out. Its memory stays in place when it is moved.
pub struct DiskRead {
    connection: usize,
    key: KeyBytes,
    stub: Stub,
    span: AlignedRange,
    buffer: Buffer,
}

impl DiskRead {
    /// The file, the offset in it and the memory to fill.
    pub fn target(&mut self) -> (RawFd, u64, &mut [u8]) {
        let descriptor = self.span.descriptor.expect("a ring reads real files");
        (
            descriptor,
            self.span.offset,
            &mut self.buffer[..self.span.len],
        )
    }

    /// The length of the value that it is for.
    pub fn value_len(&self) -> usize {
        self.stub.value_len
    }

    /// Whether the read has ended for a cause that says nothing against the value, and should be repeated.
    pub fn was_interrupted(&self, outcome: &io::Result<usize>) -> bool {
        self.span.was_interrupted(outcome)
    }

    /// Carries it out, and waits for the disk.
    pub fn perform(&mut self) -> io::Result<usize> {
        self.span.read(&mut self.buffer)
    }
}

/// The values that one connection has asked for.
#[derive(Default)]
struct ReadGroup {
    /// Those whose reads have not begun, and their length together.
    wanted: Vec<(KeyBytes, Stub)>,
    wanted_bytes: usize,
    in_flight: usize,
    /// `None` for one that is lost.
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

/// The groups of one loop, by a number for each connection.
pub struct Reads {
    flash: Arc<Flash>,
    groups: HashMap<usize, ReadGroup>,
    /// The connections whose reads have not begun, in their order.
    queue: VecDeque<usize>,
    /// The rest of the group that has begun last.
    begun: VecDeque<(usize, KeyBytes, Stub)>,
    woken: VecDeque<usize>,
    buffers: AlignedBufferPool,
    /// The buffers of reads in flight and of values that have arrived.
    loading: LoopTally,
    /// The values that replies are being sent from.
    lent: LoopTally,
    /// The records that have been read since the start, which is the clock of the tier's `recency`.
    read: LoopTally,
    /// The cap on all loops' `loading`, and likewise on their `lent`.
    cap_bytes: usize,
    /// This loop's share of that cap.
    limit_bytes: usize,
    expired_at_ms: u64,
}

impl Reads {
    /// For one of so many loops.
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

    /// One connection's view.
    pub fn of(&mut self, connection: usize) -> Loads<'_> {
        Loads {
            reads: self,
            connection,
        }
    }

    /// The next read that the disk should do, if there is one and there is memory for it.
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

    /// A group begins whole, since a part of it would hold memory that nobody can use.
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

    /// Takes back a read that has ended, with the bytes that it has read.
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

    /// A connection whose group has arrived since the last call.
    pub fn next_woken(&mut self) -> Option<usize> {
        self.woken.pop_front()
    }

    /// Whether [`Self::next_woken`] has one.
    pub fn has_woken(&self) -> bool {
        !self.woken.is_empty()
    }

    /// Whether reads wait for memory, so that [`Self::next_read`] should be called again soon.
    pub fn is_short(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Drops what a connection has asked for. Its reads in flight end by themselves.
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

    /// A group can take a loop past its share, so there is a bound on all of them too.
    fn is_full(&self) -> bool {
        self.loading.own_bytes() >= self.limit_bytes || self.loading.total_bytes() >= self.cap_bytes
    }

    fn recycle(&mut self, buffer: Buffer) {
        self.loading.subtract(buffer.memory_bytes());
        self.buffers.give(buffer);
    }

    /// Whether there is memory for one more reply to be sent from its value.
    pub fn may_lend(&self) -> bool {
        self.lent.total_bytes() < self.cap_bytes
    }

    /// Takes back a value of [`Loads::lend`] that has been sent.
    pub fn give_back(&mut self, value: FlashValue) {
        self.lent.subtract(value.buffer.memory_bytes());
        self.buffers.give(value.buffer);
    }

    /// Whether it holds no memory for any connection.
    #[cfg(any(test, feature = "internals"))]
    pub fn is_idle(&self) -> bool {
        self.loading.own_bytes() == 0 && self.lent.total_bytes() == 0
    }
}

/// What one connection has asked for and been given.
pub struct Loads<'a> {
    reads: &'a mut Reads,
    connection: usize,
}

impl Loads<'_> {
    /// The tier.
    pub fn flash(&self) -> &Flash {
        &self.reads.flash
    }

    /// Counts a hit, and says where the value belongs from now on.
    pub fn note_hit(&self, stub: Stub, was_read: bool, recache_rate: u32) -> Popularity {
        let read_bytes = self.reads.read.total_bytes() as u64;
        (self.flash()).note_hit(stub, was_read, read_bytes, recache_rate)
    }

    fn group(&self) -> Option<&ReadGroup> {
        self.reads.groups.get(&self.connection)
    }

    /// Whether the connection will be woken.
    pub fn is_loading(&self) -> bool {
        self.group().is_some_and(ReadGroup::is_loading)
    }

    /// Whether values have arrived that it has not used.
    pub fn holds_values(&self) -> bool {
        self.group().is_some_and(|it| !it.arrived.is_empty())
    }

    /// Whether more values may be asked for together with the last.
    pub fn has_room(&self) -> bool {
        let limit_bytes = GROUP_BYTES.min(self.reads.limit_bytes);
        self.group()
            .is_some_and(|it| it.in_flight == 0 && it.wanted_bytes < limit_bytes)
    }

    /// Has the value read. The first of a new group drops whatever is left of the last.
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

    /// `None` if it has not arrived.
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

    /// Drops a value that has been used, or the note that it is lost.
    pub fn release(&mut self, stub: Stub, now: Now) {
        if let Some(value) = self.take(stub, now) {
            self.reads.recycle(value.buffer);
        }
    }

    /// See [`Reads::may_lend`].
    pub fn may_lend(&self) -> bool {
        self.reads.may_lend()
    }

    /// Hands over a value that has arrived, until [`Reads::give_back`].
    pub fn lend(&mut self, stub: Stub, now: Now) -> FlashValue {
        let value = self.take(stub, now).expect("it has arrived");
        self.reads.loading.subtract(value.buffer.memory_bytes());
        self.reads.lent.add(value.buffer.memory_bytes());
        value
    }
}
