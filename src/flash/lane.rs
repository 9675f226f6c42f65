//! A lane is one loop's place at the end of the log, where the loop appends the values that it
//! spills.
//!
//! A loop takes the log's lock once to reserve a *run* with room for several records, and then
//! copies its records in without that lock. Whatever is left of a run when its batch is written is
//! wasted. So a lane's runs start with room for one record, grow while the loop fills them, and
//! shrink when it does not.

use std::sync::Arc;

use super::batch::{BatchRun, WriteBatch};
use super::format::{LogAddress, NewRecord};

/// When a record does not fit in a run, the lane gives the run up only if at most one part in this
/// many is still unfilled.
const WASTE_DIVISOR: usize = 16;

/// The run that one loop is filling.
#[derive(Default)]
pub struct SpillLane {
    run: Option<BatchRun>,
    /// The size that the lane aimed at when it last asked for a run.
    run_bytes: usize,
}

impl SpillLane {
    /// Adds the record to the lane's run if it fits, and returns the record's address.
    pub fn push(&mut self, record: &NewRecord) -> Option<LogAddress> {
        self.run.as_mut()?.push(record)
    }

    /// Returns the lane's run, if it has one.
    pub fn run(&mut self) -> Option<&mut BatchRun> {
        self.run.as_mut()
    }

    fn has_much_room(&self) -> bool {
        (self.run.as_ref()).is_some_and(|run| run.room() > self.run_bytes / WASTE_DIVISOR)
    }

    /// Returns how many records of `len` bytes the next run should have room for. If the current
    /// run still has much room for shorter records, the answer is 1: the record that did not fit
    /// gets a run to itself, and the lane keeps its current run.
    pub fn wanted_records(&mut self, len: usize, max_run_bytes: usize) -> usize {
        if self.has_much_room() {
            return 1;
        }
        self.run_bytes = (2 * self.run_bytes).max(len).min(max_run_bytes);
        (self.run_bytes / len).max(1)
    }

    /// Makes `run` the lane's run, unless `run` is already full.
    pub fn keep(&mut self, run: BatchRun) {
        if run.room() > 0 {
            self.run = Some(run);
        }
    }

    /// Drops the lane's run if it is part of `batch`, which is about to be written. If much of the
    /// run was left unfilled, later runs are made smaller.
    pub fn leave(&mut self, batch: &Arc<WriteBatch>) {
        if self.run.as_ref().is_some_and(|run| run.is_in(batch)) {
            if self.has_much_room() {
                self.run_bytes /= 4;
            }
            self.run = None;
        }
    }
}
