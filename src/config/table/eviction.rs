//! Eviction and background work, which the `lru`, `lru_crawler` and `slabs automove` commands can
//! change while the server runs.

use super::flash::FlashPolicy;
use crate::config::setting::{Setting, extended};
use crate::config::values::{Digits, factor_above};

/// How eviction, page moves and the expiry sweep behave. `docs/memory.md` explains each field.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Policy {
    /// Whether eviction uses the learned rank. If false, items are ranked by age alone, which
    /// approximates LRU.
    pub segmented: bool,
    /// memcached sizes its LRU queues by this field and the next three. They have no effect here,
    /// and are kept only because tools expect to see them.
    pub hot_percent: u32,
    pub warm_percent: u32,
    pub hot_max_factor: f64,
    pub warm_max_factor: f64,
    /// Items stored with at most this many seconds to live are evicted last.
    pub temporary_ttl: Option<u32>,
    /// When pages move between classes: with 0 only when a write needs a page, with 1 as the load
    /// shifts, and with 2 more eagerly.
    pub automove: u8,
    /// Whether expired items are swept in the background.
    pub crawler: bool,
    pub crawler_sleep_us: u32,
    pub crawler_tocrawl: u32,
    pub flash: FlashPolicy,
}

impl Policy {
    /// The most that `hot_lru_pct` and `warm_lru_pct` may add up to, as in memcached.
    pub const MAX_HOT_AND_WARM_PERCENT: u32 = 80;
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            segmented: true,
            hot_percent: 2,
            warm_percent: 78,
            hot_max_factor: 1.0,
            warm_max_factor: 50.0,
            temporary_ttl: None,
            automove: 1,
            crawler: true,
            crawler_sleep_us: 100,
            crawler_tocrawl: 0,
            flash: FlashPolicy::default(),
        }
    }
}

/// Returns the rows for eviction and upkeep.
#[rustfmt::skip]
pub(super) fn settings() -> Vec<Setting> {
    let percent = || 1..=Policy::MAX_HOT_AND_WARM_PERCENT;
    let factor = |text: &str| factor_above(text, 0.0);
    vec![
        extended("lru_maintainer", "Evict by the learned rank (the default)")
            .switch(|to| to.config.store.policy.segmented = true)
            // There is no maintainer thread, but tools read the queues' settings only if this line
            // says that there is.
            .shows_live("lru_maintainer_thread", |_| true)
            .shows_live("lru_segmented", |live| live.policy.segmented),
        extended("no_lru_maintainer", "Evict by age alone, as after `lru mode flat`")
            .switch(|to| to.config.store.policy.segmented = false),
        extended("hot_lru_pct", "Has no effect, since there are no queues; with `warm_lru_pct` at most 80")
            .integer("PERCENT", percent(), |to, share| to.config.store.policy.hot_percent = share)
            .lenient(Digits::Whole)
            .shows_live("hot_lru_pct", |live| live.policy.hot_percent),
        extended("warm_lru_pct", "Has no effect; unless given, it shrinks to what `hot_lru_pct` leaves")
            .integer("PERCENT", percent(), |to, share| to.warm_percent = Some(share))
            .lenient(Digits::Whole)
            .shows_live("warm_lru_pct", |live| live.policy.warm_percent),
        extended("hot_max_factor", "Has no effect")
            .value("FACTOR", factor, |to, factor| to.config.store.policy.hot_max_factor = factor)
            .lenient(Digits::Decimal)
            .shows_live("hot_max_factor", |live| live.policy.hot_max_factor),
        extended("warm_max_factor", "Has no effect")
            .value("FACTOR", factor, |to, factor| to.config.store.policy.warm_max_factor = factor)
            .lenient(Digits::Decimal)
            .shows_live("warm_max_factor", |live| live.policy.warm_max_factor),
        extended("temporary_ttl", "Items stored with at most this many seconds to live count as TEMP and are evicted last; a negative value turns this off")
            .integer("SECONDS", i32::MIN..=i32::MAX, |to, seconds| to.config.store.policy.temporary_ttl = seconds.try_into().ok())
            .lenient(Digits::Whole)
            .default(Policy::default().temporary_ttl.map_or(-1, i64::from))
            .shows_live("temp_lru", |live| live.policy.temporary_ttl.is_some())
            .shows_live("temporary_ttl", |live| live.policy.temporary_ttl.unwrap_or(0)),
        extended("slab_reassign", "Allow pages to change their size class (always so)")
            .switch(|_| {})
            .shows_live("slab_reassign", |_| true),
        extended("slab_automove", "Move pages between size classes: 0 only when a write needs one, 1 as the load shifts, 2 eagerly")
            .integer("MODE", 0..=2, |to, mode| to.config.store.policy.automove = mode)
            .lenient(Digits::Whole)
            .implies("1")
            .shows_live("slab_automove", |live| live.policy.automove),
        extended("no_slab_automove", "The same as `slab_automove=0`")
            .switch(|to| to.config.store.policy.automove = 0),
        extended("lru_crawler", "Reclaim expired items in the background (the default)")
            .switch(|to| to.config.store.policy.crawler = true)
            .shows_live("lru_crawler", |live| live.policy.crawler),
        extended("no_lru_crawler", "Start as after `lru_crawler disable`")
            .switch(|to| to.config.store.policy.crawler = false),
        extended("lru_crawler_sleep", "Microseconds between the crawler's steps, up to 1000000")
            .integer("N", 0..=1_000_000, |to, micros| to.config.store.policy.crawler_sleep_us = micros)
            .lenient(Digits::Whole)
            .shows_live("lru_crawler_sleep", |live| live.policy.crawler_sleep_us),
        extended("lru_crawler_tocrawl", "Most chunks that the crawler reads every 10 ms; 0 is no limit")
            .integer("N", 0..=u32::MAX, |to, items| to.config.store.policy.crawler_tocrawl = items)
            .shows_live("lru_crawler_tocrawl", |live| live.policy.crawler_tocrawl),
    ]
}
