//! The state that all shards of a store share. Each part is immutable or does its own locking.

use std::sync::{Arc, OnceLock};

use super::arena::PAGE_BYTES;
use super::classes::Classes;
use super::evictions::EvictionLog;
use super::key::KeyHasher;
use super::key_events::KeyEvents;
use super::mark_pool::MarkPool;
use super::policy::LivePolicy;
use super::pool::Pool;
use super::prefix_flush::PrefixFlushes;
use super::progress::Progress;
use super::rank::Ranking;
use super::tier::Tier;
use super::transfers::Transfers;
use crate::compress::Dictionaries;
use crate::config::StoreOptions;
use crate::host::Backing;

/// About how many addresses are sampled, at most, to estimate the share of huge pages. The number
/// does not grow with the size of the store.
const HUGE_PAGE_SAMPLES: usize = 128;

/// The settings and the memory that belong to the whole store rather than to one shard.
pub struct SharedState {
    pub options: StoreOptions,
    pub policy: LivePolicy,
    pub classes: Classes,
    pub hasher: KeyHasher,
    pub pool: Arc<Pool>,
    pub marks: MarkPool,
    pub ranking: Ranking,
    pub key_events: KeyEvents,
    pub dictionaries: Dictionaries,
    /// How many shards there are.
    pub shards: usize,
    pub transfers: Transfers,
    pub evictions: Arc<EvictionLog>,
    pub prefix_flushes: Arc<PrefixFlushes>,
    pub tier: OnceLock<Arc<dyn Tier>>,
}

impl SharedState {
    /// Returns the lower tier, if there is one.
    #[inline(always)]
    pub fn tier(&self) -> Option<&dyn Tier> {
        self.tier.get().map(|tier| &**tier)
    }

    /// Gives some of the memory that pages and marks no longer need back to the system.
    pub fn release_excess(&self) -> Progress {
        Progress::more_if(
            self.pool.release_excess().has_more() | self.marks.release_excess().has_more(),
        )
    }

    /// Returns the percentage of the resident pages and marks that lie in huge pages, or `None` if
    /// the kernel does not give the information.
    pub fn huge_pages_percent(&self) -> Option<usize> {
        let (pages, marks) = (self.pool.arena(), self.marks.arena());
        let (page_bytes, mark_bytes) = (pages.carved_bytes(), self.marks.reach_bytes());
        let stride_bytes =
            ((page_bytes + mark_bytes) / HUGE_PAGE_SAMPLES + 1).next_multiple_of(PAGE_BYTES);
        let (mut resident, mut huge) = (0, 0);
        for backing in
            (pages.sample(page_bytes, stride_bytes)).chain(marks.sample(mark_bytes, stride_bytes))
        {
            resident += usize::from(backing? != Backing::None);
            huge += usize::from(backing? == Backing::HugePage);
        }
        Some(100 * huge / resident.max(1))
    }

    /// Returns the number of pages that each shard would have if the limit were shared equally.
    pub fn fair_share(&self) -> usize {
        self.pool.limit() / self.shards
    }
}
