//! The primary's side of replication: what one replica is sent next.
//!
//! A copy and the live stream go out interleaved, so a long copy needs no long backlog. That is
//! sound because whatever follows an item's copy includes every later change to it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::backlog::Backlog;
use super::status::PrimaryStatus;
use crate::clock::Now;
use crate::persist::frame::{self, FULL_BYTES, Frames};
use crate::persist::record::{self, Control, Heartbeat, ReplicationId};
use crate::persist::{ChangeLog, FrameSink, cas_ceiling, lock, write_opening};
use crate::store::{ScanCursor, Store};

/// The most of the live stream that one turn sends. It is well above what a turn can record.
const STREAM_BYTES_PER_TURN: usize = 1 << 20;
const SCAN_STEPS_PER_TURN: usize = 16;
const HEARTBEAT_MS: u64 = 100;
/// The backlog is this fraction of the memory limit, within bounds, with room for two values more.
const BACKLOG_DIVISOR: usize = 16;
const BACKLOG_BYTES: (usize, usize) = (8 << 20, 256 << 20);

/// What the feeds of one server share.
pub struct Primary {
    log: Arc<ChangeLog>,
    backlog: Arc<SharedBacklog>,
    run_id: u64,
    connected: AtomicU64,
    copies: AtomicU64,
    cut_off: AtomicU64,
}

impl Primary {
    pub fn new(store: &Store, log: Arc<ChangeLog>) -> Self {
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
            run_id: record::random_id(),
            connected: AtomicU64::new(0),
            copies: AtomicU64::new(0),
            cut_off: AtomicU64::new(0),
        }
    }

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
    /// The ring's head, for those who take no lock.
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
pub enum Progress {
    More,
    CaughtUp,
    /// What the replica needs next has left the backlog.
    CutOff,
}

/// The endless stream to one replica.
pub struct Feed {
    primary: Arc<Primary>,
    /// Until it has been sent.
    replication_id: Option<ReplicationId>,
    offset: u64,
    /// The walk of a copy that is under way, and the items that it has sent.
    copy: Option<(ScanCursor, u64)>,
    heartbeat_at_ms: u64,
    frames: Frames,
}

impl Feed {
    /// Goes on from the replica's `offset` in this run if it can, and otherwise starts a copy.
    pub(super) fn new(primary: Arc<Primary>, run_id: u64, offset: u64) -> Self {
        let replication_id = primary.log.replication_id();
        let ring = lock(&primary.backlog.ring);
        let resumes = run_id == primary.run_id && ring.holds(offset);
        let offset = if resumes { offset } else { ring.head() };
        drop(ring);
        primary.connected.fetch_add(1, Relaxed);
        Self {
            primary,
            replication_id: Some(replication_id),
            offset,
            copy: (!resumes).then(Default::default),
            heartbeat_at_ms: 0,
            frames: Frames::default(),
        }
    }

    /// Appends one turn's frames to `out`.
    pub fn advance(&mut self, store: &Store, out: &mut Vec<u8>, now: Now) -> Progress {
        if let Some(replication_id) = self.replication_id.take() {
            out.extend(frame::preamble());
            if self.copy.is_some() {
                write_opening(&mut self.frames, store, replication_id, 0, now);
                self.send(out);
            }
        }
        let ring = lock(&self.primary.backlog.ring);
        let (reached, head) = (
            ring.read(self.offset, STREAM_BYTES_PER_TURN, out),
            ring.head(),
        );
        drop(ring);
        let Some(reached) = reached else {
            self.primary.cut_off.fetch_add(1, Relaxed);
            log::warn!("cutting off a replica that is too far behind; it will be copied again");
            return Progress::CutOff;
        };
        let moved = std::mem::replace(&mut self.offset, reached) != reached;
        let copied = reached == head && self.copy_some(store, now);
        let beats = self.heartbeat_at_ms <= now.uptime_ms();
        if beats {
            self.heartbeat_at_ms = now.uptime_ms() + HEARTBEAT_MS;
            // It covers the values of writes that the replica will never hear of.
            Control::CasFloor(cas_ceiling(store, now)).write(self.frames.next_record());
        }
        if moved || copied || beats {
            let heartbeat = Heartbeat {
                run_id: self.primary.run_id,
                offset: reached,
                head,
                unix_ms: now.unix_ms(),
            };
            Control::Heartbeat(heartbeat).write(self.frames.next_record());
        }
        self.send(out);
        match reached < head || self.copy.is_some() {
            true => Progress::More,
            false => Progress::CaughtUp,
        }
    }

    /// True if that has completed a copy.
    fn copy_some(&mut self, store: &Store, now: Now) -> bool {
        let Some((cursor, items)) = &mut self.copy else {
            return false;
        };
        for _ in 0..SCAN_STEPS_PER_TURN {
            let more = store
                .walks()
                .scan_all(cursor, now, |item| {
                    record::write_item(self.frames.next_record(), item, now);
                    *items += 1;
                })
                .has_more();
            if !more {
                Control::End { items: *items }.write(self.frames.next_record());
                self.primary.copies.fetch_add(1, Relaxed);
                self.copy = None;
                return true;
            }
            if self.frames.len() >= FULL_BYTES {
                break;
            }
        }
        false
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
