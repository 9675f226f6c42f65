//! Writes a whole store to a file.
//!
//! The first frame holds the control records that open a copy, and the last frame holds the end
//! record. The store's dictionaries, if it has any, follow the first frame. All other frames hold
//! only items, and each key appears once, so several threads can write and load those frames in any
//! order.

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

/// A snapshot that is written while the server serves is synced each time that it has grown by this
/// many bytes, so that the journal's syncs never queue behind much snapshot data.
const SYNC_STEP_BYTES: u64 = 32 << 20;
/// While the snapshot of a clean stop is being written, it is synced only when at least this many
/// bytes are new. A smaller amount is not worth a sync.
const MIN_SYNC_BYTES: u64 = 4 << 20;

/// How many slices of the walk one writing thread may be ahead of another. A larger lead would
/// spoil the eviction order of the items in the file.
const MAX_LEAD_SLICES: usize = 1;

/// Appends the control records that open a full copy, for a snapshot or for a replica.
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

/// Changes a snapshot that names no journal so that it names `journal`. A later start can then
/// notice if that journal is missing. Only the opening frame is rewritten, in place and within one
/// sector.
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

/// The size of a finished snapshot.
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
    /// Starts a snapshot, and writes its opening frame and the dictionaries. `journal` is the
    /// number of the journal that will follow the snapshot, or 0 for none.
    pub fn begin(
        files: &'a Files,
        store: &'a Store,
        replication_id: ReplicationId,
        journal: u64,
        now: Now,
    ) -> io::Result<Self> {
        // Use the oldest version that will do, so that every release can read a snapshot that has
        // neither stubs nor compressed values.
        let version = if store.dictionaries().is_in_use() {
            FormatVersion::Four
        } else if store.stubs().has_tier() {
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
        // A dictionary that is installed later, during the walk, is recorded in the journal, and so
        // is every item that needs it.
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

    /// Writes the end record, and replaces the previous snapshot with the new file.
    pub fn finish(self, items: u64) -> io::Result<SnapshotSize> {
        let mut frames = Frames::default();
        Control::End { items }.write(frames.next_record());
        self.append(&mut frames)?;
        // Sync the values that the stubs point to. If that fails, the flash tier has already
        // reported the error, and those values will be misses.
        let _ = self.store.stubs().sync();
        self.draft.publish(self.files.snapshot())?;
        let bytes = self.bytes.into_inner();
        Ok(SnapshotSize { items, bytes })
    }

    /// Writes all items of a store that has stopped serving, and finishes the snapshot. Uses as
    /// many threads as the store is set up for. The items that would be evicted next come first, so
    /// that a load into less memory evicts those items.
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
            // Sync while the writers run, so that the disk works in parallel with them.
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

    /// Writes one thread's part of the store, and returns the number of items written. `slices`
    /// holds the number of slices that each thread has reached, by which the threads keep in step.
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

    /// Writes all items of a store that is still serving, and returns their number for
    /// [`Self::finish`]. The walk races with writes, so the snapshot is correct only together with
    /// the journal that follows it. Fails as soon as `abandoned` returns true.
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
