//! The sweep, which finds and frees expired items that no client asks for.
//!
//! A *round* of the sweep goes through the shard's pages in steps. Each page records a time before
//! which none of its items expires, so a round reads only the pages whose time has come. A shard
//! with no such page starts no round.
//!
//! *Credit* limits the sweep's use of the CPU. Reading a chunk costs one credit. Credit is earned
//! as time passes, by each write that sweeps, and for each expired item that is found. So where
//! expired items are common, the sweep runs until they are gone, and where they are rare, it runs
//! slowly.

use crate::clock::Now;
use crate::store::handle::Handle;
use crate::store::items::{FoundBy, Items};
use crate::store::progress::Progress;
use crate::store::slabs::Slabs;

/// The most credit that the sweep can save up, in chunks to read.
const MAX_CREDIT: usize = 256 << 10;
/// The credit earned for each expired item that is found.
const CREDIT_PER_FIND: usize = 64;
/// The credit earned each time that a write sweeps.
const CREDIT_PER_WRITE: usize = 16;
/// The credit earned in each interval of `lru_crawler sleep`.
const CREDIT_PER_SLEEP: u64 = 40;
/// Freeing an item takes about as long as reading this many chunks.
const WORK_PER_FIND: usize = 4;

/// One shard's sweep: how far it has come, and how much it may read.
pub struct Sweep {
    /// Where the current round continues. `None` between rounds.
    cursor: Option<SweepCursor>,
    /// Whether a client has asked for a round that has not started yet.
    requested: bool,
    /// The number of chunks that the sweep may still read.
    credit: usize,
    /// The uptime up to which the passing of time has been turned into credit.
    credited_at_ms: u64,
}

#[derive(Clone, Copy, Default)]
struct SweepCursor {
    slot: usize,
    chunk: usize,
    /// The serial number of the page that `chunk` refers to. Between two steps the slot may get
    /// another page, even of another class, and `chunk` then means nothing.
    page_serial: u64,
}

impl Default for Sweep {
    fn default() -> Self {
        Self {
            cursor: None,
            requested: false,
            credit: MAX_CREDIT,
            credited_at_ms: 0,
        }
    }
}

impl Sweep {
    /// Returns whether a round is under way.
    pub fn is_running(&self) -> bool {
        self.cursor.is_some()
    }

    /// Asks for a round, even if no page is due, and gives the sweep full credit.
    pub fn request(&mut self) {
        self.requested = true;
        self.earn(MAX_CREDIT);
    }

    /// Does up to `work` units of sweeping for a write that would otherwise evict. Returns the
    /// number of items freed.
    #[inline]
    pub fn for_write(&mut self, items: &mut Items, work: usize, now: Now) -> usize {
        if !self.is_due(items, now) {
            return 0;
        }
        self.earn(CREDIT_PER_WRITE);
        self.step(items, work, FoundBy::Request, now)
    }

    /// Does one background step, at the pace that the `lru_crawler` settings allow. Returns `More`
    /// if the sweep can go on at once at full speed.
    pub fn in_background(&mut self, items: &mut Items, work: usize, now: Now) -> Progress {
        let policy = items.policy();
        let elapsed_us = now.uptime_ms().saturating_sub(self.credited_at_ms) * 1000;
        self.credited_at_ms = now.uptime_ms();
        let earned = (elapsed_us * CREDIT_PER_SLEEP).checked_div(policy.crawler_sleep_us().into());
        self.earn(earned.map_or(MAX_CREDIT, |earned| earned as usize));
        if !policy.crawler() || !self.is_due(items, now) {
            return Progress::Done;
        }
        let tocrawl = policy.crawler_tocrawl() as usize;
        let allowed = if tocrawl == 0 {
            work
        } else {
            work.min(tocrawl)
        };
        self.step(items, allowed, FoundBy::Crawler, now);
        Progress::more_if(tocrawl == 0 && self.is_running() && self.credit >= work)
    }

    #[inline]
    fn is_due(&self, items: &Items, now: Now) -> bool {
        self.is_running() || self.requested || items.slabs().earliest_expiry().has_passed(now)
    }

    fn earn(&mut self, credit: usize) {
        self.credit = self.credit.saturating_add(credit).min(MAX_CREDIT);
    }

    /// Does up to `work` units of the current round, and starts a round if none is under way.
    /// Returns the number of items freed.
    fn step(&mut self, items: &mut Items, work: usize, found_by: FoundBy, now: Now) -> usize {
        let mut cursor = self.cursor.unwrap_or_else(|| {
            self.requested = false;
            // The round works out the shard's earliest expiry anew, from each page that it passes.
            items.slabs_mut().reset_earliest_expiry();
            items.events().of_shard().sweeps_started += 1;
            SweepCursor::default()
        });
        cursor.chunk = items.slabs().resume_in_page(cursor.slot, cursor.chunk);
        let (mut done, mut found) = (0, 0);
        while done < work && self.credit > 0 && cursor.slot < items.slabs().slot_bound() {
            done += 1;
            let Some((item, chunk)) = cursor.next_chunk(items.slabs_mut(), now) else {
                (cursor.slot, cursor.chunk) = (cursor.slot + 1, 0);
                continue;
            };
            cursor.chunk = chunk;
            self.credit -= 1;
            if found_by == FoundBy::Crawler {
                let page = items.slabs().page(cursor.slot);
                let class = page.expect("it is being swept").class();
                items.events().of_class(class).crawler_items_checked += 1;
            }
            let Some(item) = item else {
                continue;
            };
            let expiry = items.slabs().chunk(item).expiry();
            if expiry.has_passed(now) {
                items.reclaim(item, found_by, now);
                self.earn(CREDIT_PER_FIND);
                done += WORK_PER_FIND;
                found += 1;
            } else {
                items.slabs_mut().note_expiry(cursor.slot, expiry);
            }
        }
        self.cursor = (cursor.slot < items.slabs().slot_bound()).then_some(cursor);
        found
    }
}

impl SweepCursor {
    /// Returns the item at the cursor, if that chunk holds an item, and the number of the next
    /// chunk. Returns `None` if the page is finished, is not due, or has left its slot.
    fn next_chunk(&mut self, slabs: &mut Slabs, now: Now) -> Option<(Option<Handle>, usize)> {
        let page = slabs.page(self.slot)?;
        let (earliest, serial) = (page.earliest_expiry(), page.serial());
        if self.chunk == 0 {
            if !earliest.has_passed(now) {
                slabs.note_expiry(self.slot, earliest);
                return None;
            }
            // The sweep works out the page's earliest expiry anew, from the items that stay.
            slabs.reset_earliest_expiry_of(self.slot);
            self.page_serial = serial;
        } else if serial != self.page_serial {
            return None;
        }
        slabs.next_in_page(self.slot, self.chunk)
    }
}
