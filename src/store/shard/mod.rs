//! One shard: a whole small cache, which its lock makes single-threaded.
//!
//! | part | owns |
//! | --- | --- |
//! | `items` | the index, the slabs, `eviction`'s queues, `usage`, `counters` and the `spill` to a lower tier, kept in step |
//! | `allocator` | spare pages, the expiry `sweep`, the `balance` between classes, page `moves` |
//! | `cas` | the sequence of CAS values |
//!
//! The allocator works on the items, and the items know nothing of it. `room` and `write` use both.

mod allocator;
mod balance;
mod cas;
mod counters;
mod eviction;
mod flow;
#[cfg(any(test, feature = "internals"))]
mod integrity;
mod items;
mod list;
mod moves;
mod outcomes;
mod placement;
mod room;
mod spill;
mod sweep;
mod usage;
mod values_first;
mod write;

use std::sync::Arc;

use self::allocator::{Allocator, UpkeepStep};
pub use self::allocator::{NoRoom, ReassignError};
pub use self::balance::PageRequest;
use self::cas::CasSequence;
pub use self::eviction::EVICTION_ORDER;
pub use self::items::Items;
pub use self::outcomes::{Lookup, Removal};
use self::spill::Spill;
pub use self::values_first::Writer;
use super::arena::{PAGE_BYTES, Page};
use super::classes::ClassId;
use super::common::Common;
use super::handle::Handle;
use super::index::STARTER_BYTES;
use super::item::{Attributes, NewItem, NewStub};
use super::key::Key;
use super::progress::Progress;
use super::racy::Directory;
use super::report::Report;
use super::requests::WriteError;
use super::slabs::{Pinned, Upload};
use super::tier::Tier;
use crate::clock::{Expiry, Now};
use crate::config::Policy;

/// A shard keeps a scratch buffer of up to this size between commands.
const KEPT_SCRATCH_BYTES: usize = 16 << 10;

/// A write's failure as a shard sees it.
pub enum Failure {
    Refused(WriteError),
    NoRoom(NoRoom),
}

impl From<WriteError> for Failure {
    fn from(error: WriteError) -> Self {
        Self::Refused(error)
    }
}

impl From<NoRoom> for Failure {
    fn from(no_room: NoRoom) -> Self {
        Self::NoRoom(no_room)
    }
}

/// How many flushes a shard has been through.
///
/// Shards carry out a delayed flush one by one, and each reports it. The first report stands for
/// all: what a shard of an earlier epoch reports after it is about to be dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlushEpoch(u64);

impl FlushEpoch {
    /// For a change that concerns no one shard.
    pub const ANY: Self = Self(u64::MAX);
}

/// The items of one part of the hash range, and the memory that they use.
pub struct Shard {
    number: usize,
    items: Items,
    allocator: Allocator,
    cas: CasSequence,
    policy: Policy,
    directory: Arc<Directory>,
    flush_epoch: FlushEpoch,
    /// Holds a value while it is rewritten.
    scratch: Vec<u8>,
}

impl Shard {
    /// An empty shard. `starter` is the memory of its smallest index.
    pub fn new(
        number: usize,
        common: Arc<Common>,
        starter: Page,
        directory: Arc<Directory>,
    ) -> Self {
        let policy = common.options.policy;
        Self {
            number,
            cas: CasSequence::new(number, common.shards, common.options.cas),
            items: Items::new(common, starter, &directory),
            allocator: Allocator::new(&policy),
            policy,
            directory,
            flush_epoch: FlushEpoch::default(),
            scratch: Vec::new(),
        }
    }

    /// For finding and reading items.
    #[inline(always)]
    pub fn items(&self) -> &Items {
        &self.items
    }

    /// For marking, touching and removing items. A new one takes [`Self::write`].
    #[inline(always)]
    pub fn items_mut(&mut self) -> &mut Items {
        &mut self.items
    }

    /// For handing the shard a page, or asking it for a sweep.
    pub fn allocator(&mut self) -> &mut Allocator {
        &mut self.allocator
    }

    /// The source of CAS values.
    #[inline(always)]
    pub fn cas(&mut self) -> &mut CasSequence {
        &mut self.cas
    }

    #[inline(always)]
    fn parts(&mut self) -> (&mut Items, &mut Allocator) {
        (&mut self.items, &mut self.allocator)
    }

    /// Runs work of the allocator that can evict, and places the stubs which that leaves.
    fn evicting<T>(&mut self, now: Now, work: impl FnOnce(&mut Allocator, &mut Items) -> T) -> T {
        let result = work(&mut self.allocator, &mut self.items);
        room::place_stubs(self.parts(), now);
        result
    }

    /// Stores `new` in place of `old`, and returns its class. No [`Handle`] survives this.
    #[inline(always)]
    pub fn write(
        &mut self,
        key: Key,
        old: Option<Handle>,
        new: &NewItem,
        now: Now,
    ) -> Result<ClassId, NoRoom> {
        write::item(self.parts(), key, old, new, now)
    }

    /// The same for a complete upload.
    pub fn write_upload(
        &mut self,
        key: Key,
        old: Option<Handle>,
        attributes: &Attributes,
        upload: &mut Upload,
        now: Now,
    ) -> Result<ClassId, NoRoom> {
        write::upload(self.parts(), key, old, attributes, upload, now)
    }

    /// Stores a stub for a key that has nothing. If there is no room, the tier hears that it has gone.
    pub fn write_stub(&mut self, stub: NewStub, now: Now) {
        let class = placement::class_for_stub(&self.items, stub.chunk().item_bytes());
        // A full index shows when the stub is placed.
        let _ = room::in_index(self.parts(), class, now);
        (self.items.spill_mut().expect("there is a tier")).add_unplaced(stub);
        room::place_stubs(self.parts(), now);
    }

    /// Gives a stub other attributes, and leaves its value where it is.
    pub fn rewrite_stub(&mut self, item: Handle, attributes: &Attributes, now: Now) {
        let old = self.items.get(item);
        let stub = NewStub::new(
            old.key(),
            attributes,
            old.stub().expect("it is a stub"),
            now,
        );
        self.items.replace_with_stub(item, stub, now);
        room::place_stubs(self.parts(), now);
    }

    /// Runs writes that are not a client's.
    pub fn write_as<T>(&mut self, writer: Writer, writes: impl FnOnce(&mut Self) -> T) -> T {
        self.allocator.set_writer(writer);
        let result = writes(self);
        self.allocator.set_writer(Writer::Client);
        result
    }

    /// From now on, values go to the tier in place of being evicted.
    pub fn attach_tier(&mut self, tier: Arc<dyn Tier>) {
        (self.items).attach(Spill::new(tier, self.number, &self.policy));
    }

    /// Gives the upload memory for up to `bytes` more.
    pub fn grow_upload(
        &mut self,
        upload: &mut Upload,
        bytes: usize,
        now: Now,
    ) -> Result<(), NoRoom> {
        write::grow_upload(self.parts(), upload, bytes, now)
    }

    /// Frees whatever memory the upload has.
    pub fn cancel_upload(&mut self, upload: &mut Upload) {
        let bytes = upload.taken_bytes();
        self.items.slabs_mut().cancel_upload(upload);
        self.items.common().transfers.subtract(bytes);
    }

    /// Keeps a large item's value as it is until [`Self::unpin`].
    pub fn pin(&mut self, item: Handle) -> Pinned {
        self.items.common().transfers.add_reader();
        self.items.slabs_mut().pin(item, self.number)
    }

    /// Lets go of a value, which is freed if its item has gone and this was its last reader.
    pub fn unpin(&mut self, value: Pinned) {
        let freed_bytes = self.items.slabs_mut().unpin(value);
        self.items.common().transfers.subtract(freed_bytes);
        self.items.common().transfers.remove_reader();
    }

    /// Runs `then` on a copy of the item's value with `before` and `after` around it.
    pub fn with_value<T>(
        &mut self,
        item: Handle,
        (before, after): (&[u8], &[u8]),
        then: impl FnOnce(&mut Self, &[u8]) -> T,
    ) -> T {
        let mut value = std::mem::take(&mut self.scratch);
        let item = self.items.get(item);
        value.clear();
        value.reserve_exact(before.len() + item.value_len() + after.len());
        value.extend_from_slice(before);
        item.copy_value(&mut value);
        value.extend_from_slice(after);
        let result = then(self, &value);
        if value.capacity() <= KEPT_SCRATCH_BYTES {
            self.scratch = value;
        }
        result
    }

    /// Shows readers what has been changed under the lock (rule 3 in `racy`).
    #[inline(always)]
    pub fn end_changes(&mut self) {
        self.items.index_mut().end_changes();
    }

    /// When a delayed flush is due.
    #[inline(always)]
    pub fn flush_at(&self) -> Expiry {
        self.directory.flush_at()
    }

    /// Replaces the delayed flush.
    pub fn set_flush_at(&mut self, when: Expiry) {
        self.items.index_mut().begin_change_of_all();
        self.directory.set_flush_at(when);
    }

    /// Takes away the page in the slot, if there is one and nothing in it is in use.
    pub fn take_empty_page(&mut self, slot: usize) -> Option<Page> {
        self.items.slabs_mut().take_empty_page(slot)
    }

    /// Drops every item at once, and cancels a delayed flush.
    pub fn flush(&mut self) {
        self.set_flush_at(Expiry::NEVER);
        self.allocator.clear(&mut self.items);
    }

    /// The number of flushes that have been reported to the observer.
    pub fn flush_epoch(&self) -> FlushEpoch {
        self.flush_epoch
    }

    /// Counts a flush that is about to be reported.
    pub fn advance_flush_epoch(&mut self) {
        self.flush_epoch.0 += 1;
    }

    /// The policy in force.
    pub fn policy(&self) -> Policy {
        self.policy
    }

    /// Hands each part the new policy.
    pub fn set_policy(&mut self, policy: Policy) {
        self.policy = policy;
        self.items.eviction_mut().set_policy(policy);
        self.allocator.set_policy(&policy);
        (self.items.spill_mut().into_iter()).for_each(|spill| spill.set_policy(&policy));
    }

    /// Pages held from the pool, for whatever use.
    pub fn pages(&self) -> usize {
        self.allocator.pages(&self.items)
    }

    /// Gives up a page at once, for a write that another shard cannot otherwise take.
    pub fn surrender_page(&mut self, now: Now) -> Option<Page> {
        self.evicting(now, |allocator, items| allocator.surrender_page(items, now))
    }

    /// The same, if it is free or its values can go to the lower tier.
    pub fn surrender_value_page(&mut self, now: Now) -> Option<Page> {
        self.evicting(now, |allocator, items| {
            allocator.surrender_value_page(items, now)
        })
    }

    /// Starts a page move that a client has asked for, to the pool if there is no class `to`.
    pub fn reassign(&mut self, from: ClassId, to: Option<ClassId>) -> Result<(), ReassignError> {
        self.allocator.reassign(&self.items, from, to)
    }

    /// One step of that move.
    pub fn advance_reassign(&mut self, now: Now) -> Progress {
        self.evicting(now, |allocator, items| {
            allocator.advance_reassign(items, now)
        })
    }

    /// One bounded step of the background work. `request` is from the shard that needs a page most.
    pub fn upkeep(&mut self, request: Option<PageRequest>, now: Now) -> UpkeepStep {
        self.items.eviction_mut().flow_mut().fade();
        let policy = self.policy;
        self.evicting(now, |allocator, items| {
            allocator.upkeep(items, &policy, request, now)
        })
    }

    /// Adds the shard's figures to those of the others.
    pub fn add_to(&mut self, report: &mut Report, now: Now) {
        let (index, slabs) = (self.items.index(), self.items.slabs());
        for total in &mut report.classes {
            total.pages += slabs.pages_of(total.id);
            total.used_chunks += slabs.used_chunks(total.id);
        }
        report.index_bytes += index.pages() * PAGE_BYTES + STARTER_BYTES;
        report.index_slots += index.slots();
        report.index_resizing |= index.is_resizing();
        self.items.eviction().add_to(report, slabs, now);
        self.items.usage().add_to(report);
        self.items.counters().add_to(report);
        self.allocator.add_to(report);
    }

    /// Sets the counts of events to zero.
    pub fn reset_events(&mut self) {
        self.items.counters().reset();
        self.items.eviction_mut().reset_counters();
    }

    /// Panics unless pages, free lists, queues, chains, totals and the index all agree.
    #[cfg(any(test, feature = "internals"))]
    pub fn check_integrity(&self) {
        integrity::check(&self.items, self.allocator.is_sweeping());
    }
}
