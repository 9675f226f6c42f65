//! Finds the keys that have been requested most in the last few seconds, by sampling and in fixed
//! memory.
//!
//! Each thread's [`Sampler`] picks requests at random, about [`SAMPLES_PER_SECOND`] of them however
//! busy the thread is. Each sample is weighted by the number of requests that it stands for. A
//! request that is not picked costs only a decrement. The samples go into a Space-Saving summary,
//! which keeps every key that has more than one in [`TRACKED_KEYS`] of the requests. A report
//! covers the current period and the period before.
//!
//! Some keys always come out on top, if only by luck. So a report lists a key only if the key
//! stands out from the *crowd*, which is all the keys that are too cold for the list.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::{Arc, Mutex};

use foldhash::quality::RandomState;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use crate::clock::Now;
use crate::store::KeyBytes;
use crate::sync::lock;

const SAMPLES_PER_SECOND: u64 = 1000;
const TRACKED_KEYS: usize = 256;
const LISTED_KEYS: usize = 20;
const PERIOD_MS: u64 = 5000;
/// A key with fewer samples than this may have been picked by luck, and its estimated rate may be
/// far too high.
const MIN_SAMPLES: u64 = 5;
/// A key stands out if it has `MIN_FACTOR` times the samples of the crowd's average key, and also
/// `MIN_DEVIATIONS` standard deviations more than that average. Chance alone then lists about one
/// key in a million.
const MIN_FACTOR: f64 = 2.0;
const MIN_DEVIATIONS: f64 = 5.0;
/// The size of a [`DistinctKeys`] in 64-bit words, which is enough to count about 34,000 keys.
const DISTINCT_WORDS: usize = 64;
/// The ASCII characters that are percent-encoded in a key. Every byte above ASCII is encoded too.
const ENCODED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// A key that is requested often.
pub struct HotKey {
    /// The key, percent-encoded so that it is one token of printable ASCII.
    pub key: String,
    pub requests_per_second: f64,
}

/// The samples of all threads.
pub struct HotKeys {
    threads: Vec<Arc<Recent>>,
    /// All threads use this hasher, so that a key which several threads see counts as one key.
    hasher: RandomState,
}

/// One thread's two summaries: one for the even periods and one for the odd periods.
type Recent = Mutex<[TopKeys; 2]>;

impl HotKeys {
    /// Creates empty summaries for `threads` threads.
    pub fn new(threads: usize) -> Self {
        Self {
            threads: (0..threads).map(|_| Arc::default()).collect(),
            hasher: RandomState::default(),
        }
    }

    /// Returns the hot keys, hottest first.
    pub fn hottest(&self, now: Now) -> Vec<HotKey> {
        let first_period = (now.uptime_ms() / PERIOD_MS).saturating_sub(1);
        let mut seen = HashMap::<KeyBytes, KeySamples>::new();
        let (mut distinct, mut requests) = (DistinctKeys::default(), 0);
        for recent in &self.threads {
            for summary in lock(recent).iter().filter(|s| s.period >= first_period) {
                distinct.merge(&summary.distinct);
                requests += summary.counts.iter().sum::<u64>();
                for (key, part) in &summary.keys {
                    seen.entry(key.clone()).or_default().add(*part);
                }
            }
        }
        let mut ranked = Vec::from_iter(&seen);
        ranked.sort_unstable_by_key(|&(key, seen)| (std::cmp::Reverse(seen.requests), key));
        ranked.truncate(LISTED_KEYS);
        ranked.retain(|(_, seen)| seen.is_sure());
        if seen.len() > LISTED_KEYS {
            let crowd_keys = distinct.count().max(seen.len() as f64) - ranked.len() as f64;
            let listed_requests: u64 = ranked.iter().map(|(_, seen)| seen.requests).sum();
            let usual_requests = (requests - listed_requests) as f64 / crowd_keys;
            ranked.retain(|(_, seen)| seen.stands_out(usual_requests));
        }
        let span_ms = (now.uptime_ms() - first_period * PERIOD_MS).max(1000);
        let describe = |(key, seen): (&KeyBytes, &KeySamples)| HotKey {
            key: percent_encode(key, ENCODED).to_string(),
            requests_per_second: seen.requests as f64 * 1000.0 / span_ms as f64,
        };
        ranked.into_iter().map(describe).collect()
    }
}

#[derive(Clone, Copy, Default)]
struct KeySamples {
    samples: u64,
    /// The number of requests that the samples stand for.
    requests: u64,
}

impl KeySamples {
    fn add(&mut self, other: Self) {
        self.samples += other.samples;
        self.requests += other.requests;
    }

    fn is_sure(self) -> bool {
        self.samples >= MIN_SAMPLES || self.samples == self.requests
    }

    /// Returns whether this key has more samples than chance can explain, given that the average
    /// key has `usual_requests` requests.
    fn stands_out(self, usual_requests: f64) -> bool {
        let samples = self.samples as f64;
        let usual_samples = usual_requests * samples / self.requests as f64;
        // Small counts stray further upwards than their standard deviation suggests, so add a fixed
        // margin.
        let luck = MIN_DEVIATIONS * usual_samples.sqrt() + MIN_SAMPLES as f64;
        samples >= (MIN_FACTOR * usual_samples).max(usual_samples + luck)
    }
}

/// Estimates the number of different keys by linear counting: each key sets the bit that its hash
/// picks.
struct DistinctKeys([u64; DISTINCT_WORDS]);

impl Default for DistinctKeys {
    fn default() -> Self {
        Self([0; DISTINCT_WORDS])
    }
}

impl DistinctKeys {
    fn add(&mut self, hash: u64) {
        self.0[(hash / 64) as usize % DISTINCT_WORDS] |= 1 << (hash % 64);
    }

    fn merge(&mut self, other: &Self) {
        for (word, other) in self.0.iter_mut().zip(other.0) {
            *word |= other;
        }
    }

    fn count(&self) -> f64 {
        let bits = (64 * DISTINCT_WORDS) as f64;
        let unset: u32 = self.0.iter().map(|word| word.count_zeros()).sum();
        bits * (bits / f64::from(unset.max(1))).ln()
    }
}

/// A Space-Saving summary of one period. Each tracked key has the same index, its *place*, in
/// `hashes`, `counts` and `keys`. The lists are separate so that a search reads little memory.
struct TopKeys {
    period: u64,
    hashes: Vec<u64>,
    /// For each place, the requests of its key plus those of all keys that held the place before.
    counts: Vec<u64>,
    keys: Vec<(KeyBytes, KeySamples)>,
    /// Counts every key that was sampled, including keys that have since lost their place.
    distinct: DistinctKeys,
}

impl Default for TopKeys {
    fn default() -> Self {
        Self {
            period: 0,
            hashes: Vec::with_capacity(TRACKED_KEYS),
            counts: Vec::with_capacity(TRACKED_KEYS),
            keys: Vec::with_capacity(TRACKED_KEYS),
            distinct: DistinctKeys::default(),
        }
    }
}

impl TopKeys {
    fn add(&mut self, period: u64, hash: u64, key: KeyBytes, requests: u64) {
        if std::mem::replace(&mut self.period, period) != period {
            self.hashes.clear();
            self.counts.clear();
            self.keys.clear();
            self.distinct = DistinctKeys::default();
        }
        self.distinct.add(hash);
        let known = self.hashes.iter().position(|&other| other == hash);
        let place = known.unwrap_or_else(|| self.admit(hash, key));
        self.counts[place] += requests;
        let samples = 1;
        self.keys[place].1.add(KeySamples { samples, requests });
    }

    /// Gives a key a new place and returns it. If the summary is full, the key takes over the place
    /// with the lowest count.
    fn admit(&mut self, hash: u64, key: KeyBytes) -> usize {
        if self.keys.len() < TRACKED_KEYS {
            self.hashes.push(hash);
            self.counts.push(0);
            self.keys.push((key, KeySamples::default()));
            return self.keys.len() - 1;
        }
        let weakest = (0..TRACKED_KEYS).min_by_key(|&place| self.counts[place]);
        let place = weakest.unwrap_or(0);
        (self.hashes[place], self.keys[place]) = (hash, (key, KeySamples::default()));
        place
    }
}

/// Picks the requests of one thread that are sampled.
pub struct Sampler {
    /// The number of requests until the next sample.
    countdown: u64,
    /// The value of `countdown` at the last miss. It is 1 if the read that missed is the one to be
    /// picked.
    missed_at: u64,
    /// On average, one request in this many is picked.
    stride: u64,
    /// The samples that have been picked since the uptime `second`.
    picked: KeySamples,
    second: u64,
    random: fastrand::Rng,
    hasher: RandomState,
    /// This thread's summaries, or `None` if sampling is off.
    recent: Option<Arc<Recent>>,
}

impl Sampler {
    /// Creates the sampler of one thread. If `hot_keys` is `None`, it samples nothing.
    pub fn new(hot_keys: Option<&HotKeys>, thread: usize) -> Self {
        let mut sampler = Self {
            countdown: 0,
            missed_at: 0,
            stride: 1,
            picked: KeySamples::default(),
            second: 0,
            random: fastrand::Rng::new(),
            hasher: hot_keys.map(|all| all.hasher.clone()).unwrap_or_default(),
            recent: hot_keys.map(|all| Arc::clone(&all.threads[thread])),
        };
        sampler.draw();
        sampler
    }

    /// Counts a request, and returns whether it is to be sampled. If so, the caller must call
    /// [`Self::pick`].
    #[inline]
    pub fn is_due(&mut self) -> bool {
        self.countdown -= 1;
        self.countdown == 0
    }

    /// Notes that the next request to be counted is a read that has missed.
    #[inline(always)]
    pub fn note_miss(&mut self) {
        self.missed_at = self.countdown;
    }

    /// For a read that [is due](Self::is_due), returns whether it was a hit, and how many requests
    /// it stands for.
    pub fn due_read(&self) -> (bool, u32) {
        (self.missed_at != 1, self.stride as u32)
    }

    /// Records the request that is due as a sample, and draws the gap to the next sample. `key` is
    /// `None` for a request without a key.
    pub fn pick(&mut self, key: Option<KeyBytes>, now: Now) {
        let requests = self.stride;
        if let Some((key, recent)) = key.zip(self.recent.as_ref()) {
            let (period, hash) = (now.uptime_ms() / PERIOD_MS, self.hasher.hash_one(&key));
            lock(recent)[period as usize % 2].add(period, hash, key, requests);
        }
        let samples = 1;
        self.picked.add(KeySamples { samples, requests });
        // The stride is fitted to the load only once a second. Widen it sooner in a surge, which
        // would otherwise be sampled at the stride of a quiet second.
        if self.picked.samples.is_multiple_of(2 * SAMPLES_PER_SECOND) {
            self.stride *= 4;
        }
        self.draw();
    }

    /// Once a second, fits the stride to the load since the last fitting.
    #[inline]
    pub fn follow_load(&mut self, now: Now) {
        if now.uptime_ms() >= 1000 * (self.second + 1) {
            let seconds = now.uptime_seconds() - self.second;
            let requests = std::mem::take(&mut self.picked).requests;
            self.stride = (requests / seconds / SAMPLES_PER_SECOND).max(1);
            self.second = now.uptime_seconds();
            self.draw();
        }
    }

    /// Draws the gap to the next sample from a geometric distribution, which gives every request
    /// the same chance whatever came before it. So no periodic load can fall in step with the
    /// samples, and the gap may be drawn afresh at any time.
    fn draw(&mut self) {
        self.missed_at = 0;
        let passed_over = (1.0 - self.random.f64()).ln() / (-1.0 / self.stride as f64).ln_1p();
        self.countdown = match self.recent {
            Some(_) => passed_over as u64 + 1,
            None => u64::MAX,
        };
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    fn at(uptime_ms: u64) -> Now {
        Now::new(uptime_ms, 0)
    }

    fn one_thread() -> (HotKeys, Sampler) {
        let hot_keys = HotKeys::new(1);
        let mut sampler = Sampler::new(Some(&hot_keys), 0);
        sampler.random.seed(1);
        (hot_keys, sampler)
    }

    /// Sends `rate` requests a second, where request `n` is for `key(n)`. Returns how many requests
    /// were picked.
    fn load(
        sampler: &mut Sampler,
        seconds: Range<u64>,
        rate: u64,
        mut key: impl FnMut(u64) -> String,
    ) -> u64 {
        let mut picked = 0;
        for second in seconds {
            sampler.follow_load(at(second * 1000));
            for number in second * rate..(second + 1) * rate {
                if sampler.is_due() {
                    sampler.pick(key(number).as_bytes().try_into().ok(), at(second * 1000));
                    picked += 1;
                }
            }
        }
        picked
    }

    #[track_caller]
    fn assert_rates(hottest: &[HotKey], expected: &[(&str, f64)]) {
        assert_eq!(hottest.len(), expected.len());
        for (hot, &(key, rate)) in hottest.iter().zip(expected) {
            assert_eq!(hot.key, key);
            let ratio = hot.requests_per_second / rate;
            assert!((0.8..1.2).contains(&ratio), "{key} is off by {ratio}");
        }
    }

    #[test]
    fn hot_keys_stand_out_of_a_periodic_load_of_cold_ones() {
        let (hot_keys, mut sampler) = one_thread();
        let key = |number| match number % 100 {
            0..20 => "first".to_owned(),
            50..55 => "second".to_owned(),
            _ => format!("cold{number}"),
        };
        load(&mut sampler, 0..19, 1_000_000, key);
        let expected = [("first", 200_000.0), ("second", 50_000.0)];
        assert_rates(&hot_keys.hottest(at(19_000)), &expected);
    }

    #[test]
    fn an_even_load_has_no_hot_key_at_any_rate() {
        for keys in [100, 300, 1000, 5000, 30_000] {
            for rate in [10, 500, 100_000] {
                let (hot_keys, mut sampler) = one_thread();
                let mut random = fastrand::Rng::with_seed(1);
                load(&mut sampler, 0..9, rate, |_| random.u64(..keys).to_string());
                let listed = hot_keys.hottest(at(9000)).len();
                assert_eq!(listed, 0, "{rate} a second over {keys} keys");
            }
        }
    }

    #[test]
    fn only_the_hot_key_is_listed_from_a_light_load_that_is_otherwise_even() {
        let (hot_keys, mut sampler) = one_thread();
        let mut random = fastrand::Rng::with_seed(1);
        load(&mut sampler, 0..9, 500, |number| match number % 100 {
            0 => "hot".to_owned(),
            _ => random.u64(..30_000).to_string(),
        });
        assert_rates(&hot_keys.hottest(at(9000)), &[("hot", 5.0)]);
    }

    #[test]
    fn a_surge_takes_few_samples() {
        let (_, mut sampler) = one_thread();
        let picked = load(&mut sampler, 0..1, 10_000_000, |_| "k".to_owned());
        assert!(picked < 15 * SAMPLES_PER_SECOND, "{picked}");
        let picked = load(&mut sampler, 1..2, 10_000_000, |_| "k".to_owned());
        assert!(picked < 2 * SAMPLES_PER_SECOND, "{picked}");
    }

    #[test]
    fn a_trickle_after_a_flood_is_counted_and_the_flood_forgotten() {
        let (hot_keys, mut sampler) = one_thread();
        load(&mut sampler, 0..2, 1_000_000, |_| "flood".to_owned());
        load(&mut sampler, 2..12, 3, |_| "trickle".to_owned());
        assert_rates(&hot_keys.hottest(at(12_000)), &[("trickle", 3.0)]);
        assert_rates(&hot_keys.hottest(at(20_000)), &[]);
    }

    #[test]
    fn the_rates_of_threads_add_up_and_odd_bytes_are_encoded() {
        let hot_keys = HotKeys::new(2);
        for thread in 0..2 {
            let mut sampler = Sampler::new(Some(&hot_keys), thread);
            load(&mut sampler, 0..4, 50, |_| "a b\r\n%é".to_owned());
        }
        let expected = [("a%20b%0D%0A%25%C3%A9", 100.0)];
        assert_rates(&hot_keys.hottest(at(4000)), &expected);
    }

    #[test]
    fn nothing_is_picked_when_sampling_is_off() {
        let mut sampler = Sampler::new(None, 0);
        assert_eq!(load(&mut sampler, 0..3, 1000, |_| "k".to_owned()), 0);
    }
}
