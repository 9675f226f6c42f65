//! What all shards of a store share. Each part is immutable or does its own locking.

use std::sync::{Arc, OnceLock};

use super::classes::Classes;
use super::evictions::EvictionLog;
use super::key::KeyHasher;
use super::mark_pool::MarkPool;
use super::pool::Pool;
use super::prefix_flush::PrefixFlushes;
use super::rank::Ranking;
use super::tier::Tier;
use super::transfers::Transfers;
use crate::config::StoreOptions;

/// The settings and the memory that no one shard owns.
pub struct Common {
    pub options: StoreOptions,
    pub classes: Classes,
    pub hasher: KeyHasher,
    pub pool: Arc<Pool>,
    pub marks: MarkPool,
    pub ranking: Ranking,
    /// How many shards there are.
    pub shards: usize,
    pub transfers: Transfers,
    pub evictions: Arc<EvictionLog>,
    pub prefix_flushes: PrefixFlushes,
    pub tier: OnceLock<Arc<dyn Tier>>,
}

impl Common {
    /// The lower tier, if there is one.
    #[inline(always)]
    pub fn tier(&self) -> Option<&dyn Tier> {
        self.tier.get().map(|tier| &**tier)
    }

    /// The pages that each shard would have if all had the same.
    pub fn fair_share(&self) -> usize {
        self.pool.limit() / self.shards
    }
}
