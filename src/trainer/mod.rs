//! The background thread of `--compress`. It learns dictionaries from the stored values, and
//! compresses old values with the new dictionaries.
//!
//! When its `schedule` says so, the [`Trainer`] holds a *review*: it takes a sample of the store's
//! values, and asks `compress` to plan the dictionaries for them. If the sample shows that stored
//! values would shrink with those dictionaries, a `rework` walks the store and compresses the
//! values again. The sample is dropped when the review ends, so only the dictionaries keep any part
//! of a value.

mod estimate;
mod rework;
mod schedule;
#[cfg(test)]
mod tests;
mod thread;

use std::sync::Arc;

pub use self::estimate::estimate_compression;
use self::rework::Rework;
pub use self::thread::TrainerThread;
use crate::clock::Now;
use crate::compress::{
    self, DictionaryBudget, DictionaryPlan, Encoder, FlushCount, Slot, is_worth_trying,
};
use crate::store::{Progress, SampledValue, ScanCursor, Store};

/// A sample's size is the memory limit divided by this number, within the bounds of `SAMPLE_BYTES`.
/// Training takes 40 ms for each megabyte.
const SAMPLE_DIVISOR: usize = 192;
const SAMPLE_BYTES: (usize, usize) = (256 << 10, 4 << 20);
/// A sample of long values may grow to this many times its usual size, in order to reach
/// [`MIN_SAMPLE_VALUES`] values.
const MAX_SAMPLE_GROWTH: usize = 4;
const MIN_SAMPLE_VALUES: usize = 64;
/// No more values than this are sampled, however short they are.
const MAX_SAMPLE_VALUES: usize = 16 << 10;
/// The walk that takes a sample ends after this many steps, even if it has found few values. Each
/// step covers a few hundred items.
const MAX_SAMPLING_STEPS: usize = 512;
/// Nothing is learned unless the values that may shrink have at least the bytes of the other values
/// divided by this number. A few random values look compressible by chance, and walking the whole
/// store for them would be wasted work.
const MIN_SHARE_DIVISOR: usize = 100;
/// The memory that zstd and the candidate dictionaries take during a review, in addition to two
/// copies of the sample.
const TRAINING_BYTES: usize = 1 << 20;

/// The result of [`Trainer::review`], which [`Trainer::conclude`] applies.
pub struct Review {
    sample: Vec<SampledValue>,
    plan: Option<DictionaryPlan>,
    flushes: FlushCount,
}

/// Keeps the dictionaries of one store in step with its values.
pub struct Trainer<'a> {
    store: &'a Store,
    rework: Option<Rework>,
    /// The memory that the last review needed. It is set aside from the store's limit, since the
    /// next review will need as much.
    review_bytes: usize,
}

impl<'a> Trainer<'a> {
    /// Creates a trainer with no work under way.
    pub fn new(store: &'a Store) -> Self {
        Self {
            store,
            rework: None,
            review_bytes: 0,
        }
    }

    /// Runs the first half of a review: takes a sample, and plans the dictionaries. This takes tens
    /// of milliseconds, and changes nothing in the store.
    pub fn review(&self, now: Now) -> Review {
        let dictionaries = self.store.dictionaries();
        let (flushes, mut rejected_bytes) = (dictionaries.flushes(), 0);
        let is_wanted = |value: &[u8]| {
            let is_wanted = is_worth_trying(value);
            rejected_bytes += if is_wanted { 0 } else { value.len() };
            is_wanted
        };
        let mut sample = take_sample(self.store, is_wanted, now);
        if bytes_of(&sample) < rejected_bytes / MIN_SHARE_DIVISOR {
            sample.clear();
        }
        let budget = DictionaryBudget {
            memory_bytes: self.store.admin().limit_bytes(),
            free_slots: Slot::COUNT - dictionaries.installed().len(),
        };
        let values = Vec::from_iter(sample.iter().map(|it| &it.plain[..]));
        Review {
            plan: compress::plan(&values, &dictionaries.current(), budget),
            sample,
            flushes,
        }
    }

    /// Runs the second half of a review: makes the planned dictionaries current, and starts a
    /// rework if the gain is worth it. Returns whether the dictionaries have changed.
    pub fn conclude(&mut self, review: Review, now: Now) -> bool {
        let Some(DictionaryPlan { encoders, .. }) = review.plan else {
            return false;
        };
        self.review_bytes = 2 * bytes_of(&review.sample) + TRAINING_BYTES;
        let id_of = |encoder: &Arc<Encoder>| encoder.dictionary().id();
        let current = self.store.dictionaries().current();
        let has_changed = !encoders.iter().map(id_of).eq(current.iter().map(id_of))
            && (self
                .store
                .compression()
                .set_current(&encoders, review.flushes, now))
            .is_ok();
        if has_changed {
            log::debug!("compressing with {} dictionaries", encoders.len());
        }
        if has_changed || self.rework.is_none() {
            self.rework = Rework::if_worthwhile(self.store, &review.sample);
        }
        has_changed
    }

    /// Frees the dictionaries that are no longer needed, and runs one step of the rework if a
    /// rework is under way. Returns `Progress::Done` if there is nothing more to do, or if the
    /// rework must wait for a disk.
    pub fn step(&mut self, now: Now) -> Progress {
        self.store.compression().free_unused(now);
        self.store.compression().charge_memory(self.review_bytes);
        self.store.dictionaries().release_old_views();
        let progress = self.rework.as_mut().map(|it| it.step(self.store, now));
        self.rework.take_if(|it| it.is_finished());
        progress.unwrap_or(Progress::Done)
    }

    /// Runs a whole review and its rework, for tests that have no trainer thread.
    #[cfg(test)]
    pub fn settle(&mut self, now: Now) {
        self.conclude(self.review(now), now);
        while self.step(now).has_more() {}
        self.step(now);
    }

    /// Makes a random change for a simulation: either makes a few other dictionaries current, or
    /// recompresses some values.
    #[cfg(test)]
    pub fn stir(store: &Store, rng: &mut fastrand::Rng, now: Now) {
        let (mut trainer, encoders) = (Trainer::new(store), compress::tests::encoders());
        if rng.bool() {
            let current = &encoders[rng.usize(..encoders.len() - 3)..][..rng.usize(1..=3)];
            _ = (store.compression()).set_current(current, store.dictionaries().flushes(), now);
        } else {
            trainer.rework =
                Rework::if_worthwhile(store, &take_sample(store, is_worth_trying, now));
        }
        (0..rng.usize(1..20)).for_each(|_| _ = trainer.step(now));
    }
}

fn bytes_of(sample: &[SampledValue]) -> usize {
    sample.iter().map(|it| it.plain.len()).sum()
}

/// Copies a random sample of the values that have a suitable length and that `is_wanted` accepts.
fn take_sample(
    store: &Store,
    mut is_wanted: impl FnMut(&[u8]) -> bool,
    now: Now,
) -> Vec<SampledValue> {
    let compression = store.compression();
    let wanted_bytes = (store.admin().limit_bytes() as usize / SAMPLE_DIVISOR)
        .clamp(SAMPLE_BYTES.0, SAMPLE_BYTES.1);
    let (mut cursor, mut keys) = (ScanCursor::default(), Vec::new());
    let (mut sample, mut bytes) = (Vec::new(), 0);
    for _ in 0..MAX_SAMPLING_STEPS {
        let progress = compression.find_candidates(&mut cursor, &mut keys, now);
        for key in keys.drain(..) {
            let mut value = SampledValue::default();
            if compression.read(store.key(&key), &mut value, now) && is_wanted(&value.plain) {
                bytes += value.plain.len();
                sample.push(value);
            }
            let growth = if sample.len() < MIN_SAMPLE_VALUES {
                MAX_SAMPLE_GROWTH
            } else {
                1
            };
            if bytes >= growth * wanted_bytes || sample.len() == MAX_SAMPLE_VALUES {
                return sample;
            }
        }
        if !progress.has_more() {
            break;
        }
    }
    sample
}
