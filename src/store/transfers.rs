//! Limits the memory that large values hold on their way to and from clients.
//!
//! Memory is *in transfer* while it holds an unfinished upload, or a removed item that readers
//! still have pinned. The cache can neither use nor evict that memory. The *share* is the most
//! memory that may be in transfer.
//!
//! An upload may take more memory only while all the memory that it still needs would fit in the
//! share. So the upload that most recently took memory can always finish, and uploads cannot
//! deadlock by waiting for each other.
//!
//! Even one small pinned value keeps its whole page in the large class. While a flush, a page move
//! or a lowered limit wants such a page, the page is *blocked*. Blocked pages are counted
//! separately, against a share of the same size.
//!
//! Each shard has its own account of bytes in transfer. Only the bytes above the account's
//! *allowance* are also added to a counter for the whole store, so that a large request normally
//! writes no cache line that all cores use. All allowances plus that counter give an upper bound on
//! the memory in transfer. The accounts are added up exactly only if that bound exceeds the share.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize};

use super::arena::PAGE_BYTES;
use crate::sync::Padded;

/// The share is the memory limit divided by this number, plus one value of the largest size.
const SHARE_DIVISOR: u64 = 4;
/// The allowances of all shards add up to the initial memory limit divided by this number.
const ALLOWANCE_DIVISOR: u64 = 2 * SHARE_DIVISOR;

/// The accounting of the memory in transfer, over all shards.
pub struct Transfers {
    max_value_bytes: usize,
    share_bytes: AtomicUsize,
    allowance_bytes: usize,
    accounts: Box<[Padded<ShardTransfers>]>,
    /// The sum of the bytes by which the accounts exceed their allowances. It is negative for a
    /// moment if one thread's subtraction overtakes another thread's addition.
    bytes_above_allowances: Padded<AtomicIsize>,
    blocked_pages: AtomicUsize,
    may_be_busy: AtomicBool,
}

/// The account of one shard.
#[derive(Default)]
struct ShardTransfers {
    bytes: AtomicUsize,
    /// The number of pins on the shard's values, whether or not their items have been removed.
    readers: AtomicUsize,
}

/// Whether an upload must keep within the share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    WithinShare,
    /// The upload may exceed the share. This is for an upload that is about to end, and so holds
    /// the memory only for a moment, or that has waited too long for memory.
    AtOnce,
}

/// The error for an upload whose remaining bytes do not fit in the share at present.
pub(super) struct OverShare;

impl Transfers {
    /// Creates the accounting for a store in which no memory is in transfer.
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

    /// Recomputes the share for a new memory limit.
    pub(super) fn follow_limit(&self, limit_bytes: u64) {
        let share_bytes = (limit_bytes / SHARE_DIVISOR) as usize + self.max_value_bytes;
        self.share_bytes.store(share_bytes, Relaxed);
    }

    /// Returns the share: the most bytes that may be in transfer.
    pub fn share_bytes(&self) -> usize {
        self.share_bytes.load(Relaxed)
    }

    /// Returns the bytes that are in transfer. It reads every shard's account.
    pub fn bytes(&self) -> usize {
        self.accounts.iter().map(|it| it.bytes.load(SeqCst)).sum()
    }

    /// Returns by how many bytes the share would be exceeded if `wanted_bytes` more were in
    /// transfer.
    pub fn excess_bytes(&self, wanted_bytes: usize) -> usize {
        let excess_of =
            |held: usize| (held.saturating_add(wanted_bytes)).saturating_sub(self.share_bytes());
        let above = self.bytes_above_allowances.load(SeqCst).max(0) as usize;
        match excess_of(self.accounts.len() * self.allowance_bytes + above) {
            0 => 0,
            _ => excess_of(self.bytes()),
        }
    }

    /// Returns the total size of the blocked pages in bytes.
    pub fn blocked_bytes(&self) -> usize {
        self.blocked_pages.load(Relaxed) * PAGE_BYTES
    }

    /// Updates the total of blocked pages when one shard's count changes from `before` to `after`.
    #[inline]
    pub(super) fn change_blocked_pages(&self, before: usize, after: usize) {
        if before != after {
            self.blocked_pages
                .fetch_add(after.wrapping_sub(before), Relaxed);
        }
    }

    /// Returns whether no connection is using the store's memory. It reads every shard's account.
    pub fn is_idle(&self) -> bool {
        (self.accounts.iter()).all(|it| it.bytes.load(SeqCst) == 0 && it.readers.load(SeqCst) == 0)
    }

    /// Returns false only if no connection is using the store's memory. This is cheap, because it
    /// reads a single flag. The flag stays set until [`Self::review`] finds all shards idle.
    pub fn may_be_busy(&self) -> bool {
        self.may_be_busy.load(SeqCst)
    }

    /// Clears the flag of [`Self::may_be_busy`], if all shards are idle.
    pub(super) fn review(&self) {
        if self.may_be_busy() && self.is_idle() {
            self.may_be_busy.store(false, SeqCst);
            // A transfer that began after the first check may have found the flag still set, and so
            // relied on it. Check again, and restore the flag for that transfer.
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

    /// Adds `bytes` to the shard's account for an upload that still needs `lacking_bytes` in all,
    /// including those `bytes`. Fails if the upload must wait for room in the share.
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
        // Two uploads can pass the first test at the same time. The later of the two sees the bytes
        // of both in this second test.
        if !fits(lacking_bytes - bytes) {
            self.subtract(shard, bytes);
            return Err(OverShare);
        }
        Ok(())
    }

    /// Adds memory that has come into transfer to the shard's account.
    pub(super) fn add(&self, shard: usize, bytes: usize) {
        if bytes > 0 {
            let before = self.accounts[shard].bytes.fetch_add(bytes, SeqCst);
            self.follow_account(before, before + bytes);
            self.note_use();
        }
    }

    /// Subtracts memory that is no longer in transfer from the shard's account.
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

    /// Counts a new pin on one of the shard's values.
    pub(super) fn add_reader(&self, shard: usize) {
        self.accounts[shard].readers.fetch_add(1, SeqCst);
        self.note_use();
    }

    /// Counts the release of a pin on one of the shard's values.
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
