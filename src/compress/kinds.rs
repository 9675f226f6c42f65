//! Sorts values into kinds, such as JSON and HTML, by the grams that they share.
//!
//! The method is k-means. Each kind is a set of grams, and starts from a single value, its *seed*.
//! The seeds are chosen to be unlike each other. In each round, every value joins the kind that it
//! resembles most, and each kind then becomes the grams that are common among its values.

use super::grams::{GramSet, Probes};

const ROUNDS: usize = 2;
/// A gram belongs to a kind if it occurs at least about once for this many of the kind's values.
const VALUES_PER_GRAM: usize = 4;
/// To choose the next seed, the values are sorted with those least like the existing kinds first,
/// and one in this many is skipped from the front. The very first value is too often an outlier,
/// and the only value of its kind.
const OUTLIER_DIVISOR: usize = 32;
/// The most values of a kind in which its grams are counted.
const MAX_COUNTED_VALUES: usize = 256;

/// Sorts the values into at most `count` groups. Every value is in exactly one group.
pub fn sort<'a>(values: &[&'a [u8]], count: usize) -> Vec<Vec<&'a [u8]>> {
    let mut kinds = first_kinds(values, count);
    for _ in 1..ROUNDS {
        kinds = group(values, &kinds)
            .iter()
            .map(|it| grams_of(it))
            .collect();
    }
    group(values, &kinds)
}

fn first_kinds(values: &[&[u8]], count: usize) -> Vec<GramSet> {
    // Each value, with its score in the kind that it resembles most.
    let mut scored: Vec<_> = values.iter().map(|&value| (0, value)).collect();
    let mut next_kind = |_| {
        scored.sort_by_key(|&(score, _)| score);
        let kind = GramSet::common_in([scored.get(values.len() / OUTLIER_DIVISOR)?.1], 1);
        for (score, value) in &mut scored {
            *score = kind.score(&Probes::of(value)).max(*score);
        }
        Some(kind)
    };
    (0..count).map_while(&mut next_kind).collect()
}

fn group<'a>(values: &[&'a [u8]], kinds: &[GramSet]) -> Vec<Vec<&'a [u8]>> {
    let mut groups = vec![Vec::new(); kinds.len()];
    for &value in values {
        Probes::of(value)
            .best(kinds.iter())
            .inspect(|&kind| groups[kind].push(value));
    }
    groups.retain(|group| !group.is_empty());
    groups
}

fn grams_of(values: &[&[u8]]) -> GramSet {
    let values = &values[..values.len().min(MAX_COUNTED_VALUES)];
    let min_count = (values.len() / VALUES_PER_GRAM).max(1);
    GramSet::common_in(values.iter().copied(), min_count as u8)
}
