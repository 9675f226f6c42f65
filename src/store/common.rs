//! What all shards of a store share. Each part is immutable or does its own locking.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::classes::Classes;
use super::evictions::EvictionLog;
use super::key::KeyHasher;
use super::pool::Pool;
use super::prefix_flush::PrefixFlushes;
use super::transfers::Transfers;
use crate::config::StoreOptions;

/// The settings and the memory that no one shard owns.
pub struct Common {
    pub options: StoreOptions,
    pub classes: Classes,
    pub hasher: KeyHasher,
    pub pool: Pool,
    /// How many shards there are.
    pub shards: usize,
    pub transfers: Transfers,
    pub evictions: Arc<EvictionLog>,
    pub prefix_flushes: PrefixFlushes,
    /// Bytes admitted so far, the clock by which every shard's flow fades.
    pub admitted_bytes: AtomicU64,
}

impl Common {
    /// The pages that each shard would have if all had the same.
    pub fn fair_share(&self) -> usize {
        self.pool.limit() / self.shards
    }
}
