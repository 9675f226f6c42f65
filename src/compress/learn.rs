//! Decides from a sample of values which dictionaries a store should have.
//!
//! One part of the sample trains *candidates*: one dictionary for all values, and one for each kind
//! of value. The rest of the sample, the *jury*, is used to test the candidates together with the
//! current dictionaries. Of all combinations, the set that needs the least memory wins. Each
//! dictionary is charged a price, and a new dictionary a higher price, so that the set stays small
//! and changes only for a clear gain.

use std::sync::Arc;

use super::codec::Compressor;
use super::dictionary::{Dictionary, Encoder};
use super::grams::Probes;
use super::header::BlockHeader;
use super::kinds;
use super::screen::is_worth_trying;
use super::train::train;
use super::view::MAX_CURRENT;

/// One in this many values is kept out of the training, and is used to test the result.
const VALUES_PER_JUDGE: usize = 5;
/// The fewest values that a dictionary is trained on. Fewer values teach too little, and say too
/// little about the result.
const MIN_TRAINING_VALUES: usize = 24;
/// The share of the values' memory that a dictionary must save beyond its own size, since each
/// dictionary slows down writes.
const KEEPING_PRICE: f64 = 0.003;
/// The further share that a new dictionary must save, since the stored values will have to be
/// compressed again.
const CHANGING_PRICE: f64 = 0.02;

/// The limits within which a plan chooses its dictionaries.
#[derive(Clone, Copy, Debug)]
pub struct DictionaryBudget {
    /// The memory for values, against which the size of a dictionary is weighed.
    pub memory_bytes: u64,
    /// The most dictionaries that may be added.
    pub free_slots: usize,
}

/// The dictionaries that new values should be compressed with.
pub struct DictionaryPlan {
    /// The dictionaries' encoders, from the oldest to the newest.
    pub encoders: Vec<Arc<Encoder>>,
    /// The ratio of plain to stored bytes that the dictionaries give on values like those of the
    /// sample.
    pub ratio: f64,
}

/// A dictionary, and its result on each of the jury's values.
struct Candidate {
    dictionary: Arc<Dictionary>,
    /// The encoder, if the dictionary is already current. Keeping an encoder for every candidate
    /// would take too much memory.
    encoder: Option<Arc<Encoder>>,
    /// The candidate's price, as a share of the values' memory.
    price: f64,
    outcomes: Vec<TrialResult>,
}

#[derive(Clone, Copy)]
struct TrialResult {
    /// How much the value resembles the dictionary. A write picks the dictionary with the highest
    /// score.
    score: usize,
    stored_bytes: usize,
}

/// The values that were kept out of the training, and that the candidates are tested on.
struct Jury<'a> {
    values: Vec<&'a [u8]>,
    budget: DictionaryBudget,
    compressor: Compressor,
}

impl Jury<'_> {
    fn judge(&mut self, encoder: &Arc<Encoder>, is_current: bool) -> Candidate {
        let outcome = |value: &&[u8]| TrialResult {
            score: encoder.common_grams().score(&Probes::of(value)),
            stored_bytes: (encoder.compress(&mut self.compressor, value))
                .map_or(value.len(), |block| BlockHeader::BYTES + block.len()),
        };
        let own_bytes = encoder.memory_bytes() + encoder.dictionary().memory_bytes();
        let changing_price = if is_current { 0.0 } else { CHANGING_PRICE };
        Candidate {
            dictionary: Arc::clone(encoder.dictionary()),
            encoder: is_current.then(|| Arc::clone(encoder)),
            price: own_bytes as f64 / self.budget.memory_bytes as f64
                + KEEPING_PRICE
                + changing_price,
            outcomes: self.values.iter().map(outcome).collect(),
        }
    }

    /// Returns the stored size of the jury's values, if each value is compressed with the candidate
    /// in `set` that a write would pick.
    fn stored_bytes(&self, set: &[&Candidate]) -> usize {
        let of_value = |(number, value): (usize, &&[u8])| {
            let picked = (set.iter().map(|it| it.outcomes[number])).max_by_key(|it| it.score);
            picked.map_or(value.len(), |it| it.stored_bytes)
        };
        self.values.iter().enumerate().map(of_value).sum()
    }

    fn cheapest_set<'c>(&self, candidates: &'c [Candidate]) -> Vec<&'c Candidate> {
        let set_of = |members: u32| {
            let is_member = |&(number, _): &(usize, _)| members >> number & 1 != 0;
            Vec::from_iter(
                candidates
                    .iter()
                    .enumerate()
                    .filter(is_member)
                    .map(|(_, it)| it),
            )
        };
        let is_allowed = |set: &Vec<&Candidate>| {
            let new = set.iter().filter(|it| it.encoder.is_none()).count();
            set.len() <= MAX_CURRENT && new <= self.budget.free_slots
        };
        let with_cost = |set: Vec<&'c Candidate>| {
            let price: f64 = set.iter().map(|it| it.price).sum();
            (self.stored_bytes(&set) as f64 * (1.0 + price), set)
        };
        let sets = (0..1 << candidates.len()).map(set_of).filter(is_allowed);
        let cheapest = sets.map(with_cost).min_by(|(a, _), (b, _)| a.total_cmp(b));
        cheapest.expect("the empty set is allowed").1
    }
}

/// Chooses the best dictionaries for values like those of the sample, from the `current`
/// dictionaries and newly trained candidates. Returns `None` if the sample is too small.
pub fn plan(
    sample: &[&[u8]],
    current: &[Arc<Encoder>],
    budget: DictionaryBudget,
) -> Option<DictionaryPlan> {
    let part = |is_judge: bool| {
        let numbered = sample.iter().copied().enumerate();
        let part =
            numbered.filter(|(number, _)| number.is_multiple_of(VALUES_PER_JUDGE) == is_judge);
        Vec::from_iter(part.map(|(_, value)| value))
    };
    let training = Some(part(false)).filter(|it| it.len() >= MIN_TRAINING_VALUES)?;
    let mut jury = Jury {
        values: part(true),
        budget,
        compressor: Compressor::default(),
    };
    let mut candidates = Vec::from_iter(current.iter().map(|it| jury.judge(it, true)));
    let kinds = kinds::sort(&training, MAX_CURRENT);
    let is_own_kind = |kind: &&Vec<_>| (MIN_TRAINING_VALUES..training.len()).contains(&kind.len());
    for values in [&training]
        .into_iter()
        .chain(kinds.iter().filter(is_own_kind))
    {
        let encoder = train(values).and_then(|it| Encoder::new(it).ok());
        candidates.extend(encoder.map(|it| jury.judge(&it, false)));
    }
    let set = jury.cheapest_set(&candidates);
    let encoder_of = |it: &&Candidate| {
        (it.encoder.clone()).or_else(|| Encoder::new(Arc::clone(&it.dictionary)).ok())
    };
    Some(DictionaryPlan {
        ratio: jury.stored_bytes(&[]) as f64 / jury.stored_bytes(&set) as f64,
        encoders: set.iter().filter_map(encoder_of).collect(),
    })
}

/// Estimates the ratio of plain to stored bytes that `--compress` would give on values like these,
/// counting also the values that it would leave plain. Returns `None` if there are too few values.
/// This trains dictionaries, which is slow, so an event loop must not call it.
/// The size of each dictionary is weighed against `memory_bytes`.
pub fn estimate_ratio(values: &[Vec<u8>], memory_bytes: u64) -> Option<f64> {
    let (tried, plain): (Vec<_>, Vec<_>) =
        (values.iter().map(Vec::as_slice)).partition(|value| is_worth_trying(value));
    let bytes_of = |values: &[&[u8]]| values.iter().map(|it| it.len()).sum::<usize>() as f64;
    let (tried_bytes, plain_bytes) = (bytes_of(&tried), bytes_of(&plain));
    let budget = DictionaryBudget {
        memory_bytes,
        free_slots: MAX_CURRENT,
    };
    let ratio = match plan(&tried, &[], budget) {
        Some(plan) => plan.ratio,
        // There are too few compressible values to train on, but they are also too small a share of
        // the bytes to matter.
        None if plain.len() >= MIN_TRAINING_VALUES && 20.0 * tried_bytes <= plain_bytes => {
            return Some(1.0);
        }
        None => return None,
    };
    Some((tried_bytes + plain_bytes) / (tried_bytes / ratio + plain_bytes))
}
