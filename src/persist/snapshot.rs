//! Writes a whole store to a file.
//!
//! The first frame has the control records that open a copy, and the last has its end. The store's
//! dictionaries, if it has any, follow the first frame. The other frames hold only items, each key once, so threads write and load them in any order.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use super::files::{DraftFile, Files};
use super::frame::{FULL_BYTES, FormatVersion, Frame, FrameReader, Frames, PREAMBLE_BYTES};
use super::record::{self, Control, Deadline, Record, Records, ReplicationId};
use crate::clock::{Clock, Now};
use crate::disk::{OpenMode, Sequential};
use crate::store::{ScanCursor, Store};
use crate::sync::{NO_PANIC, abort_on_panic};

/// A snapshot beside a live journal is synced in steps of this size, so that the journal's own
/// syncs never queue behind much of it.
const SYNC_STEP_BYTES: u64 = 32 << 20;
/// Less is not worth a sync of its own while a store at rest is written.
const MIN_SYNC_BYTES: u64 = 4 << 20;

/// Slices of its walk by which one writer may be ahead of another. More would spoil the order.
const MAX_LEAD_SLICES: usize = 1;

/// The control records that open a copy, in a file or for a replica.
pub fn write_opening(
    frames: &mut Frames,
    store: &Store,
    replication_id: ReplicationId,
    journal: u64,
    now: Now,
) {
    let controls = [
        Control::ReplicationId(replication_id),
        Control::Begin { journal },
        Control::CasFloor(store.copier().cas_floor(now)),
        Control::FlushDue(Deadline::of(store.copier().flush_due(now), now)),
    ];
    controls
        .into_iter()
        .for_each(|control| control.write(frames.next_record()));
}

/// Makes a snapshot that no journal followed name this one, so that the loss of that is noticed.
/// Only the opening frame changes, in place and within one sector.
pub fn name_journal(files: &Files, journal: u64) -> io::Result<()> {
    let file = files.disk().open(files.snapshot(), OpenMode::Write)?;
    let (mut opening, mut frames) = (Frame::default(), Frames::default());
    let reader = FrameReader::open(Sequential::new(Arc::clone(&file)));
    reader
        .and_then(|mut reader| reader.read(&mut opening))
        .map_err(io::Error::other)?;
    for record in Records(opening.records().map_err(io::Error::other)?) {
        match record {
            Ok(Record::Control(Control::Begin { .. })) => {
                Control::Begin { journal }.write(frames.next_record())
            }
            Ok(Record::Control(control)) => control.write(frames.next_record()),
            _ => return Err(io::Error::other(opening.damaged())),
        }
    }
    file.write(frames.seal(), PREAMBLE_BYTES as u64)?;
    file.sync()
}

/// What a snapshot has come to.
#[derive(Clone, Copy, Default)]
pub struct SnapshotSize {
    pub items: u64,
    pub bytes: u64,
}

/// A snapshot that is being written.
pub struct Snapshot<'a> {
    files: &'a Files,
    store: &'a Store,
    draft: DraftFile<'a>,
    bytes: AtomicU64,
}

impl<'a> Snapshot<'a> {
    /// Starts a snapshot, which the journal with the number `journal` will follow.
    pub fn begin(
        files: &'a Files,
        store: &'a Store,
        replication_id: ReplicationId,
        journal: u64,
        now: Now,
    ) -> io::Result<Self> {
        // Without stubs and compressed values, every release can read it.
        let version = if store.dictionaries().is_in_use() {
            FormatVersion::Four
        } else if store.stubs().are_possible() {
            FormatVersion::Three
        } else {
            FormatVersion::One
        };
        let (draft, bytes) = (files.draft(version)?, AtomicU64::new(PREAMBLE_BYTES as u64));
        let snapshot = Self {
            files,
            store,
            draft,
            bytes,
        };
        let mut frames = Frames::default();
        write_opening(&mut frames, store, replication_id, journal, now);
        snapshot.append(&mut frames)?;
        // A dictionary that comes during the walk is in the journal, with every item that needs it.
        for installed in store.dictionaries().installed() {
            record::write_dictionary(
                frames.next_record(),
                &installed.dictionary,
                installed.is_current,
            );
            snapshot.append(&mut frames)?;
        }
        Ok(snapshot)
    }

    fn append(&self, frames: &mut Frames) -> io::Result<()> {
        let offset = self.bytes.fetch_add(frames.len() as u64, Relaxed);
        self.draft.file.write(frames.seal(), offset)?;
        frames.clear();
        Ok(())
    }

    /// Ends the file, and puts it in the place of the last snapshot.
    pub fn finish(self, items: u64) -> io::Result<SnapshotSize> {
        let mut frames = Frames::default();
        Control::End { items }.write(frames.next_record());
        self.append(&mut frames)?;
        // If this fails, the tier has said so, and those values will be misses.
        let _ = self.store.stubs().sync();
        self.draft.publish(self.files.snapshot())?;
        let bytes = self.bytes.into_inner();
        Ok(SnapshotSize { items, bytes })
    }

    /// Of a store that no longer serves, on all its threads. The items that are next to be evicted come first,
    /// so that a load into less memory evicts those.
    pub fn write_at_rest(self, now: Now) -> io::Result<SnapshotSize> {
        let parts = self.store.options().threads.min(self.store.shard_count());
        let slices: Vec<_> = (0..parts).map(|_| AtomicUsize::new(0)).collect();
        let retire = |done: &AtomicUsize| done.store(usize::MAX, Relaxed);
        let write = |part: usize| {
            let items = self.write_part(part, &slices, now);
            retire(&slices[part]);
            items
        };
        let items = thread::scope(|scope| {
            let spawn = |part| {
                thread::Builder::new().spawn_scoped(scope, abort_on_panic(move || write(part)))
            };
            let writers = (0..parts).map(spawn).collect::<io::Result<Vec<_>>>();
            let writers = writers.inspect_err(|_| slices.iter().for_each(retire))?;
            // The disk works while the writers do.
            let mut synced_bytes = 0;
            while !writers.iter().all(|writer| writer.is_finished()) {
                if self.bytes.load(Relaxed) - synced_bytes >= MIN_SYNC_BYTES {
                    synced_bytes = self.bytes.load(Relaxed);
                    self.draft.file.sync()?;
                }
                thread::sleep(Duration::from_millis(1));
            }
            let counts = writers
                .into_iter()
                .map(|writer| writer.join().expect(NO_PANIC));
            counts.sum::<io::Result<u64>>()
        })?;
        self.finish(items)
    }

    /// `slices` has how far each writer has come.
    fn write_part(&self, part: usize, slices: &[AtomicUsize], now: Now) -> io::Result<u64> {
        let mut own = 0usize;
        let keep_step = || {
            own += 1;
            slices[part].fetch_max(own, Relaxed);
            let lags =
                |other: &AtomicUsize| other.load(Relaxed) < own.saturating_sub(MAX_LEAD_SLICES);
            while slices.iter().any(lags) {
                thread::sleep(Duration::from_micros(100));
            }
        };
        let (mut frames, mut items) = (Frames::default(), 0);
        self.store.copier().walk_in_eviction_order(
            (part, slices.len()),
            now,
            keep_step,
            |item| {
                record::write_item(frames.next_record(), item, now);
                items += 1;
                match frames.len() {
                    ..FULL_BYTES => Ok(()),
                    _ => self.append(&mut frames),
                }
            },
        )?;
        self.append(&mut frames).map(|()| items)
    }

    /// Of a store that goes on serving. It is right only together with the journal that follows.
    /// Returns the number of items, for [`Self::finish`].
    pub fn write_in_motion(
        &self,
        clock: Clock,
        mut abandoned: impl FnMut() -> bool,
    ) -> io::Result<u64> {
        let (mut frames, mut cursor) = (Frames::default(), ScanCursor::default());
        let (mut items, mut synced_bytes, mut more) = (0, 0, true);
        while more {
            if abandoned() {
                return Err(io::ErrorKind::Interrupted.into());
            }
            let now = clock.now();
            more = self
                .store
                .walks()
                .scan_all(&mut cursor, now, |item| {
                    record::write_item(frames.next_record(), item, now);
                    items += 1;
                })
                .has_more();
            if frames.len() >= FULL_BYTES || !more {
                self.append(&mut frames)?;
            }
            if self.bytes.load(Relaxed) - synced_bytes >= SYNC_STEP_BYTES {
                synced_bytes = self.bytes.load(Relaxed);
                self.draft.file.sync()?;
                self.draft.file.forget(synced_bytes);
            }
        }
        Ok(items)
    }
}
