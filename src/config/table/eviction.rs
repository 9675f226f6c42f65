//! The starting values of the `lru`, `lru_crawler` and `slabs automove` commands.

use crate::config::policy::Policy;
use crate::config::setting::{Setting, extended};
use crate::config::values::{Digits, factor_above};

/// The settings for eviction and upkeep.
#[rustfmt::skip]
pub(super) fn settings() -> Vec<Setting> {
    let percent = || 1..=Policy::MAX_HOT_AND_WARM_PERCENT;
    let factor = |text: &str| factor_above(text, 0.0);
    vec![
        extended("lru_maintainer", "Evict from segmented queues (the default)")
            .switch(|to| to.config.policy.segmented = true)
            // There is no such thread, but tools read the queues' settings only if this says so.
            .shows_live("lru_maintainer_thread", |_| true)
            .shows_live("lru_segmented", |live| live.policy.segmented),
        extended("no_lru_maintainer", "Evict from one queue a size class, as after `lru mode flat`")
            .switch(|to| to.config.policy.segmented = false),
        extended("hot_lru_pct", "Share of a size class for the HOT queue; with WARM's at most 80")
            .integer("PERCENT", percent(), |to, share| to.config.policy.hot_percent = share)
            .lenient(Digits::Whole)
            .shows_live("hot_lru_pct", |live| live.policy.hot_percent),
        extended("warm_lru_pct", "Share of a size class for the WARM queue; unless given, it shrinks to what HOT leaves")
            .integer("PERCENT", percent(), |to, share| to.warm_percent = Some(share))
            .lenient(Digits::Whole)
            .shows_live("warm_lru_pct", |live| live.policy.warm_percent),
        extended("hot_max_factor", "Age limit of the HOT queue, as a multiple of the COLD queue's age")
            .value("FACTOR", factor, |to, factor| to.config.policy.hot_max_factor = factor)
            .lenient(Digits::Decimal)
            .shows_live("hot_max_factor", |live| live.policy.hot_max_factor),
        extended("warm_max_factor", "Age limit of the WARM queue, as a multiple of the COLD queue's age")
            .value("FACTOR", factor, |to, factor| to.config.policy.warm_max_factor = factor)
            .lenient(Digits::Decimal)
            .shows_live("warm_max_factor", |live| live.policy.warm_max_factor),
        extended("temporary_ttl", "Keep items that expire within this time in the TEMP queue; below 0 is off")
            .integer("SECONDS", i32::MIN..=i32::MAX, |to, seconds| to.config.policy.temporary_ttl = seconds.try_into().ok())
            .lenient(Digits::Whole)
            .default(Policy::default().temporary_ttl.map_or(-1, i64::from))
            .shows_live("temp_lru", |live| live.policy.temporary_ttl.is_some())
            .shows_live("temporary_ttl", |live| live.policy.temporary_ttl.unwrap_or(0)),
        extended("slab_reassign", "Allow pages to change their size class (always so)")
            .switch(|_| {})
            .shows_live("slab_reassign", |_| true),
        extended("slab_automove", "Move pages between size classes: 0 only when a write needs one, 1 as the load shifts, 2 eagerly")
            .integer("MODE", 0..=2, |to, mode| to.config.policy.automove = mode)
            .lenient(Digits::Whole)
            .implies("1")
            .shows_live("slab_automove", |live| live.policy.automove),
        extended("no_slab_automove", "The same as `slab_automove=0`")
            .switch(|to| to.config.policy.automove = 0),
        extended("lru_crawler", "Reclaim expired items in the background (the default)")
            .switch(|to| to.config.policy.crawler = true)
            .shows_live("lru_crawler", |live| live.policy.crawler),
        extended("no_lru_crawler", "Start as after `lru_crawler disable`")
            .switch(|to| to.config.policy.crawler = false),
        extended("lru_crawler_sleep", "Microseconds between the crawler's steps, up to 1000000")
            .integer("N", 0..=1_000_000, |to, micros| to.config.policy.crawler_sleep_us = micros)
            .lenient(Digits::Whole)
            .shows_live("lru_crawler_sleep", |live| live.policy.crawler_sleep_us),
        extended("lru_crawler_tocrawl", "Most items that one crawl visits in a size class; 0 is all")
            .integer("N", 0..=u32::MAX, |to, items| to.config.policy.crawler_tocrawl = items)
            .shows_live("lru_crawler_tocrawl", |live| live.policy.crawler_tocrawl),
    ]
}
