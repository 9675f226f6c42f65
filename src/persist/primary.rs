//! The primary's side of replication: what one replica is sent next.
//!
//! A copy and the live stream go out interleaved, so a long copy needs no long backlog. That is
//! sound because whatever follows an item's copy includes every later change to it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::backlog::Backlog;
use super::frame::{self, FULL_BYTES, Frames};
use super::record::{self, History, Mark, Note};
use super::recorder::Recorder;
use super::{keeper, lock, snapshot};
use crate::clock::Now;
use crate::store::{ScanCursor, Store};

/// The most of the live stream that one turn sends. It is well above what a turn can record.
const STREAM_BYTES_PER_TURN: usize = 1 << 20;
const SCAN_STEPS_PER_TURN: usize = 16;
const HEARTBEAT_MS: u64 = 100;

pub struct Primary {
    pub run: u64,
    pub connected: AtomicU64,
    pub copies: AtomicU64,
    pub cut_off: AtomicU64,
}

impl Default for Primary {
    fn default() -> Self {
        Self {
            run: record::random_id(),
            connected: AtomicU64::new(0),
            copies: AtomicU64::new(0),
            cut_off: AtomicU64::new(0),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    More,
    CaughtUp,
    /// What the replica needs next has left the backlog.
    CutOff,
}

pub struct Feed {
    primary: Arc<Primary>,
    recorder: Arc<Recorder>,
    /// Until it has been sent.
    history: Option<History>,
    position: u64,
    /// The walk of a copy that is under way, and the items that it has sent.
    copy: Option<(ScanCursor, u64)>,
    heartbeat_at_ms: u64,
    frames: Frames,
}

fn backlog(recorder: &Recorder) -> &Mutex<Backlog> {
    (recorder.backlog.as_ref()).expect("only a primary has feeds")
}

impl Feed {
    /// Goes on from the replica's `position` in this `run` if it can, and otherwise starts a copy.
    pub fn new(
        primary: Arc<Primary>,
        recorder: Arc<Recorder>,
        history: History,
        (run, position): (u64, u64),
    ) -> Self {
        let ring = lock(backlog(&recorder));
        let resumes = run == primary.run && ring.holds(position);
        let position = if resumes { position } else { ring.head() };
        drop(ring);
        primary.connected.fetch_add(1, Relaxed);
        Self {
            primary,
            recorder,
            history: Some(history),
            position,
            copy: (!resumes).then(Default::default),
            heartbeat_at_ms: 0,
            frames: Frames::default(),
        }
    }

    /// Appends one turn's frames to `out`.
    pub fn advance(&mut self, store: &Store, out: &mut Vec<u8>, now: Now) -> Progress {
        if let Some(history) = self.history.take() {
            out.extend(frame::preamble());
            if self.copy.is_some() {
                snapshot::write_opening(&mut self.frames, store, history, 0, now);
                self.send(out);
            }
        }
        let ring = lock(backlog(&self.recorder));
        let (reached, head) = (
            ring.read(self.position, STREAM_BYTES_PER_TURN, out),
            ring.head(),
        );
        drop(ring);
        let Some(reached) = reached else {
            self.primary.cut_off.fetch_add(1, Relaxed);
            log::warn!("cutting off a replica that is too far behind; it will be copied again");
            return Progress::CutOff;
        };
        let moved = std::mem::replace(&mut self.position, reached) != reached;
        let copied = reached == head && self.copy_some(store, now);
        let beats = self.heartbeat_at_ms <= now.uptime_ms();
        if beats {
            self.heartbeat_at_ms = now.uptime_ms() + HEARTBEAT_MS;
            // It covers the values of writes that the replica will never hear of.
            Note::CasFloor(keeper::cas_ceiling(store, now)).write(self.frames.next_record());
        }
        if moved || copied || beats {
            let mark = Mark {
                run: self.primary.run,
                position: reached,
                head,
                unix_ms: now.unix_ms(),
            };
            Note::Mark(mark).write(self.frames.next_record());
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
            let more = store.scan_all(cursor, now, |item| {
                record::write_item(self.frames.next_record(), item, now);
                *items += 1;
            });
            if !more {
                Note::End { items: *items }.write(self.frames.next_record());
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
