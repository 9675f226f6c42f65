//! Learns from the sample how many hits each kind of item can expect at each age.
//!
//! For each age bin, the model estimates the chance that a key which has waited that long is used before
//! the bin ends. From those chances follows the *hit rate*: the expected hits for each tick of stay, if
//! the item is kept for the best length of time. The idea is that of LHD (Beckmann, Chen and Cidon,
//! NSDI 2018).
//!
//! Three rules cover what the sample has not seen:
//!
//! 1. Where a kind has few keys of some age, it borrows the chance of the kind with one use fewer.
//! 2. A kind that is too rare to be sampled gets the benefit of the doubt, which costs little memory.
//!    An item that is never read keeps that benefit a little longer than LRU would keep the item.
//! 3. Below any rate that has been learned lies a floor, which orders the items that promise nothing:
//!    those that have been read come above those that have not, and newer ones above older ones.
//!
//! Counts fade slowly, since old ones are mostly still right. But when a kind's keys stop being used as
//! they were, as when a bulk job follows the filling of a cache, its counts are dropped at once.

use super::histogram::{AGE_BINS, AgeHistogram, age_bin, bin_start};
use super::mark::{EvictionState, ItemKind, Tick};
use super::sample::{Sample, WaitEnd};

/// A borrowed chance weighs as much as so many keys (rule 1).
const BORROWED_KEYS: f32 = 2.0;
/// A kind is rare while its sampled keys stand for less than this share of the capacity (rule 2).
const RARE_SHARE: f32 = 1.0 / 64.0;
/// An item of an unknown kind is expected to have so many hits in as long again as it has been idle.
const DOUBT_HITS: f32 = 0.1;
/// The floor is lower by this factor for an item that has not been read since it was written, and
/// lower by it again if the key has never been asked for (rule 3).
const UNREAD_FACTOR: f32 = 1.0 / 64.0;
/// The floor is twice as high for an item of this size as for a very large one, and rises further for
/// smaller items. A hit on those costs less room, but they must not keep large items out altogether.
const SMALL_ITEM_BYTES: f32 = 256.0;
/// The load has turned if a kind shows less than this share of the reuses that were expected, and those
/// were too many for chance.
const TURNED_SHARE: f32 = 1.0 / 32.0;
const MIN_EXPECTED_REUSES: f32 = 16.0;
/// Counts that have faded below this are dropped.
const NEGLIGIBLE: f32 = 0.001;

/// What the items of one kind can expect, by age bin.
pub struct Rates {
    /// The hits for each tick.
    pub of_item: [f32; AGE_BINS],
    /// The hits for each tick and byte, which favour no size over another.
    pub of_byte: [f32; AGE_BINS],
}

impl Rates {
    /// A floor of `weight` hits for the whole cache, and nothing above it.
    pub fn floor(weight: f32, capacity_bytes: u64) -> Self {
        let (of_item, mut of_byte) = ([0.0; AGE_BINS], [0.0; AGE_BINS]);
        add_by_recency(&mut of_byte, weight / capacity_bytes as f32);
        Self { of_item, of_byte }
    }
}

/// What the sample has shown of late.
#[derive(Default)]
pub struct ReuseModel {
    /// The waits that have ended in a use, by the age at which they did.
    reuses: AgeHistogram,
    /// How far the waits have come. One that has ended counts at its last age. One that goes on is
    /// added at its age and taken away at the age that it had before, so that each stretch of a long
    /// wait fades from the time when it passed.
    progress: AgeHistogram,
    waiting: AgeHistogram,
    previously_waiting: AgeHistogram,
    /// When the turnover before the current one began, and when the current one did.
    turnovers: [Option<Tick>; 2],
    /// The age bins in which an unread item has lost the benefit of the doubt begin here.
    doubt_ends_at: Option<usize>,
}

impl ReuseModel {
    /// Notes that new items have once more taken up the whole memory.
    pub fn note_turnover(&mut self, now: Tick) {
        self.turnovers = [self.turnovers[1], Some(now)];
    }

    /// Drops the counts, for when ages have changed their meaning.
    pub fn forget(&mut self, sample: &Sample) {
        sample.drop_endings();
        self.reuses.clear();
        self.progress.clear();
    }

    /// Multiplies the old counts by `fade`, and adds what has happened since the last call.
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

    /// The reuses that the old counts would predict for the keys that have just waited through each bin.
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

    /// Shows `publish` the rates of every kind in a size group.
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

    /// Turns the borrowed `chances` into the kind's own, and returns how many keys they rest on.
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

/// Shows `publish` rates that rank the items of a size group by age alone, for flat mode.
pub fn predict_by_recency(
    group: usize,
    capacity_bytes: u64,
    mut publish: impl FnMut(ItemKind, &Rates),
) {
    let rates = Rates::floor(1.0, capacity_bytes);
    states().for_each(|state| publish(ItemKind::new(group, state), &rates));
}

/// Every state that an item can have. Each but the first two with one use follows the state with one use fewer.
fn states() -> impl Iterator<Item = EvictionState> {
    let with = |fetched| {
        (u8::from(fetched)..=EvictionState::MAX_USES)
            .map(move |uses| EvictionState { fetched, uses })
    };
    with(false).chain(with(true))
}

/// Adds the rate of an item that can expect so many `hits` in as long again as it has been idle.
fn add_by_recency(rates: &mut [f32], hits: f32) {
    for (bin, rate) in rates.iter_mut().enumerate() {
        *rate += hits / (bin_start(bin) + 1.0);
    }
}

/// For each age, tries every length of stay and takes the one with the most hits for each tick.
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
