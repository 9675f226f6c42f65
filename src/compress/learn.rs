//! Decides from a sample of values which dictionaries a store should have.
//!
//! One part of the sample trains candidates: a dictionary for all values, and one for each kind. The other
//! part judges them together with the current dictionaries. Of all combinations, the one that needs the least
//! memory wins. A dictionary has a price, and a new one has a higher price, so that the set stays small and
//! changes only for a clear gain.

use std::sync::Arc;

use super::codec::Compressor;
use super::dictionary::{Dictionary, Encoder};
use super::grams::Probes;
use super::header::BlockHeader;
use super::kinds;
use super::screen::is_worth_trying;
use super::train::train;
use super::view::MAX_CURRENT;

/// One value in so many is kept out of the training, and judges the result.
const VALUES_PER_JUDGE: usize = 5;
/// Fewer values than this teach too little, or say too little of a result.
const MIN_TRAINING_VALUES: usize = 24;
/// The share of the values' memory that a dictionary must save beyond its own size, since each one slows writes.
const KEEPING_PRICE: f64 = 0.003;
/// The further share that a new dictionary must save, since the old values will be compressed again.
const CHANGING_PRICE: f64 = 0.01;

/// What a plan may spend.
#[derive(Clone, Copy, Debug)]
pub struct DictionaryBudget {
    /// The memory for values, against which the size of a dictionary is weighed.
    pub memory_bytes: u64,
    /// The most dictionaries that may be added.
    pub free_slots: usize,
}

/// The dictionaries that new values should be compressed with.
pub struct DictionaryPlan {
    /// From the oldest to the newest.
    pub encoders: Vec<Arc<Encoder>>,
    /// The ratio of plain to stored bytes that the dictionaries give on values like those of the sample.
    pub ratio: f64,
}

/// A dictionary, and what it makes of each of the judging values.
struct Candidate {
    dictionary: Arc<Dictionary>,
    /// Only a current dictionary keeps its encoder, which would take too much memory for all candidates.
    encoder: Option<Arc<Encoder>>,
    /// The candidate's price, as a share of the values' memory.
    price: f64,
    outcomes: Vec<TrialResult>,
}

#[derive(Clone, Copy)]
struct TrialResult {
    /// How much the value resembles the dictionary. A write picks the dictionary with the highest score.
    score: usize,
    stored_bytes: usize,
}

/// The values that judge the candidates.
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

    /// The bytes of the judging values, if each is compressed with the candidate that a write would pick.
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

/// The best dictionaries for values like those of the sample, among the `current` ones and new ones. `None`
/// if the sample is too small to tell.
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

/// The ratio of plain to stored bytes that `--compress` would give on values like these, including those that
/// it would leave plain. `None` if the values are too few. It trains dictionaries, so no loop may call it.
pub fn estimate_ratio(values: &[Vec<u8>]) -> Option<f64> {
    let (tried, plain): (Vec<_>, Vec<_>) =
        (values.iter().map(Vec::as_slice)).partition(|value| is_worth_trying(value));
    let bytes_of = |values: &[&[u8]]| values.iter().map(|it| it.len()).sum::<usize>() as f64;
    let (tried_bytes, plain_bytes) = (bytes_of(&tried), bytes_of(&plain));
    let budget = DictionaryBudget {
        memory_bytes: 1 << 30,
        free_slots: MAX_CURRENT,
    };
    let ratio = match plan(&tried, &[], budget) {
        Some(plan) => plan.ratio,
        // What little could be compressed makes no difference then.
        None if plain.len() >= MIN_TRAINING_VALUES && 20.0 * tried_bytes <= plain_bytes => {
            return Some(1.0);
        }
        None => return None,
    };
    Some((tried_bytes + plain_bytes) / (tried_bytes / ratio + plain_bytes))
}
