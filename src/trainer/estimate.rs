//! Estimates what `--compress` would gain, for `stats sizing`. It changes nothing in the store.

use super::take_sample;
use crate::clock::Now;
use crate::compress::{self, is_candidate};
use crate::stats::CompressionEstimate;
use crate::store::Store;

/// The number of items from which the share of the bytes that are too short or too long to compress
/// is estimated.
const SURVEYED_ITEMS: usize = 8192;
/// Where values of a suitable length hold less than this share of the bytes, their ratio makes no
/// difference.
const NEGLIGIBLE_SHARE: f64 = 0.02;
/// Fewer values than this say too little of a cache, even if none of them could be compressed.
const MIN_VALUES: usize = 30;

/// Trains dictionaries on a sample of the store's values, as a review would, so no event loop may
/// call this.
pub fn estimate_compression(store: &Store, now: Now) -> CompressionEstimate {
    // A few large values can hold most of the bytes. A sample of keys would miss them, but the
    // survey does not.
    let (mut candidate_bytes, mut other_bytes, mut others) = (0.0, 0.0, 0);
    store.survey(SURVEYED_ITEMS, now, |item, weight| {
        let bytes = weight * item.value_len() as f64;
        match (item.stub(), is_candidate(item.value_len())) {
            (Some(_), _) => {}
            (None, true) => candidate_bytes += bytes,
            (None, false) => (other_bytes, others) = (other_bytes + bytes, others + 1),
        }
    });
    let sample = take_sample(store, |_| true, now);
    let values = Vec::from_iter(sample.into_iter().map(|it| it.plain));
    let all_bytes = candidate_bytes + other_bytes;
    let is_negligible = others >= MIN_VALUES && candidate_bytes <= NEGLIGIBLE_SHARE * all_bytes;
    let ratio = compress::estimate_ratio(&values, store.admin().limit_bytes())
        .filter(|_| candidate_bytes > 0.0)
        .map(|ratio| all_bytes / (candidate_bytes / ratio + other_bytes))
        .or(is_negligible.then_some(1.0));
    // Values that were stored compressed have been expanded with this thread's contexts.
    compress::free_thread_contexts();
    CompressionEstimate {
        sampled_values: values.len() + others,
        ratio,
    }
}
