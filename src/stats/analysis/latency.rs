//! `stats latency`: how long requests take inside the server, and how often a loop was held up.
//!
//! Each loop counts into histograms of its own. Nearly all replies leave in the same turn of the
//! loop in which their requests arrived, and so have the same latency. A turn therefore needs only
//! one reading of the clock and one update of a histogram for all those replies.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::figure::Answer;
use super::window::{Window, WindowLength};
use crate::clock::Now;
use crate::stats::stat::StatValue;
use crate::sync::lock;

/// Each doubling of the time has eight buckets, so a percentile is at most an eighth too high.
const STEP_BITS: u32 = 3;
/// Times from 2^27 µs, which is over two minutes, share the last bucket.
const MAX_US: u64 = (1 << 27) - 1;
const BUCKETS: usize = bucket_of(MAX_US) + 1;
/// Each percentile's name in `stats`, its label in the metrics, and its share of the requests.
const PERCENTILES: [(&str, &str, f64); 5] = [
    ("p50", "50", 0.5),
    ("p90", "90", 0.9),
    ("p99", "99", 0.99),
    ("p999", "99.9", 0.999),
    ("max", "100", 1.0),
];

const fn bucket_of(us: u64) -> usize {
    let shift = (us | 1 << STEP_BITS).ilog2() - STEP_BITS;
    ((shift << STEP_BITS) as u64 + (us >> shift)) as usize
}

/// Returns the bucket's exclusive upper bound, in microseconds.
fn bucket_end_us(bucket: usize) -> u64 {
    let shift = (bucket >> STEP_BITS).saturating_sub(1);
    ((bucket - (shift << STEP_BITS) + 1) << shift) as u64
}

/// The slowest thing that a reply has waited for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Path {
    #[default]
    Memory,
    Flash,
    Journal,
}

impl Path {
    /// Every path, in order.
    pub const ALL: [Self; 3] = [Self::Memory, Self::Flash, Self::Journal];

    /// Returns the path's name, as stats and labels spell it.
    pub fn name(self) -> &'static str {
        ["memory", "flash", "journal"][self as usize]
    }
}

/// A histogram of the latencies of one path's requests.
#[derive(Clone)]
pub struct LatencyHistogram {
    buckets: [u64; BUCKETS],
    total_us: u64,
}

impl Default for LatencyHistogram {
    fn default() -> Self {
        let (buckets, total_us) = ([0; BUCKETS], 0);
        Self { buckets, total_us }
    }
}

impl LatencyHistogram {
    /// Returns the number of requests.
    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }

    /// Returns the number of requests that took less than `us` microseconds. `us` must be a power
    /// of two.
    pub fn count_below(&self, us: u64) -> u64 {
        self.buckets[..bucket_of(us)].iter().sum()
    }

    /// Returns the sum of all the requests' latencies.
    pub fn total_seconds(&self) -> f64 {
        self.total_us as f64 / 1e6
    }

    fn percentile_us(&self, share: f64) -> u64 {
        let (wanted, mut seen) = ((self.count() as f64 * share).ceil() as u64, 0);
        let reached = self.buckets.iter().position(|count| {
            seen += count;
            seen >= wanted
        });
        bucket_end_us(reached.unwrap_or(BUCKETS - 1))
    }
}

/// One loop's histograms, indexed by path. The last cell of each histogram is the sum of its
/// latencies, in microseconds.
#[repr(align(128))]
struct LoopCounts([[AtomicU64; BUCKETS + 1]; Path::ALL.len()]);

/// Times the replies of one loop.
pub struct Timer {
    counts: Arc<LoopCounts>,
    turn_began_us: u64,
    /// The number of requests that arrived in this turn, and were answered from memory in it.
    prompt_requests: u64,
    /// The other requests that this turn has answered, as their path, their arrival time and their
    /// count.
    others: Vec<(Path, u64, u64)>,
}

impl Timer {
    /// Starts a turn. All requests that the turn receives count as having arrived at `uptime_us`.
    #[inline]
    pub fn begin_turn(&mut self, uptime_us: u64) {
        self.turn_began_us = uptime_us;
    }

    /// Returns the arrival time for a request that is received in this turn.
    #[inline(always)]
    pub fn arrival_us(&self) -> u64 {
        self.turn_began_us
    }

    /// Notes that the replies to `requests` requests, which arrived at `arrival_us`, leave at the
    /// end of this turn.
    #[inline(always)]
    pub fn note_replies(&mut self, path: Path, arrival_us: u64, requests: u64) {
        match path == Path::Memory && arrival_us == self.turn_began_us {
            true => self.prompt_requests += requests,
            false => self.others.push((path, arrival_us, requests)),
        }
    }

    /// Records the turn's replies as sent at `uptime_us`, and returns how many requests they
    /// answer.
    #[inline]
    pub fn end_turn(&mut self, uptime_us: u64) -> u64 {
        let mut total = 0;
        let mut count = |(path, arrival_us, requests): (Path, u64, u64)| {
            let (cells, us) = (&self.counts.0[path as usize], uptime_us - arrival_us);
            // Only this loop writes, so no atomic read-modify-write is needed.
            let add = |cell: &AtomicU64, amount| cell.store(cell.load(Relaxed) + amount, Relaxed);
            add(&cells[bucket_of(us.min(MAX_US))], requests);
            add(&cells[BUCKETS], requests * us);
            total += requests;
        };
        if let requests @ 1.. = std::mem::take(&mut self.prompt_requests) {
            count((Path::Memory, self.turn_began_us, requests));
        }
        while let Some(replies) = self.others.pop() {
            count(replies);
        }
        total
    }
}

#[derive(Clone, Copy, Default)]
struct Stalls {
    count: u64,
    longest_ms: u64,
    last_ms: u64,
    last_at_seconds: u64,
}

/// The histograms and the record of stalls that the loops write to.
pub struct Latency {
    loops: Vec<Arc<LoopCounts>>,
    stalls: Mutex<Stalls>,
}

impl Latency {
    /// Creates empty histograms for `loops` loops.
    pub(super) fn new(loops: usize) -> Self {
        let counts = |_| LoopCounts([const { [const { AtomicU64::new(0) }; _] }; _]);
        Self {
            loops: (0..loops).map(counts).map(Arc::new).collect(),
            stalls: Mutex::default(),
        }
    }

    /// Creates the timer of one loop. A loop must have only one timer, since its histograms allow
    /// only one writer.
    pub fn timer(&self, thread: usize) -> Timer {
        Timer {
            counts: Arc::clone(&self.loops[thread]),
            turn_began_us: 0,
            prompt_requests: 0,
            others: Vec::new(),
        }
    }

    /// Records that a loop has been held up for `held_ms`.
    pub fn note_stall(&self, held_ms: u64, now: Now) {
        let mut stalls = lock(&self.stalls);
        *stalls = Stalls {
            count: stalls.count + 1,
            longest_ms: stalls.longest_ms.max(held_ms),
            last_ms: held_ms,
            last_at_seconds: now.uptime_seconds(),
        };
    }

    /// Returns the histogram of all the path's requests since the start, summed over the loops.
    pub fn histogram(&self, path: Path) -> LatencyHistogram {
        let mut total = LatencyHistogram::default();
        for cells in self.loops.iter().map(|it| &it.0[path as usize]) {
            (total.buckets.iter_mut().zip(cells)).for_each(|(sum, it)| *sum += it.load(Relaxed));
            total.total_us += cells[BUCKETS].load(Relaxed);
        }
        total
    }
}

type ByPath = [LatencyHistogram; Path::ALL.len()];

/// The latencies of the requests in the window.
pub struct RecentLatency {
    /// The loops' counts at the last harvest.
    harvested: ByPath,
    window: Window<ByPath>,
}

impl Default for RecentLatency {
    fn default() -> Self {
        Self {
            harvested: ByPath::default(),
            window: Window::new(WindowLength::FIVE_MINUTES),
        }
    }
}

impl RecentLatency {
    /// Adds what the loops have counted since the last call.
    pub fn harvest(&mut self, latency: &Latency, now: Now) {
        let (slot, totals) = (
            self.window.current(now),
            Path::ALL.map(|it| latency.histogram(it)),
        );
        for ((slot, total), before) in slot.iter_mut().zip(&totals).zip(&self.harvested) {
            for bucket in 0..BUCKETS {
                slot.buckets[bucket] += total.buckets[bucket] - before.buckets[bucket];
            }
        }
        self.harvested = totals;
    }

    /// Empties the window, and forgets the stalls.
    pub fn reset(&mut self, latency: &Latency, now: Now) {
        self.window.clear(now);
        *lock(&latency.stalls) = Stalls::default();
    }

    /// Returns the lines of `stats latency`.
    #[rustfmt::skip]
    pub fn answer(&self, latency: &Latency, now: Now) -> Answer {
        let mut answer = Answer::new("latency", self.window.seconds(now));
        for path in Path::ALL {
            let (mut recent, name) = (LatencyHistogram::default(), path.name());
            for slot in self.window.slots(now) {
                (recent.buckets.iter_mut().zip(slot[path as usize].buckets)).for_each(|(sum, it)| *sum += it);
            }
            answer.level(&format!("{name}:requests"), recent.count(), "Requests that were answered in the window.")
                .metric("latency_requests").label("path", name);
            for (stat, label, share) in PERCENTILES.into_iter().filter(|_| recent.count() > 0) {
                let us = recent.percentile_us(share);
                answer.level(&format!("{name}:{stat}_us"), us, "Time from a request's arrival to its reply's send, in the window.")
                    .metric("latency_percentile_seconds").label("path", name).label("percentile", label).in_seconds(us as f64 / 1e6);
            }
        }
        let stalls = *lock(&latency.stalls);
        answer.add("stalls", StatValue::Count(stalls.count), "Times that a loop was held up for 100 ms or more.")
            .metric("latency_stalls_total");
        if stalls.count > 0 {
            answer.level("longest_stall_ms", stalls.longest_ms, "The longest time for which a loop was held up.")
                .metric("latency_longest_stall_seconds").in_seconds(stalls.longest_ms as f64 / 1e3);
            answer.level("last_stall_ms", stalls.last_ms, "The time for which a loop was last held up.")
                .metric("latency_last_stall_seconds").in_seconds(stalls.last_ms as f64 / 1e3);
            let since = now.uptime_seconds().saturating_sub(stalls.last_at_seconds);
            answer.level("seconds_since_stall", since, "Time since a loop was last held up.");
        }
        answer
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_time_lies_in_its_bucket_and_within_an_eighth_of_the_end() {
        for us in (0..5000).chain([1 << 20, MAX_US]) {
            let (bucket, end) = (bucket_of(us), bucket_end_us(bucket_of(us)));
            assert!(us < end && end <= us + 1 + us / 8, "{us}");
            assert!(bucket == 0 || bucket_end_us(bucket - 1) <= us, "{us}");
        }
    }

    #[test]
    fn replies_are_timed_from_their_own_arrival_and_on_their_own_path() {
        let latency = Latency::new(2);
        let mut timer = latency.timer(1);
        timer.begin_turn(10_000);
        timer.note_replies(Path::Memory, 10_000, 99);
        timer.note_replies(Path::Memory, 9_030, 1);
        timer.note_replies(Path::Journal, 10_000, 5);
        timer.end_turn(10_030);
        let memory = latency.histogram(Path::Memory);
        assert_eq!([0.99, 1.0].map(|it| memory.percentile_us(it)), [32, 1024]);
        assert_eq!((memory.count_below(32), memory.total_us), (99, 3970));
        assert_eq!(
            Path::ALL.map(|it| latency.histogram(it).count()),
            [100, 0, 5]
        );
    }
}
