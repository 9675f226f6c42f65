//! The settings of eviction and background work, which commands can change while the server runs.

use super::flash::FlashPolicy;

/// How eviction, page moves and the expiry sweep behave. `docs/memory.md` explains each field.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Policy {
    /// False keeps one queue a class, which approximates LRU.
    pub segmented: bool,
    pub hot_percent: u32,
    pub warm_percent: u32,
    pub hot_max_factor: f64,
    pub warm_max_factor: f64,
    /// Items stored with at most this many seconds to live are evicted last.
    pub temporary_ttl: Option<u32>,
    /// 0: pages move only when a write needs one. 1: they follow the load. 2: sooner.
    pub automove: u8,
    /// Whether expired items are swept in the background.
    pub crawler: bool,
    pub crawler_sleep_us: u32,
    pub crawler_tocrawl: u32,
    pub flash: FlashPolicy,
}

impl Policy {
    /// HOT and WARM together leave at least a fifth of a class to COLD.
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
