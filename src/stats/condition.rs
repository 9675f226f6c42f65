//! The figures that the status page and the alerts need to judge a server, beyond the lines of
//! `stats`.
//!
//! These figures appear only as metrics, because plain `stats` must fit in the 4,096 bytes that
//! collectors read.

use super::counters::{Counter, CounterTotals};
use super::general::StatSources;
use super::stat::Stat;

/// Returns the metrics that have no line in `stats`.
#[rustfmt::skip]
pub fn stats(sources: &StatSources, totals: &CounterTotals) -> Vec<Stat> {
    let mut stats = vec![
        Stat::level("evictions_enabled", sources.store.options().evictions, "0 under -M, where a full cache refuses writes."),
        Stat::level("journal_enabled", sources.files.has_journal, "1 with --journal, also while the journal is being replayed."),
        Stat::level("detail_enabled", sources.prefixes.is_enabled(), "1 while stats detail counts requests by prefix."),
    ];
    stats.extend(Counter::ONLY_IN_METRICS.map(|counter| totals.stat(counter)));
    stats
}
