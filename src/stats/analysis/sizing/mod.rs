//! `stats sizing`: the hit ratio that the recent traffic would have had with less or more memory.
//!
//! The real hit ratio is known exactly, so only the differences from it are estimated. The hottest
//! keys hit at every size and add nothing to those differences, so it hardly matters whether one of
//! them happens to be in the sample.

mod miniature;
mod shape;
mod simulation;

use self::shape::Shape;
use self::simulation::{PERCENTS, Simulation};
use super::figure::Answer;
use super::window::{Window, WindowLength};
use crate::clock::Now;
use crate::stats::stat::StatValue;
use crate::store::{Happening, KeyEvent, SIZE_GROUPS, Store};

/// With fewer sampled reads or keys than this, there is no estimate.
const MIN_READS: u64 = 200;
const MIN_KEYS: usize = 50;
/// The bounds on the number of events between two *lessons*, in which the miniatures update their
/// ranking models. A lesson is costly, so the gap grows as the simulation gets older.
const MIN_EVENTS_PER_LESSON: u64 = 256;
const MAX_EVENTS_PER_LESSON: u64 = 8192;
/// Within those bounds, the gap grows by one event for this many events.
const EVENTS_PER_GAP: u64 = 16;
/// Each time that this many events have passed, the store is told which keys it no longer needs to
/// report.
const EVENTS_PER_PRUNING: u64 = 1 << 16;
const MAX_HALVINGS: u32 = 6;

#[derive(Default)]
struct SizingSlot {
    /// The reads and the hits of all keys, sampled or not.
    reads: u64,
    hits: u64,
    sampled_reads: u64,
    /// For each simulated size, the estimated hits minus the hits of the real store.
    gains: [f64; PERCENTS.len()],
}

/// The simulation, and its results during the window.
pub struct Sizing {
    shape: Shape,
    halvings: u32,
    is_flat: bool,
    /// The simulation is created at the first sampled write or hit, so that a server without
    /// traffic spends no memory on it.
    simulation: Option<Box<Simulation>>,
    events: u64,
    lesson_at_events: u64,
    window: Window<SizingSlot>,
}

impl Sizing {
    /// Creates the estimator for `store`, with an empty window.
    pub fn new(store: &Store) -> Self {
        Self {
            shape: Shape::of(store, 0),
            halvings: 0,
            is_flat: false,
            simulation: None,
            events: 0,
            lesson_at_events: 0,
            window: Window::new(WindowLength::HOUR),
        }
    }

    /// Returns the sampling threshold of each size group. The thresholds select the keys whose
    /// events [`Self::add_event`] needs.
    pub fn thresholds(&self) -> [u64; SIZE_GROUPS] {
        self.shape.thresholds()
    }

    /// Makes the next [`Self::follow_settings`] halve the sample.
    pub fn thin_out(&mut self) {
        self.halvings = (self.halvings + 1).min(MAX_HALVINGS);
    }

    /// Makes the lessons as rare as they are in an old simulation.
    #[cfg(feature = "internals")]
    pub fn skip_early_lessons(&mut self) {
        self.events += EVENTS_PER_GAP * MAX_EVENTS_PER_LESSON;
    }

    /// Adapts the simulation to the store's current settings. A new memory limit empties the
    /// window.
    pub fn follow_settings(&mut self, store: &Store, now: Now) {
        self.is_flat = !store.admin().policy().segmented;
        let shape = Shape::of(store, self.halvings);
        if shape.limit_bytes != self.shape.limit_bytes {
            self.window.clear(now);
        }
        if std::mem::replace(&mut self.shape, shape) != shape {
            (self.simulation.iter_mut()).for_each(|it| it.reshape(shape, now));
        }
    }

    /// Adds to the counts of all reads.
    pub fn add_totals(&mut self, hits: u64, misses: u64, now: Now) {
        let slot = self.window.current(now);
        slot.reads += hits + misses;
        slot.hits += hits;
    }

    /// Replays an event of the store. Returns whether the event was a read or a write of a key that
    /// the miniatures follow, since those events are the costly ones.
    pub fn add_event(&mut self, event: &KeyEvent, store: &Store, now: Now) -> bool {
        let (hash, then, events) = (event.hash, Now::new(event.uptime_ms, 0), store.key_events());
        if let Happening::Stored(_) | Happening::Hit(_) = event.what {
            (self.simulation).get_or_insert_with(|| Box::new(Simulation::new(self.shape)));
        }
        let Some(simulation) = &mut self.simulation else {
            return false;
        };
        let (mut gains, mut is_followed) = (None, false);
        match &event.what {
            Happening::Hit(item) => gains = simulation.hit(hash, item, events, then),
            Happening::Missed => gains = simulation.miss(hash, then),
            Happening::Stored(item) => is_followed = simulation.write(hash, item, events, then),
            &Happening::Touched(expiry) => simulation.touch(hash, expiry, then),
            Happening::Deleted | Happening::DeletedInVain | Happening::FlushedByPrefix => {
                simulation.forget(hash, then)
            }
            Happening::Flushed => simulation.flush(),
            // Each miniature decides for itself which items it evicts and expires.
            Happening::Expired | Happening::Evicted(..) | Happening::Picked { .. } => return false,
        }
        if let Some(gains) = gains {
            let slot = self.window.current(now);
            slot.sampled_reads += 1;
            (slot.gains.iter_mut().zip(gains)).for_each(|(sum, gain)| *sum += f64::from(gain));
        }
        self.events += 1;
        if self.events >= self.lesson_at_events {
            simulation.upkeep(self.is_flat, then);
            let pause =
                (self.events / EVENTS_PER_GAP).clamp(MIN_EVENTS_PER_LESSON, MAX_EVENTS_PER_LESSON);
            self.lesson_at_events = self.events + pause;
        }
        if self.events.is_multiple_of(EVENTS_PER_PRUNING) {
            events.remember_only(simulation.hashes());
        }
        is_followed || gains.is_some()
    }

    /// Empties the window. The miniatures keep their items, as the real store does.
    pub fn reset(&mut self, now: Now) {
        self.window.clear(now);
    }

    /// Returns the lines of `stats sizing`, except for the lines about compression.
    #[rustfmt::skip]
    pub fn answer(&self, store: &Store, now: Now) -> Answer {
        let mut total = SizingSlot::default();
        for slot in self.window.slots(now) {
            total.reads += slot.reads;
            total.hits += slot.hits;
            total.sampled_reads += slot.sampled_reads;
            (total.gains.iter_mut().zip(slot.gains)).for_each(|(sum, gain)| *sum += gain);
        }
        let keys = self.simulation.as_deref().map_or(0, Simulation::keys);
        let status = match () {
            // A larger cache would hold the items that this store has refused, and the simulation
            // has never seen those.
            () if !store.options().evictions => "evictions_off",
            () if total.sampled_reads.min(total.reads) < MIN_READS || keys < MIN_KEYS => "too_few_samples",
            () => "ok",
        };
        let mut answer = Answer::new("sizing", self.window.seconds(now));
        answer.status(status);
        answer.level("memory_bytes", self.shape.limit_bytes, "The memory limit that counts as 100%.");
        answer.level("reads", total.reads, "Gets and touches in the window.");
        answer.level("sampled_reads", total.sampled_reads, "The reads that the hit ratios are estimated from.");
        answer.level("sampled_keys", keys as u64, "The keys that are followed for the hit ratios.");
        for (percent, ratio) in curve(&total).into_iter().filter(|_| status == "ok") {
            let help = "Estimated hit ratio in the window with this percentage of the memory.";
            answer.add(&format!("hit_ratio_at_{percent}"), StatValue::Share(ratio), help)
                .metric("sizing_hit_ratio").label("memory_percent", percent);
        }
        answer
    }
}

/// Returns the hit ratio at each percentage of the memory. The ratios are clamped so that sampling
/// noise cannot make more memory look worse than less.
fn curve(total: &SizingSlot) -> [(u64, f64); PERCENTS.len() + 1] {
    let ratio =
        |gain: f64| ((total.hits as f64 + gain) / total.reads.max(1) as f64).clamp(0.0, 1.0);
    let (real, [quarter, half, double, quadruple]) = (ratio(0.0), total.gains.map(ratio));
    let (half, double) = (half.min(real), double.max(real));
    [
        (PERCENTS[0], quarter.min(half)),
        (PERCENTS[1], half),
        (100, real),
        (PERCENTS[2], double),
        (PERCENTS[3], quadruple.max(double)),
    ]
}
