//! Learns from the sample how many hits each kind of item can expect at each age.
//!
//! A *wait* is the time from one use of a key to the next. For each age bin, the model estimates
//! the chance that a key which has waited until that bin is read before the bin ends. Those chances
//! give the *hit rate*: the expected hits for each tick that the item stays, if the item is kept
//! for the best length of time. The idea is that of LHD (Beckmann, Chen and Cidon, NSDI 2018).
//!
//! Three rules cover what the sample has not seen:
//!
//! 1. Where a kind has few sampled keys of some age, it borrows the chance of the kind with one use
//!    fewer.
//! 2. A kind that is too rare to be sampled gets the *benefit of the doubt*: it is assumed to get
//!    some hits. Keeping a rare kind costs little memory. An item that has not been read keeps that
//!    benefit only a little longer than LRU would keep the item.
//! 3. Every rate includes a tiny *floor*, which orders the items for which no hits are predicted.
//!    Items that have been read rank above unread items, and newer items rank above older items.
//!
//! Counts fade slowly, since old counts are mostly still right. But a kind's counts are dropped at
//! once when its keys stop being read as they were, for example when a bulk job follows the filling
//! of a cache.

use super::histogram::{AGE_BINS, AgeHistogram, age_bin, bin_start};
use super::mark::{EvictionState, ItemKind, Tick};
use super::sample::{Sample, WaitEnd};

/// A borrowed chance has the weight of this many sampled keys (rule 1).
const BORROWED_KEYS: f32 = 2.0;
/// A kind is rare while its sampled keys stand for less than this share of the capacity (rule 2).
const RARE_SHARE: f32 = 1.0 / 64.0;
/// An item of an unknown kind that has been idle for some time is assumed to get this many hits in
/// the same time again (rule 2).
const DOUBT_HITS: f32 = 0.1;
/// The floor is multiplied by this factor for an item that has not been read since it was written,
/// and multiplied again if the key has never been asked for (rule 3).
const UNREAD_FACTOR: f32 = 1.0 / 64.0;
/// The floor is twice as high for an item of this size as for a very large item, and rises further
/// for smaller items. Small items are favoured because their hits cost less memory, but not so much
/// that they keep large items out altogether.
const SMALL_ITEM_BYTES: f32 = 256.0;
/// A kind's workload has changed if the kind shows less than this share of the expected reuses.
const TURNED_SHARE: f32 = 1.0 / 32.0;
/// A change of workload is recognised only if at least this many reuses were expected. With fewer,
/// the shortfall could be chance.
const MIN_EXPECTED_REUSES: f32 = 16.0;
/// Counts that have faded below this are dropped.
const NEGLIGIBLE: f32 = 0.001;

/// The hits that the items of one kind can expect, by age bin. An item's rank is `of_item` divided
/// by the item's size, plus `of_byte`.
pub struct Rates {
    /// The expected hits for each item and tick.
    pub of_item: [f32; AGE_BINS],
    /// The expected hits for each byte and tick. This part of the rank is the same for every size.
    pub of_byte: [f32; AGE_BINS],
}

impl Rates {
    /// Returns rates that are only a floor. A whole cache of items that have been idle for some
    /// time would expect `weight` hits in the same time again.
    pub fn floor(weight: f32, capacity_bytes: u64) -> Self {
        let (of_item, mut of_byte) = ([0.0; AGE_BINS], [0.0; AGE_BINS]);
        add_by_recency(&mut of_byte, weight / capacity_bytes as f32);
        Self { of_item, of_byte }
    }
}

/// The counts that the model has gathered from the sample, in which older events weigh less.
#[derive(Default)]
pub struct ReuseModel {
    /// The waits that have ended in a read, by the age at which they ended.
    reuses: AgeHistogram,
    /// The age that each wait has reached. The sum of the bins above an age is the number of waits
    /// that have lasted beyond that age.
    ///
    /// A wait that has ended counts at its final age. A wait that goes on is added at its current
    /// age in each lesson, and subtracted at its previous age. So each stretch of a long wait
    /// starts to fade at the time when that stretch passed.
    progress: AgeHistogram,
    /// The sampled keys that were still waiting at the latest lesson.
    waiting: AgeHistogram,
    /// The sampled keys that were still waiting at the lesson before the latest.
    previously_waiting: AgeHistogram,
    /// The ticks at which the previous turnover and the current turnover began.
    turnovers: [Option<Tick>; 2],
    /// The first age bin in which an unread item no longer gets the benefit of the doubt.
    doubt_ends_at: Option<usize>,
}

impl ReuseModel {
    /// Records that new items have filled the whole memory once more.
    pub fn note_turnover(&mut self, now: Tick) {
        self.turnovers = [self.turnovers[1], Some(now)];
    }

    /// Drops all counts. This is for when the pace of the clock changes so much that the ages in
    /// the counts no longer apply.
    pub fn forget(&mut self, sample: &Sample) {
        sample.drop_endings();
        self.reuses.clear();
        self.progress.clear();
    }

    /// Multiplies the old counts by `fade`, and adds what the sample has seen since the last call.
    pub fn update(
        &mut self,
        sample: &Sample,
        groups: impl Iterator<Item = usize>,
        fade: f32,
        now: Tick,
    ) {
        self.doubt_ends_at = self.turnovers[0].map(|then| age_bin(now.since(then)) + 1);
        std::mem::swap(&mut self.waiting, &mut self.previously_waiting);
        sample.count_waiting(&mut self.waiting, now);
        let faded = |count: f32| {
            if count.abs() < NEGLIGIBLE {
                0.0
            } else {
                count * fade
            }
        };
        for kind in groups.flat_map(|group| states().map(move |state| ItemKind::new(group, state)))
        {
            let reused = sample.take_endings(WaitEnd::Reused, kind);
            let unused = sample.take_endings(WaitEnd::Unused, kind);
            let progressed = std::array::from_fn(|bin| {
                reused[bin] + unused[bin] + self.waiting[kind][bin]
                    - self.previously_waiting[kind][bin]
            });
            let (expected, observed) = (
                self.expected_reuses(kind, &progressed),
                reused.iter().sum::<f32>(),
            );
            let has_turned = expected >= MIN_EXPECTED_REUSES && observed < expected * TURNED_SHARE;
            let trust = if has_turned { observed / expected } else { 1.0 };
            let (reuses, progress) = (&mut self.reuses[kind], &mut self.progress[kind]);
            for bin in 0..AGE_BINS {
                reuses[bin] = faded(reuses[bin] * trust) + reused[bin];
                progress[bin] = faded(progress[bin] * trust) + progressed[bin];
            }
        }
    }

    /// Returns the number of reuses that the old counts predict for the waiting that has happened
    /// since the last lesson. `progressed` holds that waiting, in the same form as `progress`.
    fn expected_reuses(&self, kind: ItemKind, progressed: &[f32; AGE_BINS]) -> f32 {
        let (mut older_before, mut older_now, mut expected) = (0.0_f32, 0.0_f32, 0.0);
        for bin in (0..AGE_BINS).rev() {
            let reuses = self.reuses[kind][bin];
            expected +=
                older_now.max(0.0) * reuses / (older_before.max(0.0) + reuses + BORROWED_KEYS);
            older_before += self.progress[kind][bin];
            older_now += progressed[bin];
        }
        expected
    }

    /// Computes the rates of every kind in a size group, and passes each kind's rates to `publish`.
    pub fn predict(
        &self,
        group: usize,
        sample: &Sample,
        capacity_bytes: u64,
        mut publish: impl FnMut(ItemKind, &Rates),
    ) {
        let rare_keys = RARE_SHARE * capacity_bytes as f32 / sample.weight_bytes(group) as f32;
        let (mut of_new_items, mut chances) = ([0.0; AGE_BINS], [0.0; AGE_BINS]);
        for state in states() {
            let kind = ItemKind::new(group, state);
            if state.uses == 1 {
                chances = of_new_items;
            }
            let keys = self.refine_chances(kind, &mut chances);
            if state.uses == 0 {
                of_new_items = chances;
            }
            let doubt = DOUBT_HITS * (1.0 - keys / rare_keys).max(0.0);
            let weight = match (state.fetched, state.uses) {
                (true, uses) => f32::from(uses),
                (false, 0) => UNREAD_FACTOR * UNREAD_FACTOR,
                (false, _) => UNREAD_FACTOR,
            };
            let mut rates = Rates {
                of_item: hit_rates(&chances),
                ..Rates::floor(weight, capacity_bytes)
            };
            let doubted_bins = self.doubt_ends_at.filter(|_| !state.fetched);
            let doubted_bins = doubted_bins.map_or(AGE_BINS, |end| end.min(AGE_BINS));
            add_by_recency(&mut rates.of_item[..doubted_bins], doubt);
            add_by_recency(
                &mut rates.of_item,
                weight * SMALL_ITEM_BYTES / capacity_bytes as f32,
            );
            publish(kind, &rates);
        }
    }

    /// Replaces the borrowed `chances` with the kind's own, by blending in the kind's counts (rule
    /// 1). Returns the number of sampled keys behind those counts.
    fn refine_chances(&self, kind: ItemKind, chances: &mut [f32; AGE_BINS]) -> f32 {
        let (reuses, waiting) = (&self.reuses[kind], &self.waiting[kind]);
        let mut older = 0.0_f32;
        for bin in (0..AGE_BINS).rev() {
            // A key that is still in the bin has had half of its chance, on average.
            let keys = older.max(0.0) + reuses[bin] + waiting[bin] / 2.0;
            chances[bin] = (reuses[bin] + BORROWED_KEYS * chances[bin]) / (keys + BORROWED_KEYS);
            older += self.progress[kind][bin];
        }
        older.max(waiting.iter().sum())
    }
}

/// Passes `publish` rates that rank the items of a size group by age alone, for flat mode.
pub fn predict_by_recency(
    group: usize,
    capacity_bytes: u64,
    mut publish: impl FnMut(ItemKind, &Rates),
) {
    let rates = Rates::floor(1.0, capacity_bytes);
    states().for_each(|state| publish(ItemKind::new(group, state), &rates));
}

/// Returns every state that an item can have: the unread states and then the read states, each by
/// rising count of uses. `predict` relies on this order to let a kind borrow from the kind with one
/// use fewer.
fn states() -> impl Iterator<Item = EvictionState> {
    let with = |fetched| {
        (u8::from(fetched)..=EvictionState::MAX_USES)
            .map(move |uses| EvictionState { fetched, uses })
    };
    with(false).chain(with(true))
}

/// Adds a rate that falls with age. It is the rate of an item that has been idle for some time, and
/// expects `hits` hits in the same time again.
fn add_by_recency(rates: &mut [f32], hits: f32) {
    for (bin, rate) in rates.iter_mut().enumerate() {
        *rate += hits / (bin_start(bin) + 1.0);
    }
}

/// Turns the chance of a read in each age bin into the hit rate at each age. For each age, it tries
/// every length of stay, and takes the length that gives the most hits for each tick.
fn hit_rates(chances: &[f32; AGE_BINS]) -> [f32; AGE_BINS] {
    let end = chances
        .iter()
        .rposition(|&it| it > 0.0)
        .map_or(0, |last| last + 1);
    std::array::from_fn(|first| {
        let (mut unused, mut hits, mut stay, mut best) = (1.0, 0.0, 0.0, 0.0_f32);
        for (bin, &chance) in chances[..end].iter().enumerate().skip(first) {
            hits += unused * chance;
            stay += unused * (1.0 - chance / 2.0) * (bin_start(bin + 1) - bin_start(bin));
            unused *= 1.0 - chance;
            best = best.max(hits / stay);
        }
        best
    })
}
