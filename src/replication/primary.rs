//! The primary's side of replication. Each replica has a *feed*, which decides what that replica is
//! sent next.
//!
//! A full copy is interleaved with the live stream, so a slow copy does not need a large backlog.
//! That is correct because every change made after an item was copied comes later in the stream
//! than the copied item.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use super::backlog::Backlog;
use super::owed::Owed;
use super::position::EarlierRun;
use super::status::{LinkState, PrimaryStatus};
use super::translate::Translation;
use crate::clock::Now;
use crate::fill::Fill;
use crate::flash::Loads;
use crate::persist::frame::{self, FULL_BYTES, FormatVersion, Frames};
use crate::persist::record::{self, Control, Heartbeat, ReplicationId};
use crate::persist::{ChangeLog, Exporter, FrameSink, cas_ceiling, write_opening};
use crate::store::{ScanCursor, Store};
use crate::sync::lock;

/// The most bytes of the live stream that a feed sends in one turn. This is well above what a turn
/// can record.
const STREAM_BYTES_PER_TURN: usize = 1 << 20;
const SCAN_STEPS_PER_TURN: usize = 16;
const HEARTBEAT_MS: u64 = 100;
/// A copy ends no sooner than this after its opening. A replica that refuses a copy hangs up when
/// it reads the opening, and without this delay a small copy would be counted as sent before that
/// refusal arrived.
const MIN_COPY_MS: u64 = 200;
/// The backlog's size is the memory limit divided by this number, clamped to `BACKLOG_BYTES`, plus
/// room for two values of the largest size.
const BACKLOG_DIVISOR: usize = 16;
const BACKLOG_BYTES: (usize, usize) = (8 << 20, 256 << 20);
/// A replica that has missed more than this many restarts of its primary needs a full copy.
pub const MAX_EARLIER_RUNS: usize = 16;

/// The state that all feeds of one server share.
pub struct Primary {
    log: Arc<ChangeLog>,
    backlog: Arc<SharedBacklog>,
    /// The state of the link to this server's own primary. It is used only while this server is a
    /// replica.
    upstream: Arc<LinkState>,
    /// The ID of the current run. In an upgrade the new process takes over the old process's run,
    /// so that replicas need no new copy.
    run_id: AtomicU64,
    earlier_runs: Mutex<Vec<EarlierRun>>,
    /// Incremented to end all feeds. A feed ends when this differs from the value that it started
    /// with.
    generation: AtomicU64,
    /// The fill that brings the old process's items in an upgrade. Until that fill has ended, a
    /// full copy would lack some items.
    inherited: OnceLock<Arc<Fill>>,
    connected: AtomicU64,
    copies: AtomicU64,
    cut_off: AtomicU64,
}

impl Primary {
    /// Creates the backlog, and attaches it to `log`. `upstream` is the state of the link to this
    /// server's own primary, for when the server is also a replica.
    pub fn new(store: &Store, log: Arc<ChangeLog>, upstream: Arc<LinkState>) -> Self {
        let options = store.options();
        let share = options.memory_bytes as usize / BACKLOG_DIVISOR;
        let bytes = share.clamp(BACKLOG_BYTES.0, BACKLOG_BYTES.1) + 2 * options.max_value_bytes;
        let backlog = Arc::new(SharedBacklog {
            ring: Mutex::new(Backlog::new(bytes)),
            head: AtomicU64::new(0),
        });
        log.attach_sink(backlog.clone());
        Self {
            log,
            backlog,
            upstream,
            run_id: AtomicU64::new(record::random_id()),
            earlier_runs: Mutex::default(),
            generation: AtomicU64::new(0),
            inherited: OnceLock::new(),
            connected: AtomicU64::new(0),
            copies: AtomicU64::new(0),
            cut_off: AtomicU64::new(0),
        }
    }

    fn upstream(&self) -> Option<&LinkState> {
        self.log.is_read_only().then_some(&self.upstream)
    }

    /// Returns the ID of the current run, to which offsets refer.
    pub fn run_id(&self) -> u64 {
        self.run_id.load(Relaxed)
    }

    /// Continues the run of another process, whose backlog has been imported.
    pub fn continue_run(&self, run_id: u64) {
        self.run_id.store(run_id, Relaxed);
    }

    /// Returns the earlier runs from which a replica can still resume, oldest first.
    pub fn earlier_runs(&self) -> Vec<EarlierRun> {
        let mut runs = lock(&self.earlier_runs).clone();
        runs.retain(|run| lock(&self.backlog.ring).holds(run.end_offset));
        runs
    }

    /// Lets replicas resume from these earlier runs too. The backlog of those runs must have been
    /// imported.
    pub fn follow_on_from(&self, runs: &[EarlierRun]) {
        *lock(&self.earlier_runs) = runs[runs.len().saturating_sub(MAX_EARLIER_RUNS)..].to_vec();
    }

    /// Returns whether the stream of run `run_id`, up to `offset`, is a part of this server's
    /// stream.
    fn has_passed(&self, run_id: u64, offset: u64) -> bool {
        let covers = |run: &EarlierRun| run.run_id == run_id && offset <= run.end_offset;
        run_id == self.run_id() || lock(&self.earlier_runs).iter().any(covers)
    }

    /// Closes the connections of all replicas, which may connect again.
    pub fn end_feeds(&self) {
        self.generation.fetch_add(1, Relaxed);
    }

    /// Makes full copies wait until `fill` has brought all items from the old process in an
    /// upgrade. The live stream does not wait.
    pub fn inherit_items(&self, fill: &Arc<Fill>) {
        self.inherited.get_or_init(|| Arc::clone(fill));
    }

    /// Calls `access` with the backlog locked.
    pub fn with_backlog<T>(&self, access: impl FnOnce(&mut Backlog) -> T) -> T {
        let mut ring = lock(&self.backlog.ring);
        let outcome = access(&mut ring);
        self.backlog.head.store(ring.head(), Relaxed);
        outcome
    }

    /// Returns the primary's figures for `stats`.
    pub fn status(&self) -> PrimaryStatus {
        PrimaryStatus {
            replicas: self.connected.load(Relaxed),
            copies: self.copies.load(Relaxed),
            cut_off: self.cut_off.load(Relaxed),
            offset: self.backlog.head.load(Relaxed),
        }
    }
}

struct SharedBacklog {
    ring: Mutex<Backlog>,
    /// A copy of the ring's head, for readers that take no lock.
    head: AtomicU64,
}

impl FrameSink for SharedBacklog {
    fn push(&self, frames: &[u8]) {
        let mut ring = lock(&self.ring);
        ring.push(frames);
        self.head.store(ring.head(), Relaxed);
    }
}

/// What a feed has left to do after a turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FeedProgress {
    More,
    CaughtUp,
    /// The feed is waiting for values that it has requested from flash.
    Loading,
    /// The feed has ended: the frames that the replica needs next have left the backlog, or the
    /// server has ended all its feeds.
    CutOff,
}

/// A full copy that is being sent.
#[derive(Default)]
struct OutgoingCopy {
    cursor: ScanCursor,
    is_walked: bool,
    /// The keys that the walk has found with their values on flash, and that have yet to be sent.
    on_flash: Owed,
    sent_items: u64,
    /// The earliest uptime at which the copy may end, in milliseconds.
    end_at_ms: u64,
}

impl OutgoingCopy {
    /// Returns whether every item has been sent.
    fn is_sent(&self) -> bool {
        self.is_walked && self.on_flash.is_empty()
    }
}

/// Produces the stream for one replica, for as long as that replica is connected.
pub struct Feed {
    primary: Arc<Primary>,
    generation: u64,
    /// The replication ID for the opening of a copy. It becomes `None` once the start of the stream
    /// has been sent.
    replication_id: Option<ReplicationId>,
    offset: u64,
    copy: Option<OutgoingCopy>,
    version: FormatVersion,
    exporter: Exporter,
    /// The keys whose whole items must be sent in place of records that the replica cannot read.
    owed: Owed,
    /// The value of the last [`Control::Partial`] record that the replica was sent.
    partial: Option<bool>,
    heartbeat_at_ms: u64,
    frames: Frames,
}

impl Feed {
    /// Creates a feed that resumes from the replica's `run_id` and `offset` if the backlog allows
    /// that, and otherwise starts a full copy.
    pub(super) fn new(
        primary: Arc<Primary>,
        run_id: u64,
        offset: u64,
        version: FormatVersion,
    ) -> Self {
        let replication_id = primary.log.replication_id();
        primary.log.submit();
        let has_passed = primary.has_passed(run_id, offset);
        let ring = lock(&primary.backlog.ring);
        let resumes = has_passed && ring.holds(offset);
        let offset = if resumes { offset } else { ring.head() };
        drop(ring);
        primary.connected.fetch_add(1, Relaxed);
        Self {
            generation: primary.generation.load(Relaxed),
            primary,
            replication_id: Some(replication_id),
            offset,
            copy: (!resumes).then(Default::default),
            version,
            exporter: Exporter::new(version >= FormatVersion::Four),
            owed: Owed::default(),
            partial: None,
            heartbeat_at_ms: 0,
            frames: Frames::default(),
        }
    }

    /// Appends one turn's frames to `out`.
    pub fn advance(
        &mut self,
        (store, mut loads): (&Store, Option<&mut Loads>),
        out: &mut Vec<u8>,
        now: Now,
    ) -> FeedProgress {
        if self.generation != self.primary.generation.load(Relaxed) {
            return FeedProgress::CutOff;
        }
        let progress = self.step((store, loads.as_deref_mut()), out, now);
        match progress == FeedProgress::More && loads.is_some_and(|it| it.is_loading()) {
            true => FeedProgress::Loading,
            false => progress,
        }
    }

    fn step(
        &mut self,
        (store, mut loads): (&Store, Option<&mut Loads>),
        out: &mut Vec<u8>,
        now: Now,
    ) -> FeedProgress {
        if let Some(replication_id) = self.replication_id.take() {
            out.extend(frame::preamble(self.version));
            if let Some(copy) = &mut self.copy {
                copy.end_at_ms = now.uptime_ms() + MIN_COPY_MS;
                write_opening(&mut self.frames, store, replication_id, 0, now);
                if self.version >= FormatVersion::Two {
                    let items = store.admin().report(now).items() as u64;
                    Control::CopySize { items }.write(self.frames.next_record());
                }
                self.send(out);
            }
        }
        // Read the time before flushing the log, so that the heartbeat never claims a time whose
        // changes have not reached the backlog.
        let current_at_unix_ms = self
            .primary
            .upstream()
            .map_or(now.unix_ms(), LinkState::current_at_unix_ms);
        self.primary.log.submit();
        let before = (self.offset, self.owed.is_empty());
        let Some(head) = self.stream_some(store, out) else {
            self.primary.cut_off.fetch_add(1, Relaxed);
            log::warn!("cutting off a replica that is too far behind; it will be copied again");
            return FeedProgress::CutOff;
        };
        // During an upgrade, copy nothing until all items have arrived from the old process. An
        // item that had not arrived would be sent as absent.
        let may_copy = !self
            .primary
            .inherited
            .get()
            .is_some_and(|fill| fill.is_active());
        if may_copy {
            let (source, sink) = (
                (store, loads.as_deref_mut()),
                (&mut self.exporter, &mut self.frames),
            );
            self.owed.settle(source, sink, STREAM_BYTES_PER_TURN, now);
        }
        if !self.owed.is_empty() {
            self.send(out);
            return if may_copy {
                FeedProgress::More
            } else {
                FeedProgress::CaughtUp
            };
        }
        let caught_up = self.offset == head;
        let moved = before != (self.offset, true);
        let was_copying = self.copy.is_some();
        if caught_up && may_copy {
            self.copy_some((store, loads), now);
        }
        let copied = was_copying && self.copy.is_none();
        let beats = self.heartbeat_at_ms <= now.uptime_ms();
        if beats {
            self.heartbeat_at_ms = now.uptime_ms() + HEARTBEAT_MS;
            // Send a CAS floor well ahead of this server's values. It covers the writes that the
            // replica may never receive, so that a promoted replica does not reuse their CAS
            // values.
            Control::CasFloor(cas_ceiling(store, now)).write(self.frames.next_record());
            for id in self.exporter.take_freed(store.dictionaries()) {
                record::write_forget(self.frames.next_record(), id);
            }
        }
        let partial = self.primary.upstream().is_some_and(|link| !link.has_copy());
        if self.version >= FormatVersion::Two
            && (partial || caught_up)
            && self.partial.replace(partial) != Some(partial)
        {
            Control::Partial(partial).write(self.frames.next_record());
        }
        if moved || copied || beats {
            let heartbeat = Heartbeat {
                run_id: self.primary.run_id(),
                offset: self.offset,
                head,
                unix_ms: current_at_unix_ms,
            };
            Control::Heartbeat(heartbeat).write(self.frames.next_record());
        }
        self.send(out);
        match caught_up && (self.copy.as_ref().is_none_or(OutgoingCopy::is_sent) || !may_copy) {
            true => FeedProgress::CaughtUp,
            false => FeedProgress::More,
        }
    }

    /// Sends the next frames of the backlog, translated if necessary, and returns the backlog's
    /// head. Returns `None` if those frames have left the backlog or cannot be parsed.
    fn stream_some(&mut self, store: &Store, out: &mut Vec<u8>) -> Option<u64> {
        let (start, ring) = (out.len(), lock(&self.primary.backlog.ring));
        if self.owed.is_empty() {
            self.offset = ring.read(self.offset, STREAM_BYTES_PER_TURN, out)?;
        }
        let (head, is_inherited) = (ring.head(), ring.is_inherited());
        drop(ring);
        // A backlog inherited from an earlier process may hold compressed values, even if this
        // process has never had any.
        let may_differ = self.version == FormatVersion::One
            || store.dictionaries().has_been_used()
            || is_inherited;
        let translation = Translation {
            version: self.version,
            exporter: &mut self.exporter,
            owed: &mut self.owed,
        };
        if may_differ && translation.is_needed(&out[start..]) {
            let translated = translation.run(&out[start..], store, &mut self.frames);
            out.truncate(start);
            translated.ok()?;
        }
        Some(head)
    }

    /// Sends the next part of the full copy, if one is under way, and ends the copy when it is
    /// complete.
    fn copy_some(&mut self, (store, loads): (&Store, Option<&mut Loads>), now: Now) {
        let Some(copy) = &mut self.copy else {
            return;
        };
        for _ in 0..SCAN_STEPS_PER_TURN {
            if copy.is_walked || !copy.on_flash.is_empty() || self.frames.len() >= FULL_BYTES {
                break;
            }
            let progress = store.walks().scan_all(&mut copy.cursor, now, |item| {
                if item.stub().is_some() {
                    return copy.on_flash.add(item.key());
                }
                (self.exporter).write_item(self.frames.next_record(), item, None, now);
                copy.sent_items += 1;
            });
            copy.is_walked = !progress.has_more();
        }
        copy.sent_items += (copy.on_flash).settle(
            (store, loads),
            (&mut self.exporter, &mut self.frames),
            STREAM_BYTES_PER_TURN,
            now,
        );
        if !copy.is_sent() || now.uptime_ms() < copy.end_at_ms {
            return;
        }
        Control::End {
            items: copy.sent_items,
        }
        .write(self.frames.next_record());
        self.primary.copies.fetch_add(1, Relaxed);
        self.copy = None;
    }

    fn send(&mut self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.frames.seal());
        self.frames.clear();
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.primary.connected.fetch_sub(1, Relaxed);
    }
}
