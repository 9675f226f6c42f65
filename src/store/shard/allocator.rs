//! Finding memory for the slabs and the index, and the background work that frees some.
//!
//! Chunks come, in this order, from a free page, from expired items, from another class's unused
//! chunks, from eviction in the class, from eviction in another class, and from another shard.
//! Evicting a value to the lower tier leaves a stub, so the caller must then call `room::place_stubs`.

use super::balance::{
    Balancer, PageRequest, any_value_donor, class_with_spare_page, least_needy_class,
};
use super::eviction::MAX_SECOND_CHANCES;
use super::items::Items;
use super::moves::{Destination, Handover, PageMover, STEP_WORK};
use super::sweep::Sweep;
use super::values_first::{Writer, borrows_first, is_congested, pins_must_wait, spills};
use crate::clock::Now;
use crate::config::Policy;
use crate::store::arena::Page;
use crate::store::classes::ClassId;
use crate::store::handle::Handle;

use crate::store::progress::Progress;
use crate::store::report::Report;

/// Steps of the sweep that one write may take while they keep finding expired items.
const MAX_SWEEP_STEPS: usize = 12;
/// Inserts for each step of an index resize, which then ends well before the old table fills.
const INSERTS_PER_RESIZE_STEP: u64 = 8;
/// Steps of an index resize in one step of upkeep.
const RESIZE_STEPS: usize = 8;
/// In a smaller store the index takes no pages, so that the largest value always fits.
const MIN_PAGES_FOR_INDEX: usize = 4;

/// Why a shard has found no room in a class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoRoom {
    /// Evictions are off, and the shard has no free memory.
    Full(ClassId),
    /// Too much of the memory is in other shards.
    Starved(ClassId),
    /// Values would have to go to the lower tier, which is behind.
    Congested,
}

/// Why a page move that a client has asked for did not start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReassignError {
    /// Another move is under way.
    Busy,
    BadClass,
    /// The class has no page that it can give up.
    NoSpare,
    /// Both classes are the same.
    Same,
}

/// What a step of upkeep leaves for its caller.
pub struct UpkeepStep {
    pub progress: Progress,
    pub handover: Option<Handover>,
    /// How much the shard needs a page from another, or 0.
    pub unmet_need: f32,
}

/// Supplies one shard's items with memory.
pub struct Allocator {
    /// Pages from other shards, not yet given to a class.
    spare_pages: Vec<Page>,
    sweep: Sweep,
    balancer: Balancer,
    mover: PageMover,
    /// Who is making the current write.
    writer: Writer,
    /// Whether the other shards have turned out to have no values to give up for it.
    has_tried_borrowing: bool,
}

impl Allocator {
    /// With no pages, and nothing under way.
    pub(super) fn new(policy: &Policy) -> Self {
        Self {
            spare_pages: Vec::new(),
            sweep: Sweep::default(),
            balancer: Balancer::new(policy.automove),
            mover: PageMover::default(),
            writer: Writer::Client,
            has_tried_borrowing: false,
        }
    }

    /// Follows a change of the policy.
    pub(super) fn set_policy(&mut self, policy: &Policy) {
        self.balancer.set_automove(policy.automove);
    }

    /// Pages that the shard holds from the pool, for whatever use.
    pub(super) fn pages(&self, items: &Items) -> usize {
        items.slabs().page_count() + items.index().pages() + self.spare_pages.len()
    }

    /// Takes a page that another shard has given up.
    pub fn receive_page(&mut self, page: Page) {
        self.spare_pages.push(page);
    }

    /// Whether a page that was received has not been needed yet.
    pub fn has_spare_page(&self) -> bool {
        !self.spare_pages.is_empty()
    }

    /// Starts a round of the sweep now.
    pub fn request_sweep(&mut self) {
        self.sweep.request();
    }

    /// Whether a round of the sweep is under way.
    pub(super) fn is_sweeping(&self) -> bool {
        self.sweep.is_running()
    }

    /// Says on whose behalf the next writes are.
    pub(super) fn set_writer(&mut self, writer: Writer) {
        self.writer = writer;
    }

    /// Says whether the other shards have turned out to have no values left to give up.
    pub fn set_tried_borrowing(&mut self, has_tried: bool) {
        self.has_tried_borrowing = has_tried;
    }

    /// Whether the write that is running must spill nothing, since the tier is behind.
    pub(super) fn must_wait_for_tier(&self, items: &Items) -> bool {
        self.writer != Writer::Copy && is_congested(items)
    }

    /// Whether `receiver` should wait, or borrow from other shards, in place of evicting keys here.
    fn spares_keys(&self, items: &Items, receiver: Option<ClassId>) -> bool {
        pins_must_wait(items, self.writer)
            || (!self.has_tried_borrowing && borrows_first(items, receiver))
    }

    /// Frees so many chunks in a class that lacks them.
    pub(super) fn free_chunks(
        &mut self,
        items: &mut Items,
        class: ClassId,
        chunks: usize,
        now: Now,
    ) -> Result<(), NoRoom> {
        let wanted = |items: &Items| !items.slabs().has_room(class, chunks);
        while let Some(page) = self.free_page(items) {
            items.slabs_mut().add_page(class, page);
            if !wanted(items) {
                return Ok(());
            }
        }
        let mut swept = false;
        for _ in 0..MAX_SWEEP_STEPS {
            if self.sweep.for_write(items, STEP_WORK, now) == 0 {
                break;
            }
            if !wanted(items) {
                return Ok(());
            }
            swept = true;
            if class_with_spare_page(items, Some(class)).is_some() {
                break;
            }
        }
        let evictions = items.common().options.evictions;
        if evictions {
            let bytes = chunks * items.slabs().classes().chunk_bytes(class);
            (self.balancer).before_eviction(items, &mut self.mover, (class, bytes), swept, now);
        }
        let mut chances = MAX_SECOND_CHANCES;
        while wanted(items) {
            // Spilling a pinned value frees nothing, so one write could overrun the tier's queue.
            if class == items.slabs().classes().large() && self.must_wait_for_tier(items) {
                return Err(NoRoom::Congested);
            }
            if evictions && items.evict_one(class, &mut chances, now).is_ok() {
                continue;
            }
            let starved = self.pages(items) < items.common().fair_share() / 4;
            if let Some(page) = self.find_page(items, Some(class), starved, now) {
                items.slabs_mut().add_page(class, page);
            } else if !evictions && self.sweep.for_write(items, STEP_WORK, now) > 0 {
                continue;
            } else if !evictions {
                return Err(NoRoom::Full(class));
            } else if starved || items.evict_any(class, &mut chances, now).is_err() {
                return Err(NoRoom::Starved(class));
            }
        }
        Ok(())
    }

    #[inline]
    fn free_page(&mut self, items: &Items) -> Option<Page> {
        if items.slabs().page_count() >= Handle::MAX_SLOTS {
            return None;
        }
        (self.spare_pages.pop()).or_else(|| items.common().pool.take())
    }

    /// A free page, or else one that [`Self::seize_page`] frees.
    pub(super) fn find_page(
        &mut self,
        items: &mut Items,
        except: Option<ClassId>,
        starved: bool,
        now: Now,
    ) -> Option<Page> {
        self.free_page(items)
            .or_else(|| self.seize_page(items, except, starved, now))
    }

    /// Frees a page at once, from any class but `except`. A shard that is `starved` evicts nothing for it.
    fn seize_page(
        &mut self,
        items: &mut Items,
        except: Option<ClassId>,
        starved: bool,
        now: Now,
    ) -> Option<Page> {
        if let Some(page) = self.mover.finish(items, now) {
            return Some(page);
        }
        let may_evict = items.common().options.evictions && !starved;
        let donor = class_with_spare_page(items, except).or_else(|| {
            let own_items = except.is_some_and(|class| items.slabs().used_chunks(class) > 0);
            // A class that is all TEMP gives way only to a class that has nothing of its own.
            let donor = least_needy_class(items, except).filter(|_| may_evict);
            let donor = match donor {
                Some(it) if !spills(items, it) && self.spares_keys(items, except) => {
                    any_value_donor(items, except)
                }
                other => other,
            };
            donor.filter(|&donor| !own_items || items.eviction().evictable(donor) > 0)
        });
        let Some(donor) = donor else {
            if items.index().len() == 0 && items.index().pages() > 0 {
                self.spare_pages.extend(items.index_mut().clear());
            }
            return self.spare_pages.pop();
        };
        self.mover.start(donor, Destination::Pool);
        self.mover.finish(items, now)
    }

    /// Gives up a page at once, for a write that another shard cannot otherwise take.
    pub(super) fn surrender_page(&mut self, items: &mut Items, now: Now) -> Option<Page> {
        (self.spare_pages.pop()).or_else(|| self.seize_page(items, None, false, now))
    }

    /// The same, if that costs no key.
    pub(super) fn surrender_value_page(&mut self, items: &mut Items, now: Now) -> Option<Page> {
        (self.spare_pages.pop())
            .or_else(|| self.mover.finish(items, now))
            .or_else(|| {
                let donor =
                    class_with_spare_page(items, None).or_else(|| any_value_donor(items, None))?;
                self.mover.start(donor, Destination::Pool);
                self.mover.finish(items, now)
            })
    }

    /// Frees a slot for a new key of the class, in an index that wants to be resized.
    pub(super) fn grow_index(
        &mut self,
        items: &mut Items,
        class: ClassId,
        now: Now,
    ) -> Result<(), NoRoom> {
        let stored = items.counters().of_shard().items_stored;
        if stored.is_multiple_of(INSERTS_PER_RESIZE_STEP) || items.index().is_full() {
            self.resize_index(items, now);
        }
        let mut chances = MAX_SECOND_CHANCES;
        while items.index().is_full() {
            if self.sweep.for_write(items, STEP_WORK, now) > 0 {
                continue;
            }
            let mut classes = std::iter::once(class).chain(items.slabs().classes().ids());
            if !items.common().options.evictions
                || !classes.any(|class| items.evict_any(class, &mut chances, now).is_ok())
            {
                return Err(NoRoom::Full(class));
            }
        }
        Ok(())
    }

    /// Takes one step towards an index of the right size.
    fn resize_index(&mut self, items: &mut Items, now: Now) -> Progress {
        if !items.index().is_resizing() {
            let (index, common) = (items.index(), items.common());
            let may_grow = index.pages() > 0 || common.fair_share() >= MIN_PAGES_FOR_INDEX;
            if !index.wants_resize() || !may_grow {
                return Progress::Done;
            }
            let plentiful = common.pool.available() > common.pool.limit() / 2;
            items.index_mut().start_resize(plentiful);
        }
        if items.index().segment_wanting_page().is_none() {
            if let Some(emptied) = items.resize_index() {
                items.common().pool.give([emptied]);
            }
            return Progress::More;
        }
        let Some(page) = self.find_page(items, None, false, now) else {
            return Progress::Done;
        };
        // Seizing a page from an empty shard ends the resize.
        let resizing = Some(items.index()).filter(|index| index.is_resizing());
        match resizing.and_then(|index| index.segment_wanting_page()) {
            Some(segment) => items.index_mut().supply(segment, page),
            None => items.common().pool.give([page]),
        }
        Progress::More
    }

    /// Starts a move that a client has asked for, to the pool if there is no class `to`.
    pub(super) fn reassign(
        &mut self,
        items: &Items,
        from: ClassId,
        to: Option<ClassId>,
    ) -> Result<(), ReassignError> {
        if self.mover.is_moving() {
            return Err(ReassignError::Busy);
        }
        let (slabs, evictions) = (items.slabs(), items.common().options.evictions);
        if slabs.movable_pages(from) == 0 || !(evictions || slabs.has_spare_page(from)) {
            return Err(ReassignError::NoSpare);
        }
        (self.mover).start(from, to.map_or(Destination::Pool, Destination::Class));
        Ok(())
    }

    /// One step of the move under way. A page that was meant for another shard goes to the pool.
    pub(super) fn advance_reassign(&mut self, items: &mut Items, now: Now) -> Progress {
        if let Some(handover) = self.mover.advance(items, STEP_WORK, now) {
            items.common().pool.give([handover.page]);
        }

        Progress::more_if(self.mover.is_moving())
    }

    /// One bounded step each of a page move, the sweep and a resize of the index.
    pub(super) fn upkeep(
        &mut self,
        items: &mut Items,
        policy: &Policy,
        request: Option<PageRequest>,
        now: Now,
    ) -> UpkeepStep {
        let may_move = !is_congested(items);
        if may_move
            && !self.mover.is_moving()
            && let Some((from, to)) = self.plan_move(items, request, now)
        {
            self.mover.start(from, to);
        }
        let moved = may_move && self.mover.is_moving();
        let handover = moved
            .then(|| self.mover.advance(items, STEP_WORK, now))
            .flatten();
        let sweep = self.sweep.in_background(items, policy, STEP_WORK, now);
        let resize_steps = (0..RESIZE_STEPS)
            .take_while(|_| self.resize_index(items, now).has_more())
            .count();

        UpkeepStep {
            progress: Progress::more_if(moved || sweep.has_more() || resize_steps > 0),
            handover,
            unmet_need: self.balancer.take_unmet_need(),
        }
    }

    /// Getting down to a lowered limit comes before any balancing.
    fn plan_move(
        &mut self,
        items: &mut Items,
        request: Option<PageRequest>,
        now: Now,
    ) -> Option<(ClassId, Destination)> {
        let common = items.common();
        if common.pool.lent() <= common.pool.limit() || self.pages(items) <= common.fair_share() {
            return self.balancer.plan_move(items, request, now);
        }
        common.pool.give(self.spare_pages.drain(..));
        let evicting = least_needy_class(items, None).filter(|_| common.options.evictions);
        let donor = class_with_spare_page(items, None).or(evicting)?;
        Some((donor, Destination::Pool))
    }

    /// Drops every item, gives the pages back, and ends whatever was under way.
    pub(super) fn clear(&mut self, items: &mut Items) {
        items.clear();
        items.common().pool.give(self.spare_pages.drain(..));
        (self.mover, self.sweep) = Default::default();
    }

    /// Adds the spare pages and the work under way to the report.
    pub(super) fn add_to(&self, report: &mut Report) {
        report.free_pages += self.spare_pages.len();
        report.moving_page |= self.mover.is_moving();
        report.sweeping |= self.is_sweeping();
    }
}
