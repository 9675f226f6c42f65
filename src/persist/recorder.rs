//! Observes the store: gathers its changes in one order, and commits them a batch at a time to the
//! journal and the backlog.
//!
//! Whichever thread commits first takes every thread's records with it. A thread that has recorded
//! nothing waits for nobody. Locks are taken in this order: a shard, `outlet`, then any one other.

use std::cell::Cell;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::backlog::Backlog;
use super::frame::{Frames, HEADER_BYTES};
use super::journal::Journal;
use super::lock;
use super::record::{self, ITEM_HEADER_BYTES, Note};
use crate::clock::Now;
use crate::store::{Change, FlushEpoch, Observer, WriteError};

/// Room in the journal for a record's header, a frame's, and the digits that a count may add.
const SLACK_BYTES: usize = ITEM_HEADER_BYTES + HEADER_BYTES + 20;

thread_local! {
    /// Where the first and the last of this thread's uncommitted records end.
    static UNCOMMITTED: Cell<Option<(u64, u64)>> = const { Cell::new(None) };
}

#[derive(Default)]
struct Inlet {
    frames: Frames,
    /// The position at which they start.
    position: u64,
    era: FlushEpoch,
}

#[derive(Default)]
struct Outlet {
    /// Changes places with the inlet's.
    frames: Frames,
    position: u64,
    /// The end of the last batch that the journal did not keep.
    lost: u64,
}

pub struct Recorder {
    inlet: Mutex<Inlet>,
    outlet: Mutex<Outlet>,
    /// The position after the last record.
    recorded: AtomicU64,
    pub read_only: AtomicBool,
    pub journal: Option<Journal>,
    pub backlog: Option<Mutex<Backlog>>,
}

impl Recorder {
    pub fn new(journal: Option<Journal>, backlog: Option<Backlog>, read_only: bool) -> Self {
        Self {
            inlet: Mutex::default(),
            outlet: Mutex::default(),
            recorded: AtomicU64::new(0),
            read_only: AtomicBool::new(read_only),
            journal,
            backlog: backlog.map(Mutex::new),
        }
    }

    pub fn note(&self, note: Note) {
        self.add(|inlet| note.write(inlet.frames.next_record()));
    }

    #[inline]
    fn add(&self, write: impl FnOnce(&mut Inlet)) {
        if self.journal.is_none() && self.backlog.is_none() {
            return;
        }
        let mut inlet = lock(&self.inlet);
        write(&mut inlet);
        let end = inlet.position + inlet.frames.len() as u64;
        self.recorded.store(end, Relaxed);
        drop(inlet);
        UNCOMMITTED.set(Some((
            UNCOMMITTED.get().map_or(end, |(first, _)| first),
            end,
        )));
    }

    fn write_batch(&self, outlet: &mut Outlet) {
        let mut inlet = lock(&self.inlet);
        std::mem::swap(&mut inlet.frames, &mut outlet.frames);
        inlet.position += outlet.frames.len() as u64;
        outlet.position = inlet.position;
        drop(inlet);
        let frames = outlet.frames.seal();
        if (self.journal.as_ref()).is_some_and(|journal| !journal.append(frames)) {
            outlet.lost = outlet.position;
        }
        if let Some(backlog) = &self.backlog {
            lock(backlog).push(frames);
        }
        outlet.frames.clear();
    }

    /// Commits what any thread has recorded so far.
    pub fn commit_all(&self) {
        self.write_batch(&mut lock(&self.outlet));
    }
}

impl Observer for Recorder {
    fn admit(&self, bytes: usize) -> Result<(), WriteError> {
        let end = || self.recorded.load(Relaxed) + (bytes + SLACK_BYTES) as u64;
        match &self.journal {
            _ if self.read_only.load(Relaxed) => Err(WriteError::ReadOnly),
            Some(journal) if !journal.has_room(end()) => Err(WriteError::DiskFailing),
            _ => Ok(()),
        }
    }

    fn record(&self, era: FlushEpoch, change: Change, now: Now) {
        self.add(|inlet| {
            match change {
                _ if era < inlet.era => return,
                Change::Flushed if era == inlet.era => return,
                Change::Flushed => inlet.era = era,
                _ => {}
            }
            record::write_change(inlet.frames.next_record(), change, now);
        });
    }

    fn commit(&self) -> bool {
        let Some((first, last)) = UNCOMMITTED.take() else {
            return true;
        };
        self.journal.iter().for_each(Journal::throttle);
        let mut outlet = lock(&self.outlet);
        if outlet.position < last {
            self.write_batch(&mut outlet);
        }
        first > outlet.lost
    }
}
