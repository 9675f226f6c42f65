//! The settings of eviction, expiry and flash that commands can change while the server runs.
//!
//! A store has one [`LivePolicy`], which every shard and the flash tier read. A request reads just
//! the setting that it needs, without a lock. A [`Policy`] is a plain copy of the settings: either
//! their values at start-up, or a snapshot.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};

use super::rank::Ranking;
use crate::config::{FlashPolicy, Policy};
use crate::sync::lock;

/// The current settings, which [`Policy`] describes. Only `segmented` is missing, because it is the
/// mode of the store's [`Ranking`] and is kept there.
///
/// The alignment keeps these rarely written fields out of cache lines that are written often.
#[derive(Default)]
#[repr(align(128))]
pub struct LivePolicy {
    /// Held for a change and for a snapshot, so that a snapshot never shows half of a change.
    changing: Mutex<()>,
    hot_percent: AtomicU32,
    warm_percent: AtomicU32,
    hot_max_factor: AtomicF64,
    warm_max_factor: AtomicF64,
    temporary_ttl: AtomicOption,
    automove: AtomicU8,
    crawler: AtomicBool,
    crawler_sleep_us: AtomicU32,
    crawler_tocrawl: AtomicU32,
    min_value_bytes: AtomicU32,
    recache_rate: AtomicU32,
    compact_under: AtomicOption,
    max_live_ratio: AtomicF64,
    drop_unread: AtomicBool,
}

impl LivePolicy {
    /// Creates the settings with the values of `initial`.
    pub fn new(initial: &Policy) -> Self {
        let live = Self::default();
        live.store(initial);
        live
    }

    /// Returns a consistent snapshot of all the settings.
    pub fn snapshot(&self, ranking: &Ranking) -> Policy {
        let _changing = lock(&self.changing);
        self.load(ranking)
    }

    /// Applies `change` to the settings.
    pub fn change(&self, ranking: &Ranking, change: impl FnOnce(&mut Policy)) {
        let _changing = lock(&self.changing);
        let mut policy = self.load(ranking);
        change(&mut policy);
        self.store(&policy);
        ranking.set_flat(!policy.segmented);
    }

    /// See [`Policy::temporary_ttl`].
    #[inline(always)]
    pub fn temporary_ttl(&self) -> Option<u32> {
        self.temporary_ttl.get()
    }

    /// See [`Policy::automove`].
    #[inline(always)]
    pub fn automove(&self) -> u8 {
        self.automove.load(Relaxed)
    }

    /// Returns whether expired items are swept in the background.
    pub fn crawler(&self) -> bool {
        self.crawler.load(Relaxed)
    }

    /// Returns the value of `lru_crawler sleep`, in microseconds, which sets the pace of the sweep.
    pub fn crawler_sleep_us(&self) -> u32 {
        self.crawler_sleep_us.load(Relaxed)
    }

    /// Returns the most chunks that one step of the background sweep may read, or 0 for no limit.
    pub fn crawler_tocrawl(&self) -> u32 {
        self.crawler_tocrawl.load(Relaxed)
    }

    /// Returns the length of the shortest value that may go to flash.
    #[inline(always)]
    pub fn min_value_bytes(&self) -> u32 {
        self.min_value_bytes.load(Relaxed)
    }

    /// See [`FlashPolicy::recache_rate`].
    #[inline]
    pub fn recache_rate(&self) -> u32 {
        self.recache_rate.load(Relaxed)
    }

    fn load(&self, ranking: &Ranking) -> Policy {
        Policy {
            segmented: !ranking.is_flat(),
            hot_percent: self.hot_percent.load(Relaxed),
            warm_percent: self.warm_percent.load(Relaxed),
            hot_max_factor: self.hot_max_factor.get(),
            warm_max_factor: self.warm_max_factor.get(),
            temporary_ttl: self.temporary_ttl(),
            automove: self.automove(),
            crawler: self.crawler(),
            crawler_sleep_us: self.crawler_sleep_us(),
            crawler_tocrawl: self.crawler_tocrawl(),
            flash: FlashPolicy {
                min_value_bytes: self.min_value_bytes(),
                recache_rate: self.recache_rate(),
                compact_under: self.compact_under.get(),
                max_live_ratio: self.max_live_ratio.get(),
                drop_unread: self.drop_unread.load(Relaxed),
            },
        }
    }

    fn store(&self, policy: &Policy) {
        self.hot_percent.store(policy.hot_percent, Relaxed);
        self.warm_percent.store(policy.warm_percent, Relaxed);
        self.hot_max_factor.set(policy.hot_max_factor);
        self.warm_max_factor.set(policy.warm_max_factor);
        self.temporary_ttl.set(policy.temporary_ttl);
        self.automove.store(policy.automove, Relaxed);
        self.crawler.store(policy.crawler, Relaxed);
        (self.crawler_sleep_us).store(policy.crawler_sleep_us, Relaxed);
        self.crawler_tocrawl.store(policy.crawler_tocrawl, Relaxed);
        let flash = &policy.flash;
        self.min_value_bytes.store(flash.min_value_bytes, Relaxed);
        self.recache_rate.store(flash.recache_rate, Relaxed);
        self.compact_under.set(flash.compact_under);
        self.max_live_ratio.set(flash.max_live_ratio);
        self.drop_unread.store(flash.drop_unread, Relaxed);
    }
}

/// An `f64`, stored as its bits.
#[derive(Default)]
struct AtomicF64(AtomicU64);

impl AtomicF64 {
    fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Relaxed))
    }

    fn set(&self, value: f64) {
        self.0.store(value.to_bits(), Relaxed);
    }
}

/// An `Option<u32>`, stored as the number plus one, or as 0 for `None`.
#[derive(Default)]
struct AtomicOption(AtomicU64);

impl AtomicOption {
    #[inline(always)]
    fn get(&self) -> Option<u32> {
        (self.0.load(Relaxed).checked_sub(1)).map(|number| number as u32)
    }

    fn set(&self, value: Option<u32>) {
        (self.0).store(value.map_or(0, |number| u64::from(number) + 1), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snapshot_shows_every_setting_as_it_was_changed() {
        let (live, ranking) = (
            LivePolicy::new(&Policy::default()),
            Ranking::new(8 << 20, 1 << 10, false),
        );
        assert_eq!(live.snapshot(&ranking), Policy::default());
        let changed = Policy {
            segmented: false,
            hot_percent: 1,
            warm_percent: 2,
            hot_max_factor: 0.3,
            warm_max_factor: 4.5,
            temporary_ttl: Some(0),
            automove: 2,
            crawler: false,
            crawler_sleep_us: 6,
            crawler_tocrawl: 7,
            flash: FlashPolicy {
                min_value_bytes: 8,
                recache_rate: 9,
                compact_under: Some(u32::MAX),
                max_live_ratio: 0.1,
                drop_unread: true,
            },
        };
        live.change(&ranking, |policy| *policy = changed);
        assert_eq!(live.snapshot(&ranking), changed);
    }
}
