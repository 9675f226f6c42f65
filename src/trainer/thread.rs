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

/// How often the thread looks at the store's counts. Until the first review, every value is stored plain.
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// A review waits for no more than this fraction of the memory limit to be written.
const MAX_INTERVAL_DIVISOR: u64 = 8;

/// What the trainer's thread shares with the thread that stops it.
#[derive(Default)]
pub struct TrainerThread {
    stop: StopSignal,
    /// Held while the trainer changes the store. An upgrade so waits for one step, and not for a whole review.
    changing: Mutex<()>,
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::CLOCK_THREAD_CPUTIME_ID).map_or(Duration::ZERO, Duration::from)
}

impl TrainerThread {
    /// Returns after [`Self::stop`]. Without `--compress` it only frees dictionaries, and returns after the last.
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

    /// When this returns, the trainer changes the store no more.
    pub fn stop(&self) {
        self.stop.raise();
        drop(lock(&self.changing));
    }
}
