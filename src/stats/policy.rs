//! The settings of eviction and expiry that memcached_exporter shows as metrics.

use super::stat::{Stat, StatValue};
use crate::store::Policy;

/// Returns the settings as metrics. They have no line in `stats`, so each is simply named after its
/// metric.
#[rustfmt::skip]
pub fn stats(policy: &Policy) -> Vec<Stat> {
    let level = |number: u32| StatValue::Level(number.into());
    [
        ("lru_crawler_enabled", level(policy.crawler.into()), "1 if expired items are swept in the background."),
        ("lru_crawler_sleep", level(policy.crawler_sleep_us), "Microseconds of rest between steps of the sweep."),
        ("lru_crawler_to_crawl", level(policy.crawler_tocrawl), "The limit on a round of the sweep, or 0."),
        ("lru_crawler_maintainer_thread", level(1), "Always 1, since the loops do that work."),
        ("lru_crawler_hot_percent", level(policy.hot_percent), "hot_lru_pct, which has no effect."),
        ("lru_crawler_warm_percent", level(policy.warm_percent), "warm_lru_pct, which has no effect."),
        ("lru_crawler_hot_max_factor", StatValue::Factor(policy.hot_max_factor), "hot_max_factor, which has no effect."),
        ("lru_crawler_warm_max_factor", StatValue::Factor(policy.warm_max_factor), "warm_max_factor, which has no effect."),
    ]
    .map(|(name, value, help)| Stat::new(name, value, help).named(name))
    .into()
}
