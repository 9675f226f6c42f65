//! The sweep that frees expired items without being asked.
//!
//! Each page knows a time before which none of its items expires, so a round reads only the pages
//! that are due, and a shard with nothing due costs nothing. Reading is paid for with credit, which
//! time, writes into a full cache and every item found replenish. Where expired items are common
//! the sweep therefore runs until they are gone, and where they are rare it takes little CPU.

use crate::clock::Now;
use crate::store::handle::Handle;
use crate::store::items::{FoundBy, Items};
use crate::store::progress::Progress;
use crate::store::slabs::Slabs;

/// Credit is counted in chunks read.
const MAX_CREDIT: usize = 256 << 10;
const CREDIT_PER_FIND: usize = 64;
const CREDIT_PER_WRITE: usize = 16;
/// Chunks read for each `lru_crawler sleep` that passes.
const CREDIT_PER_SLEEP: u64 = 40;
/// Freeing an item takes about as long as reading so many chunks.
const WORK_PER_FIND: usize = 4;

/// One shard's sweep: how far it has come, and how much it may read.
pub struct Sweep {
    /// Where the current round goes on.
    cursor: Option<SweepCursor>,
    /// A client has asked for a round.
    requested: bool,
    credit: usize,
    credited_at_ms: u64,
}

#[derive(Clone, Copy, Default)]
struct SweepCursor {
    slot: usize,
    chunk: usize,
    /// The serial number of the page that `chunk` is in. Between two steps the slot may get a page of another class.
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
    /// Whether a round is under way.
    pub fn is_running(&self) -> bool {
        self.cursor.is_some()
    }

    /// Starts a round now, with full credit.
    pub fn request(&mut self) {
        self.requested = true;
        self.earn(MAX_CREDIT);
    }

    /// Sweeps on behalf of a write that would otherwise evict. Returns the number of items freed.
    #[inline]
    pub fn for_write(&mut self, items: &mut Items, work: usize, now: Now) -> usize {
        if !self.is_due(items, now) {
            return 0;
        }
        self.earn(CREDIT_PER_WRITE);
        self.step(items, work, FoundBy::Request, now)
    }

    /// Sweeps in the background, at the pace that the policy sets.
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

    /// Does up to `work` of the current round or a new one. Returns the number of items freed.
    fn step(&mut self, items: &mut Items, work: usize, found_by: FoundBy, now: Now) -> usize {
        let mut cursor = self.cursor.unwrap_or_else(|| {
            self.requested = false;
            // Every page that the round passes will lower it again.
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
    /// The item here, if the chunk holds one, and the number of the next chunk. `None` if the page is finished,
    /// not due, or gone.
    fn next_chunk(&mut self, slabs: &mut Slabs, now: Now) -> Option<(Option<Handle>, usize)> {
        let page = slabs.page(self.slot)?;
        let (earliest, serial) = (page.earliest_expiry(), page.serial());
        if self.chunk == 0 {
            if !earliest.has_passed(now) {
                slabs.note_expiry(self.slot, earliest);
                return None;
            }
            // The survivors will lower it again.
            slabs.reset_earliest_expiry_of(self.slot);
            self.page_serial = serial;
        } else if serial != self.page_serial {
            return None;
        }
        slabs.next_in_page(self.slot, self.chunk)
    }
}
