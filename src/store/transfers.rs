//! Large values on their way to and from clients, and the share of the memory that they may hold.
//!
//! Memory is *in transfer* while it holds an unfinished upload, or a dead item that readers have
//! pinned. The cache cannot use it, and cannot evict it.
//!
//! An upload may take more memory only while all that it lacks would fit in the share. So the one
//! that took some last can always finish, and uploads never wait for each other in a circle.
//!
//! One small pinned value also keeps its whole page in the large class. While a flush, a page move or a
//! lowered limit wants such a page, the page is *blocked*, and blocked pages have the same share.
//!
//! Each shard has an account of its own. Only what an account holds above its *allowance* is also
//! counted for the whole store, so that a large request writes no cache line that all cores use. The
//! allowances and that count are an upper bound, and the accounts are added up only if the bound is
//! beyond the share.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize};

use super::arena::PAGE_BYTES;
use crate::sync::Padded;

/// The share is one value of the largest size, and this fraction of the memory limit.
const SHARE_DIVISOR: u64 = 4;
/// The allowances together are this fraction of the first memory limit.
const ALLOWANCE_DIVISOR: u64 = 2 * SHARE_DIVISOR;

/// The memory in transfer, over all shards.
pub struct Transfers {
    max_value_bytes: usize,
    share_bytes: AtomicUsize,
    allowance_bytes: usize,
    accounts: Box<[Padded<ShardTransfers>]>,
    /// It is below 0 for a moment if one thread's subtraction overtakes another's addition.
    bytes_above_allowances: Padded<AtomicIsize>,
    blocked_pages: AtomicUsize,
    may_be_busy: AtomicBool,
}

/// One shard's part.
#[derive(Default)]
struct ShardTransfers {
    bytes: AtomicUsize,
    /// Readers of a value, whether or not its item is dead.
    readers: AtomicUsize,
}

/// Whether an upload must keep within the share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    WithinShare,
    /// For one that is about to end, and so holds the memory only for a moment.
    AtOnce,
}

/// What an upload lacks does not fit in the share at present.
pub(super) struct OverShare;

impl Transfers {
    /// With none in transfer.
    pub(super) fn new(limit_bytes: u64, max_value_bytes: usize, shards: usize) -> Self {
        let transfers = Self {
            max_value_bytes,
            share_bytes: AtomicUsize::new(0),
            allowance_bytes: (limit_bytes / ALLOWANCE_DIVISOR) as usize / shards,
            accounts: (0..shards).map(|_| Padded::default()).collect(),
            bytes_above_allowances: Padded::default(),
            blocked_pages: AtomicUsize::new(0),
            may_be_busy: AtomicBool::new(false),
        };
        transfers.follow_limit(limit_bytes);
        transfers
    }

    /// Sets the share for this memory limit.
    pub(super) fn follow_limit(&self, limit_bytes: u64) {
        let share_bytes = (limit_bytes / SHARE_DIVISOR) as usize + self.max_value_bytes;
        self.share_bytes.store(share_bytes, Relaxed);
    }

    /// How much may be in transfer.
    pub fn share_bytes(&self) -> usize {
        self.share_bytes.load(Relaxed)
    }

    /// How much is in transfer. It reads every shard's account.
    pub fn bytes(&self) -> usize {
        self.accounts.iter().map(|it| it.bytes.load(SeqCst)).sum()
    }

    /// By how much the share would be exceeded with `wanted_bytes` more.
    pub fn excess_bytes(&self, wanted_bytes: usize) -> usize {
        let excess_of =
            |held: usize| (held.saturating_add(wanted_bytes)).saturating_sub(self.share_bytes());
        let above = self.bytes_above_allowances.load(SeqCst).max(0) as usize;
        match excess_of(self.accounts.len() * self.allowance_bytes + above) {
            0 => 0,
            _ => excess_of(self.bytes()),
        }
    }

    /// The bytes of the pages that are blocked.
    pub fn blocked_bytes(&self) -> usize {
        self.blocked_pages.load(Relaxed) * PAGE_BYTES
    }

    /// Replaces one shard's count of blocked pages.
    #[inline]
    pub(super) fn change_blocked_pages(&self, before: usize, after: usize) {
        if before != after {
            self.blocked_pages
                .fetch_add(after.wrapping_sub(before), Relaxed);
        }
    }

    /// Whether no connection is using the store's memory. It reads every shard's account.
    pub fn is_idle(&self) -> bool {
        (self.accounts.iter()).all(|it| it.bytes.load(SeqCst) == 0 && it.readers.load(SeqCst) == 0)
    }

    /// False only if no connection is using the store's memory. It reads one flag, which stays set
    /// until a [`Self::review`] finds all shards idle.
    pub fn may_be_busy(&self) -> bool {
        self.may_be_busy.load(SeqCst)
    }

    /// Clears the flag of [`Self::may_be_busy`], if all shards are idle.
    pub(super) fn review(&self) {
        if self.may_be_busy() && self.is_idle() {
            self.may_be_busy.store(false, SeqCst);
            // A transfer that has begun since the first look may have found the flag still set.
            if !self.is_idle() {
                self.note_use();
            }
        }
    }

    fn note_use(&self) {
        if !self.may_be_busy() {
            self.may_be_busy.store(true, SeqCst);
        }
    }

    /// Counts `bytes` for an upload that lacks `lacking_bytes` in all, unless it must wait.
    pub(super) fn admit(
        &self,
        shard: usize,
        bytes: usize,
        lacking_bytes: usize,
        admission: Admission,
    ) -> Result<(), OverShare> {
        let fits = |more| admission == Admission::AtOnce || self.excess_bytes(more) == 0;
        if !fits(lacking_bytes) {
            return Err(OverShare);
        }
        self.add(shard, bytes);
        // Of two uploads that have passed the first test together, the later one sees both here.
        if !fits(lacking_bytes - bytes) {
            self.subtract(shard, bytes);
            return Err(OverShare);
        }
        Ok(())
    }

    /// Counts memory of a shard that is in transfer from now on.
    pub(super) fn add(&self, shard: usize, bytes: usize) {
        if bytes > 0 {
            let before = self.accounts[shard].bytes.fetch_add(bytes, SeqCst);
            self.follow_account(before, before + bytes);
            self.note_use();
        }
    }

    /// Counts memory of a shard that is no longer in transfer.
    pub(super) fn subtract(&self, shard: usize, bytes: usize) {
        if bytes > 0 {
            let before = self.accounts[shard].bytes.fetch_sub(bytes, SeqCst);
            self.follow_account(before, before - bytes);
        }
    }

    fn follow_account(&self, before: usize, after: usize) {
        let above = |bytes: usize| bytes.saturating_sub(self.allowance_bytes) as isize;
        if above(after) != above(before) {
            (self.bytes_above_allowances).fetch_add(above(after) - above(before), SeqCst);
        }
    }

    /// Counts a pin in a shard.
    pub(super) fn add_reader(&self, shard: usize) {
        self.accounts[shard].readers.fetch_add(1, SeqCst);
        self.note_use();
    }

    /// Counts the end of a pin in a shard.
    pub(super) fn remove_reader(&self, shard: usize) {
        self.accounts[shard].readers.fetch_sub(1, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_share_holds_exactly_however_the_transfers_are_spread_over_the_shards() {
        let mut random = fastrand::Rng::with_seed(1);
        for used_shards in [1, 3, 16] {
            let (transfers, mut held) = (Transfers::new(64 << 20, 1 << 20, 16), Vec::new());
            let mut refusals = 0;
            for _ in 0..2000 {
                let (shard, bytes) = (random.usize(..used_shards), random.usize(1..1 << 20));
                let total: usize = held.iter().map(|&(_, bytes)| bytes).sum();
                let excess = (total + 2 * bytes).saturating_sub(transfers.share_bytes());
                assert_eq!(transfers.excess_bytes(2 * bytes), excess);
                let admitted = transfers.admit(shard, bytes, 2 * bytes, Admission::WithinShare);
                assert_eq!(admitted.is_ok(), excess == 0);
                held.extend(admitted.is_ok().then_some((shard, bytes)));
                refusals += usize::from(admitted.is_err());
                if random.u8(..3) == 0 && !held.is_empty() {
                    let (shard, bytes) = held.swap_remove(random.usize(..held.len()));
                    transfers.subtract(shard, bytes);
                }
            }
            assert!(refusals > 0);
            transfers.review();
            assert!(transfers.may_be_busy());
            (held.into_iter()).for_each(|(shard, bytes)| transfers.subtract(shard, bytes));
            transfers.review();
            assert!(transfers.is_idle() && !transfers.may_be_busy());
        }
    }
}
