//! The sweep that frees expired items without being asked.
//!
//! Each page knows a time before which none of its items expires, so a round reads only the pages
//! that are due, and a shard with nothing due costs nothing. Reading is paid for with credit, which
//! time, writes into a full cache and every item found replenish. Where expired items are common
//! the sweep therefore runs until they are gone, and where they are rare it takes little CPU.

use super::Shard;
use crate::clock::{Expiry, Now};
use crate::store::handle::Handle;

/// Credit is counted in chunks read.
const MAX_CREDIT: usize = 256 << 10;
const CREDIT_PER_FIND: usize = 64;
const CREDIT_PER_WRITE: usize = 16;
/// Chunks read for each `lru_crawler sleep` that passes.
const CREDIT_PER_SLEEP: u64 = 40;
/// Freeing an item takes about as long as reading so many chunks.
const WORK_PER_FIND: usize = 4;

pub struct Sweep {
    /// No item expires before this, but for those that the current round has yet to reach.
    earliest_expiry: Expiry,
    /// The slot and offset that the current round has reached.
    place: Option<(usize, usize)>,
    credit: usize,
    credited_at_ms: u64,
}

impl Default for Sweep {
    fn default() -> Self {
        Self {
            earliest_expiry: Expiry::NEVER,
            place: None,
            credit: MAX_CREDIT,
            credited_at_ms: 0,
        }
    }
}

impl Sweep {
    pub fn is_running(&self) -> bool {
        self.place.is_some()
    }

    #[inline]
    fn is_due(&self, now: Now) -> bool {
        self.is_running() || self.earliest_expiry.has_passed(now)
    }

    fn earn(&mut self, credit: usize) {
        self.credit = self.credit.saturating_add(credit).min(MAX_CREDIT);
    }

    /// Moves on from a page that is leaving the shard, since its slot may get another class.
    pub fn forget_page(&mut self, slot: usize) {
        if self.place.is_some_and(|(reached, _)| reached == slot) {
            self.place = Some((slot + 1, 0));
        }
    }
}

impl Shard {
    #[inline]
    pub(super) fn note_expiry(&mut self, slot: usize, expiry: Expiry) {
        if expiry != Expiry::NEVER {
            let earliest = self.slabs.earliest_expiry_mut(slot);
            *earliest = expiry.min(*earliest);
            self.sweep.earliest_expiry = expiry.min(self.sweep.earliest_expiry);
        }
    }

    /// Starts a round now, with full credit.
    pub fn request_sweep(&mut self) {
        self.sweep.earliest_expiry = Expiry::PASSED;
        self.sweep.earn(MAX_CREDIT);
    }

    /// Sweeps on behalf of a write that would otherwise evict. True if that freed anything.
    #[inline]
    pub(super) fn sweep_for_write(&mut self, work: usize, now: Now) -> bool {
        self.sweep.is_due(now) && {
            self.sweep.earn(CREDIT_PER_WRITE);
            self.sweep_step(work, false, now) > 0
        }
    }

    /// Sweeps in the background. True if it should be called again at once.
    pub(super) fn sweep_unasked(&mut self, work: usize, now: Now) -> bool {
        let elapsed_us = now.uptime_ms().saturating_sub(self.sweep.credited_at_ms) * 1000;
        self.sweep.credited_at_ms = now.uptime_ms();
        let earned =
            (elapsed_us * CREDIT_PER_SLEEP).checked_div(self.policy.crawler_sleep_us.into());
        self.sweep
            .earn(earned.map_or(MAX_CREDIT, |earned| earned as usize));
        if !self.policy.crawler || !self.sweep.is_due(now) {
            return false;
        }
        let tocrawl = self.policy.crawler_tocrawl as usize;
        self.sweep_step(
            if tocrawl == 0 {
                work
            } else {
                work.min(tocrawl)
            },
            true,
            now,
        );
        tocrawl == 0 && self.sweep.is_running() && self.sweep.credit >= work
    }

    /// Does up to `work` of the current round or a new one. Returns the number of items freed.
    fn sweep_step(&mut self, work: usize, background: bool, now: Now) -> usize {
        let (mut slot, mut offset) = self.sweep.place.unwrap_or_else(|| {
            self.sweep.earliest_expiry = Expiry::NEVER;
            self.events.sweeps_started += 1;
            (0, 0)
        });
        let (mut done, mut found) = (0, 0);
        while done < work && self.sweep.credit > 0 && slot < self.slabs.slot_bound() {
            done += 1;
            let Some((item, next_offset)) = self.next_to_sweep(slot, offset, now) else {
                (slot, offset) = (slot + 1, 0);
                continue;
            };
            offset = next_offset;
            self.sweep.credit -= 1;
            if self.sweep_chunk(slot, item, background, now) {
                self.sweep.earn(CREDIT_PER_FIND);
                done += WORK_PER_FIND;
                found += 1;
            }
        }
        self.sweep.place = (slot < self.slabs.slot_bound()).then_some((slot, offset));
        found
    }

    /// The item at this place, if there is one, and the next offset. `None` if the page is finished or not due.
    fn next_to_sweep(
        &mut self,
        slot: usize,
        offset: usize,
        now: Now,
    ) -> Option<(Option<Handle>, usize)> {
        let earliest = self.slabs.page(slot)?.earliest_expiry;
        if offset == 0 {
            if !earliest.has_passed(now) {
                self.note_expiry(slot, earliest);
                return None;
            }
            // The survivors will lower it again.
            *self.slabs.earliest_expiry_mut(slot) = Expiry::NEVER;
        }
        self.slabs.next_in_page(slot, offset)
    }

    /// Frees the chunk if it is an expired item.
    fn sweep_chunk(
        &mut self,
        slot: usize,
        item: Option<Handle>,
        background: bool,
        now: Now,
    ) -> bool {
        let class = self.slabs.page(slot).expect("it is being swept").class;
        self.classes[class.index()].events.crawler_items_checked += u64::from(background);
        let Some(handle) = item else {
            return false;
        };
        let chunk = self.slabs.chunk(handle);
        if !chunk.expiry().has_passed(now) {
            self.note_expiry(handle.slot(), chunk.expiry());
            return false;
        }
        let events = self.reclaim(handle);
        events.crawler_reclaimed += u64::from(background);
        events.reclaimed += u64::from(!background);
        true
    }
}
