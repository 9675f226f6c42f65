//! The stats of a cache that is being filled from another server.

use super::stat::Stat;
use crate::fill::{FillCounter, FillStatus};

/// Returns the lines of `stats` that describe warming. A server that has never had a source shows
/// only `warming`, which keeps plain `stats` short.
#[rustfmt::skip]
pub fn stats(fill: Option<FillStatus>) -> Vec<Stat> {
    let mut stats = vec![
        Stat::level("warming", fill.is_some_and(|it| it.is_active), "1 while items are still being taken from a source."),
    ];
    stats.extend(fill.into_iter().flat_map(|fill| [
        Stat::level("warming_expected", fill.count(FillCounter::Expected), "Items that the source had when the copy began."),
        Stat::count("warming_scanned", fill.count(FillCounter::Scanned), "Keys of the source that the copy has dealt with."),
        Stat::count("warming_copied", fill.count(FillCounter::Copied), "Items that the background copy has stored."),
        Stat::count("warming_fetched", fill.count(FillCounter::Fetched), "Items that were fetched for a waiting request."),
        Stat::count("warming_timeouts", fill.count(FillCounter::Unanswered), "Keys that counted as misses because the source was slow or gone."),
        Stat::count("warming_writes", fill.written_keys as u64, "Keys that clients have written or deleted while warming."),
    ]));
    stats
}
