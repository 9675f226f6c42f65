//! `stats misses`: why reads miss. The number of misses in the window is exact. It is divided among
//! the causes in the proportions that the misses of the sampled keys show.

use foldhash::HashMap;

use super::fates::Fate;
use super::figure::Answer;
use super::window::{Window, WindowLength};
use crate::clock::Now;
use crate::store::Hash;

/// With fewer sampled keys than this, the shares would be little more than chance.
const MIN_KEYS: usize = 25;
/// The most keys that a slot counts individually. A key that is missed often is nearly always among
/// the first keys that a slot sees.
const MAX_KEYS: usize = 1024;
/// If a sampled key's weighted misses exceed this share of all misses, the key is counted without
/// its weight. The other keys that it would stand for are unlikely to exist.
const MAX_SHARE_OF_KEY: f64 = 0.2;
/// If the sample accounts for less than this share of the misses, the rest is assumed to come from
/// a few keys outside the sample, and its cause is unknown.
const MIN_EXPLAINED_SHARE: f64 = 0.7;

/// The names of the causes, in the order of [`Fate`].
const CAUSES: [&str; 6] = [
    "never_set",
    "expired",
    "evicted",
    "deleted",
    "flushed",
    "unknown",
];
const UNKNOWN: usize = Fate::Unknown as usize;

#[derive(Clone, Copy, Default)]
struct MissCount {
    samples: u64,
    /// The number of misses that the samples stand for.
    misses: u64,
}

impl MissCount {
    fn add(&mut self, other: Self) {
        self.samples += other.samples;
        self.misses += other.misses;
    }
}

#[derive(Default)]
struct MissSlot {
    /// All misses, sampled or not.
    misses: u64,
    by_cause: [MissCount; CAUSES.len()],
    /// The sampled misses of each key, indexed by the high half of the key's hash and the cause.
    by_key: HashMap<(u32, u8), MissCount>,
}

/// The misses of the window.
pub struct Misses(Window<MissSlot>);

impl Default for Misses {
    fn default() -> Self {
        Self(Window::new(WindowLength::FIVE_MINUTES))
    }
}

impl Misses {
    /// Adds to the count of all misses.
    pub fn add_total(&mut self, misses: u64, now: Now) {
        self.0.current(now).misses += misses;
    }

    /// Adds a miss of a sampled key, which stands for `misses` misses.
    pub fn add_sample(&mut self, hash: Hash, fate: Fate, misses: u64, now: Now) {
        // A miss of a key that seems to be cached counts as unknown. Either its item left without
        // an event, or the event was dropped.
        let (slot, cause) = (self.0.current(now), (fate as usize).min(UNKNOWN));
        let (key, count) = (
            (hash.halves().1, cause as u8),
            MissCount { samples: 1, misses },
        );
        slot.by_cause[cause].add(count);
        if slot.by_key.len() < MAX_KEYS {
            slot.by_key.entry(key).or_default().add(count);
        } else if let Some(of_key) = slot.by_key.get_mut(&key) {
            of_key.add(count);
        }
    }

    /// Empties the window.
    pub fn reset(&mut self, now: Now) {
        self.0.clear(now);
    }

    /// Returns the lines of `stats misses`.
    #[rustfmt::skip]
    pub fn answer(&self, now: Now) -> Answer {
        let mut total = MissSlot::default();
        for slot in self.0.slots(now) {
            total.misses += slot.misses;
            (total.by_cause.iter_mut().zip(slot.by_cause)).for_each(|(sum, it)| sum.add(it));
            (slot.by_key.iter()).for_each(|(&key, &it)| total.by_key.entry(key).or_default().add(it));
        }
        let samples = total.by_cause.iter().map(|it| it.samples).sum();
        let is_enough = total.by_key.len() >= MIN_KEYS;
        let mut answer = Answer::new("misses", self.0.seconds(now));
        answer.status(if is_enough { "ok" } else { "too_few_samples" });
        answer.level("misses", total.misses, "Reads that found nothing in the window.");
        answer.level("sampled_misses", samples, "The misses that the causes are estimated from.");
        answer.level("sampled_keys", total.by_key.len() as u64, "The keys of those misses, up to 1,024 a minute.");
        for (cause, misses) in CAUSES.into_iter().zip(share_out(&total)).filter(|_| is_enough) {
            answer.level(cause, misses, "Estimated misses in the window, by their cause.")
                .metric("misses_by_cause").label("cause", cause);
        }
        answer
    }
}

/// Returns the estimated misses for each cause. The estimates add up to the total of all misses.
fn share_out(total: &MissSlot) -> [u64; CAUSES.len()] {
    let all = total.misses as f64;
    let (mut estimated, mut counted) = (total.by_cause.map(|it| it.misses), [0; CAUSES.len()]);
    for (&(_, cause), count) in &total.by_key {
        if count.misses as f64 > MAX_SHARE_OF_KEY * all {
            estimated[usize::from(cause)] -= count.misses;
            counted[usize::from(cause)] += count.samples;
        }
    }
    let rest = (all - counted.iter().sum::<u64>() as f64).max(0.0);
    let explained = estimated.iter().sum::<u64>() as f64;
    let is_explained = explained > MIN_EXPLAINED_SHARE * rest;
    let scale = if is_explained { rest / explained } else { 1.0 };
    let mut misses = std::array::from_fn(|it| counted[it] + (estimated[it] as f64 * scale) as u64);
    let left_over = total.misses.saturating_sub(misses.iter().sum());
    // Give the remainder from rounding to the largest cause, so that no cause appears that has no
    // sample. If the sample explains too little, the remainder is unknown.
    let largest = (0..CAUSES.len()).max_by_key(|&it| estimated[it]);
    misses[largest.filter(|_| is_explained).unwrap_or(UNKNOWN)] += left_over;
    misses
}
