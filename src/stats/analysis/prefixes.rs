//! `stats prefixes`: which key prefixes fill the memory, and which are read and evicted.
//!
//! Items and bytes are estimated from a survey of the store, which is taken on request. Reads are
//! estimated from the requests that are sampled for the hot keys, and evictions from the sampled
//! keys.
//!
//! A group of keys that is too small to list is *folded* into a wider group. A prefix is folded
//! into its *family*, which is named after the letters that the prefix starts with, and a family is
//! folded into `(other)`. So a million prefixes such as `user123` show as `user*`.

use foldhash::HashMap;

use super::figure::{Answer, MAX_LISTED, OTHER, printable};
use super::window::{Window, WindowLength};
use crate::clock::Now;
use crate::store::{KeyHead, Store, key_head};

/// The approximate number of items that a survey reads.
const SURVEYED_ITEMS: usize = 8192;
/// The most groups in one slot of the window. When there are more, the smaller groups are folded.
const MAX_GROUPS: usize = 1024;
/// A group is listed if it has at least this share of the bytes, the reads or the evictions. The
/// share must be exact, or rest on at least `MIN_SAMPLES` samples.
const MIN_SHARE: f64 = 0.005;
const MIN_SAMPLES: u64 = 10;
/// A column is left out if all groups together have fewer samples for it than this, unless its
/// count is exact.
const MIN_COLUMN_SAMPLES: u64 = 100;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum KeyGroup {
    /// The keys that start with these bytes and the delimiter.
    Prefix(KeyHead),
    /// The keys whose leading letters are exactly these, and that are not counted under a prefix.
    Family(KeyHead),
    Other,
}

impl KeyGroup {
    /// Returns the key's group. A delimiter in the first byte, as in Django's keys, does not end a
    /// prefix.
    fn of(key: &KeyHead, delimiter: u8) -> Self {
        match key.iter().skip(1).position(|&byte| byte == delimiter) {
            Some(last) => Self::Prefix(key_head(&key[..=last])),
            None => Self::family_of(key),
        }
    }

    fn family_of(key: &[u8]) -> Self {
        match key.iter().take_while(|it| it.is_ascii_alphabetic()).count() {
            0 => Self::Other,
            letters => Self::Family(key_head(&key[..letters])),
        }
    }

    fn name(&self) -> String {
        match self {
            Self::Prefix(prefix) => printable(prefix),
            Self::Family(letters) => printable(letters) + "*",
            Self::Other => OTHER.to_owned(),
        }
    }
}

/// A sum over weighted samples.
#[derive(Clone, Copy, Default)]
struct Estimate {
    samples: u64,
    /// The number of items, reads or evictions that the samples stand for.
    count: f64,
    /// For items, their estimated bytes. For reads, the estimated number of hits.
    amount: f64,
}

impl Estimate {
    fn is_exact(self) -> bool {
        self.samples as f64 == self.count
    }

    fn is_enough(self) -> bool {
        self.samples >= MIN_COLUMN_SAMPLES || self.is_exact()
    }
}

const ITEMS: usize = 0;
const READS: usize = 1;
const EVICTIONS: usize = 2;

#[derive(Clone, Copy, Default)]
struct PrefixTally([Estimate; 3]);

impl PrefixTally {
    fn of_sample(column: usize, count: f64, amount: f64) -> Self {
        let (mut tally, samples) = (Self::default(), 1);
        tally.0[column] = Estimate {
            samples,
            count,
            amount,
        };
        tally
    }

    fn add(&mut self, other: &Self) {
        for (sum, part) in self.0.iter_mut().zip(other.0) {
            sum.samples += part.samples;
            sum.count += part.count;
            sum.amount += part.amount;
        }
    }

    /// Returns the group's largest share of the total bytes, reads or evictions. Only the estimates
    /// that `sure` accepts are considered.
    fn share(&self, total: &Self, sure: impl Fn(Estimate) -> bool) -> f64 {
        let size = |tally: &Self, column: usize| match column {
            ITEMS => tally.0[column].amount,
            _ => tally.0[column].count,
        };
        let columns = (0..self.0.len()).filter(|&it| self.0[it].samples > 0 && sure(self.0[it]));
        (columns.map(|it| size(self, it) / size(total, it))).fold(0.0, f64::max)
    }
}

#[derive(Default)]
struct Tallies(HashMap<KeyGroup, PrefixTally>);

impl Tallies {
    fn add(&mut self, group: KeyGroup, tally: &PrefixTally) {
        self.0.entry(group).or_default().add(tally);
    }

    fn total(&self) -> PrefixTally {
        let mut total = PrefixTally::default();
        self.0.values().for_each(|tally| total.add(tally));
        total
    }

    /// Folds all groups but the `count` that score highest. A group with no score is always folded.
    fn fold(&mut self, count: usize, score: impl Fn(&PrefixTally) -> Option<f64>) {
        for is_last_pass in [false, true] {
            let is_judged = |group: &KeyGroup, _: &mut PrefixTally| match group {
                KeyGroup::Prefix(_) => true,
                KeyGroup::Family(_) => is_last_pass,
                KeyGroup::Other => false,
            };
            let judged = self.0.extract_if(is_judged);
            let mut rows = Vec::from_iter(judged.map(|(group, it)| (score(&it), group, it)));
            rows.sort_unstable_by(|a, b| {
                (b.0.unwrap_or(0.0).total_cmp(&a.0.unwrap_or(0.0))).then_with(|| a.1.cmp(&b.1))
            });
            for (rank, (score, group, tally)) in rows.into_iter().enumerate() {
                let home = match group {
                    _ if rank < count && score.is_some() => group,
                    KeyGroup::Prefix(prefix) if !is_last_pass => KeyGroup::family_of(&prefix),
                    KeyGroup::Prefix(_) | KeyGroup::Family(_) | KeyGroup::Other => KeyGroup::Other,
                };
                self.add(home, &tally);
            }
        }
    }
}

/// The reads and evictions of the window, by group.
pub struct PrefixTraffic {
    delimiter: u8,
    window: Window<Tallies>,
}

/// A copy of the window's counts, so that the survey can run without holding their lock.
pub struct RecentTraffic {
    delimiter: u8,
    window_seconds: u64,
    tallies: Tallies,
}

impl PrefixTraffic {
    /// Creates an empty window, for prefixes that end at `delimiter`.
    pub fn new(delimiter: u8) -> Self {
        let window = Window::new(WindowLength::FIVE_MINUTES);
        Self { delimiter, window }
    }

    /// Adds a sampled read that stands for `reads` reads.
    pub fn add_read(&mut self, key: &KeyHead, is_hit: bool, reads: f64, now: Now) {
        let hits = if is_hit { reads } else { 0.0 };
        self.add(key, &PrefixTally::of_sample(READS, reads, hits), now);
    }

    /// Adds a sampled eviction that stands for `evictions` evictions.
    pub fn add_eviction(&mut self, key: &KeyHead, evictions: f64, now: Now) {
        self.add(key, &PrefixTally::of_sample(EVICTIONS, evictions, 0.0), now);
    }

    fn add(&mut self, key: &KeyHead, tally: &PrefixTally, now: Now) {
        let slot = self.window.current(now);
        slot.add(KeyGroup::of(key, self.delimiter), tally);
        if slot.0.len() > MAX_GROUPS {
            let total = slot.total();
            slot.fold(MAX_GROUPS / 4, |it| Some(it.share(&total, |_| true)));
        }
    }

    /// Empties the window.
    pub fn reset(&mut self, now: Now) {
        self.window.clear(now);
    }

    /// Returns the sum of the window's slots.
    pub fn recent(&self, now: Now) -> RecentTraffic {
        let mut tallies = Tallies::default();
        for (group, tally) in self.window.slots(now).flat_map(|slot| &slot.0) {
            tallies.add(group.clone(), tally);
        }
        RecentTraffic {
            delimiter: self.delimiter,
            window_seconds: self.window.seconds(now),
            tallies,
        }
    }
}

impl RecentTraffic {
    /// Surveys the store, and returns the lines of `stats prefixes`.
    #[rustfmt::skip]
    pub fn answer(mut self, store: &Store, now: Now) -> Answer {
        store.survey(SURVEYED_ITEMS, now, |item, weight| {
            let tally = PrefixTally::of_sample(ITEMS, weight, weight * item.memory_bytes() as f64);
            self.tallies.add(KeyGroup::of(&key_head(item.key()), self.delimiter), &tally);
        });
        let total = self.tallies.total();
        let sure = |it: Estimate| it.samples >= MIN_SAMPLES || it.is_exact();
        self.tallies.fold(MAX_LISTED, |it| Some(it.share(&total, sure)).filter(|&share| share >= MIN_SHARE));
        let mut rows = Vec::from_iter(self.tallies.0);
        rows.sort_by_cached_key(|(group, PrefixTally([items, reads, _]))| {
            (*group == KeyGroup::Other, -items.amount as i64, -reads.count as i64, group.clone())
        });

        let mut answer = Answer::new("prefixes", self.window_seconds);
        let PrefixTally([items, reads, evictions]) = total;
        answer.level("sampled_items", items.samples, "The items that the prefixes' items and bytes are estimated from.");
        answer.level("sampled_gets", reads.samples, "The reads that the prefixes' gets and hits are estimated from.");
        answer.level("sampled_evictions", evictions.samples, "The evictions that those of the prefixes are estimated from.");
        for (group, PrefixTally(own)) in rows {
            let columns = [
                ("items", items, own[ITEMS].count, "Estimated items of the prefix."),
                ("bytes", items, own[ITEMS].amount, "Estimated bytes of the prefix's items in memory."),
                ("gets", reads, own[READS].count, "Estimated reads of the prefix's keys in the window."),
                ("hits", reads, own[READS].amount, "Estimated reads that found an item of the prefix in the window."),
                ("evictions", evictions, own[EVICTIONS].count, "Estimated evictions of the prefix's items in the window."),
            ];
            let name = group.name();
            for (stat, _, value, help) in columns.into_iter().filter(|it| it.1.is_enough()) {
                answer.level(&format!("{name}:{stat}"), value.round() as u64, help)
                    .metric(format!("prefix_{stat}")).label("prefix", &name);
            }
        }
        answer
    }
}
