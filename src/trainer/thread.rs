//! Runs a [`Trainer`] by its schedule, until it is stopped.

use std::sync::Mutex;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

use super::Trainer;
use super::schedule::Schedule;
use crate::clock::Clock;
use crate::persist::StopSignal;
use crate::store::{Progress, Store};
use crate::sync::{Wakeup, lock};

/// How often the thread checks whether a review is due. This is short because every value is stored
/// plain until the first review.
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// The most bytes of writes that a review waits for is the memory limit divided by this number.
const MAX_INTERVAL_DIVISOR: u64 = 8;

/// The state that the trainer's thread shares with the thread that stops it.
#[derive(Default)]
pub struct TrainerThread {
    stop: StopSignal,
    /// Held while the trainer changes the store. An upgrade that stops the trainer therefore waits
    /// only for one change, and not for a whole review.
    changing: Mutex<()>,
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).map_or(Duration::ZERO, Duration::from)
}

impl TrainerThread {
    /// Runs the trainer on the calling thread, until [`Self::stop`] is called. Without
    /// `--compress`, it only frees dictionaries that are no longer needed, and returns when none is
    /// left.
    pub fn run(&self, store: &Store, clock: Clock) {
        let (mut trainer, mut schedule) = (Trainer::new(store), Schedule::default());
        let dictionaries = store.dictionaries();
        while dictionaries.is_in_use() {
            let (started, work) = (cpu_time(), dictionaries.work());
            if dictionaries.is_enabled()
                && schedule.is_due(work, dictionaries.flushes(), clock.now())
            {
                let review = trainer.review(clock.now());
                let has_changed = self.unless_stopped(|| trainer.conclude(review, clock.now()));
                let outcome = (has_changed == Some(true), cpu_time() - started);
                let max_interval_bytes = store.admin().limit_bytes() / MAX_INTERVAL_DIVISOR;
                schedule.note_review(work, outcome, max_interval_bytes, clock.now());
            }
            let progress = self.unless_stopped(|| trainer.step(clock.now()));
            dictionaries.add_train_time(cpu_time() - started);
            if progress != Some(Progress::More) && self.stop.sleep(POLL_INTERVAL) == Wakeup::Stop {
                return;
            }
        }
    }

    fn unless_stopped<T>(&self, change: impl FnOnce() -> T) -> Option<T> {
        let _changing = lock(&self.changing);
        (!self.stop.is_raised()).then(change)
    }

    /// Stops the trainer. Once this returns, the trainer makes no more changes to the store.
    pub fn stop(&self) {
        self.stop.raise();
        drop(lock(&self.changing));
    }
}
