//! One loop's place at the end of the log.
//!
//! A loop takes the log's lock once for a whole run of records, and copies its records without that
//! lock. What is left of a run when its batch is written is wasted. So a lane's runs start with one
//! record, grow while they get filled, and shrink when they do not.

use std::sync::Arc;

use super::batch::{BatchRun, WriteBatch};
use super::format::{LogAddress, NewRecord};

/// A run is given up for a record that does not fit if at most this fraction of the run is left.
const WASTE_DIVISOR: usize = 16;

/// The run that one loop is filling.
#[derive(Default)]
pub struct SpillLane {
    run: Option<BatchRun>,
    /// The length that the last run was asked for with.
    run_bytes: usize,
}

impl SpillLane {
    /// Adds the record to the lane's run, if it fits.
    pub fn push(&mut self, record: &NewRecord) -> Option<LogAddress> {
        self.run.as_mut()?.push(record)
    }

    /// The lane's run, if it has one.
    pub fn run(&mut self) -> Option<&mut BatchRun> {
        self.run.as_mut()
    }

    fn has_much_room(&self) -> bool {
        (self.run.as_ref()).is_some_and(|run| run.room() > self.run_bytes / WASTE_DIVISOR)
    }

    /// How many records of this length the next run should have room for. While the lane's run has much
    /// room for shorter records, the lane keeps that run, and a record that does not fit goes alone.
    pub fn wanted_records(&mut self, len: usize, max_run_bytes: usize) -> usize {
        if self.has_much_room() {
            return 1;
        }
        self.run_bytes = (2 * self.run_bytes).max(len).min(max_run_bytes);
        (self.run_bytes / len).max(1)
    }

    /// Goes on with a new run, unless that is full.
    pub fn keep(&mut self, run: BatchRun) {
        if run.room() > 0 {
            self.run = Some(run);
        }
    }

    /// Ends the lane's run if that is in this batch, which is about to be written.
    pub fn leave(&mut self, batch: &Arc<WriteBatch>) {
        if self.run.as_ref().is_some_and(|run| run.is_in(batch)) {
            if self.has_much_room() {
                self.run_bytes /= 4;
            }
            self.run = None;
        }
    }
}
