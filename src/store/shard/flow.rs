//! The flow of each class: the bytes that it has admitted or renewed of late.
//!
//! Flow fades by the bytes written to the whole store and not by the clock, so it follows a shift
//! of the load at any request rate. It halves with each *epoch* of those bytes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::store::arena::PAGE_BYTES;
use crate::store::classes::{ClassId, PerClass};
use crate::store::common::Common;
use crate::store::racy::Directory;

/// An epoch lasts until this fraction of the store has been written.
const EPOCHS_PER_TURNOVER: usize = 4;
/// A class is idle once it has gone unused for so many epochs.
const IDLE_EPOCHS: u64 = 4;
/// Bytes that a shard admits before it adds them to the store's count.
const REPORT_BYTES: usize = 64 << 10;

/// The flow of one shard's classes.
pub struct Flow {
    common: Arc<Common>,
    directory: Arc<Directory>,
    classes: PerClass<ClassFlow>,
    epoch: u64,
    unreported_bytes: usize,
}

#[derive(Default)]
struct ClassFlow {
    bytes: usize,
    /// The epoch of the latest read or write.
    used_in_epoch: u64,
}

impl Flow {
    /// Readers without the lock learn from `directory` which classes should hear of a read.
    pub fn new(common: Arc<Common>, directory: Arc<Directory>) -> Self {
        Self {
            common,
            directory,
            classes: PerClass::default(),
            epoch: 0,
            unreported_bytes: 0,
        }
    }

    /// The flow of the class.
    pub fn bytes(&self, class: ClassId) -> usize {
        self.classes[class].bytes
    }

    /// Whether the class has been neither read nor written for a turnover of the store.
    pub fn is_idle(&self, class: ClassId) -> bool {
        self.epoch.abs_diff(self.classes[class].used_in_epoch) > IDLE_EPOCHS
    }

    /// Notes a read or write of the class.
    #[inline]
    pub fn note_use(&mut self, class: ClassId) {
        if self.directory.is_unused(class) {
            self.classes[class].used_in_epoch = self.epoch;
            self.directory.set_used(class);
        }
    }

    /// Notes memory that the class has given to a new item.
    #[inline]
    pub fn note_admission(&mut self, class: ClassId, bytes: usize) {
        self.classes[class].bytes += bytes;
        self.unreported_bytes += bytes;
        if self.unreported_bytes >= REPORT_BYTES {
            self.fade();
        }
    }

    /// Notes an item that a hit has saved from eviction. That hit is no newer than the last use of
    /// the class, so it counts as if it had faded since.
    #[inline]
    pub fn note_renewal(&mut self, class: ClassId, bytes: usize) {
        let flow = &mut self.classes[class];
        flow.bytes += bytes >> self.epoch.abs_diff(flow.used_in_epoch).min(63);
    }

    /// Catches up with the store's epoch.
    pub fn fade(&mut self) {
        let bytes = std::mem::take(&mut self.unreported_bytes) as u64;
        let total = self.common.admitted_bytes.fetch_add(bytes, Relaxed) + bytes;
        let epoch = total / (self.common.pool.limit() * PAGE_BYTES / EPOCHS_PER_TURNOVER) as u64;
        let halvings = epoch.abs_diff(self.epoch).min(63);
        self.epoch = epoch;
        if halvings > 0 {
            self.directory.set_all_unused();
            (self.classes.iter_mut()).for_each(|flow| flow.bytes >>= halvings);
        }
    }

    /// Forgets all flow.
    pub fn clear(&mut self) {
        self.classes = PerClass::default();
        self.directory.set_all_unused();
    }
}
