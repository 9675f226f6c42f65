//! One shard: a whole small cache, which its lock makes single-threaded.
//!
//! This file finds, writes and removes items. An item is always in exactly one slot of the index and
//! one queue of its page's class. Making room can evict or move any item, so a [`Handle`] does not
//! survive a call to [`Shard::write`].

mod balance;
mod copy;
mod evict;
mod expire;
mod figures;
#[cfg(any(test, feature = "internals"))]
mod integrity;
mod moves;
mod room;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use self::balance::Traffic;
pub use self::copy::Standing;
use self::expire::Sweep;
use self::moves::Move;
pub use self::moves::STEP_WORK;
pub use self::room::NoRoom;
use super::arena::Page;
use super::classes::{ClassId, Classes};
use super::handle::Handle;
use super::index::Index;
use super::item::{Attributes, BLOCK_BYTES, Field, LARGE_HEAD_BYTES};
use super::key::{Hash, Key, KeyHasher};
use super::observe::FlushEpoch;
use super::options::{Options, Policy};
use super::pool::Pool;
use super::queue::{List, Queue};
use super::racy::Directory;
use super::report::{ClassEvents, ShardEvents};
use super::slabs::{Pinned, Slabs, Upload, blocks_for};
use super::transfers::Transfers;
use super::value::Draft;
use crate::clock::{Expiry, Now};

/// Width of a bar in the histogram of item sizes.
const SIZE_BAR_BYTES: usize = 32;

/// What all shards of a store share.
pub struct Common {
    pub options: Options,
    pub classes: Classes,
    pub hasher: KeyHasher,
    pub pool: Pool,
    pub shards: usize,
    pub transfers: Transfers,
    /// Bytes admitted so far, the clock by which [`Traffic`] fades.
    pub admitted_bytes: AtomicU64,
}

pub struct Shard {
    number: usize,
    pub common: Arc<Common>,
    pub index: Index,
    pub slabs: Slabs,
    pub policy: Policy,
    directory: Arc<Directory>,
    pub era: FlushEpoch,
    /// Holds a value while it is rewritten.
    pub scratch: Vec<u8>,
    classes: Vec<ClassState>,
    next_cas: u64,
    /// Pages from other shards, not yet given to a class.
    spare_pages: Vec<Page>,
    moving: Option<Move>,
    sweep: Sweep,
    traffic: Traffic,
    events: ShardEvents,
    sizes: Option<BTreeMap<usize, u64>>,
}

#[derive(Clone, Default)]
struct ClassState {
    queues: [List; 4],
    /// Bytes of the items in the class.
    item_bytes: usize,
    /// Entries of TEMP that are holds, not items.
    holds: usize,
    /// Bytes of the items that fit this class best, wherever they are lodged.
    fitting_bytes: usize,
    /// Bytes that entered the class or earned their stay in it of late.
    flow_bytes: usize,
    /// The [`Traffic`] epoch of the latest read or write.
    used_in_epoch: u64,
    evicted_idle_seconds: u64,
    events: ClassEvents,
}

impl ClassState {
    #[inline]
    fn queue(&self, queue: Queue) -> &List {
        &self.queues[queue as usize]
    }

    /// Items outside TEMP.
    #[inline]
    fn evictable(&self) -> usize {
        self.queues[..Queue::Temp as usize]
            .iter()
            .map(|list| list.len)
            .sum()
    }
}

/// What the index has for a key.
#[derive(Clone, Copy)]
pub enum Lookup {
    Live(Handle),
    /// The mark of a timed delete.
    Held(Handle),
    /// An item that has just been removed.
    Expired,
    Absent,
}

impl Lookup {
    #[inline]
    pub fn live(self) -> Option<Handle> {
        match self {
            Self::Live(handle) => Some(handle),
            _ => None,
        }
    }

    /// The item or hold that a write would replace.
    #[inline]
    pub fn occupant(self) -> Option<Handle> {
        match self {
            Self::Live(handle) | Self::Held(handle) => Some(handle),
            _ => None,
        }
    }
}

impl Shard {
    pub fn new(
        number: usize,
        common: Arc<Common>,
        starter: Page,
        directory: Arc<Directory>,
    ) -> Self {
        let options = &common.options;
        let classes = common.classes.clone();
        Self {
            number,
            index: Index::new(starter, Arc::clone(&directory)),
            classes: vec![ClassState::default(); classes.ids().len()],
            slabs: Slabs::new(classes, Arc::clone(&directory)),
            policy: options.policy,
            directory,
            era: FlushEpoch::default(),
            scratch: Vec::new(),
            next_cas: number as u64 + 1,
            spare_pages: Vec::new(),
            moving: None,
            sweep: Sweep::default(),
            traffic: Traffic::default(),
            events: ShardEvents::default(),
            sizes: options.track_sizes.then(BTreeMap::new),
            common,
        }
    }

    /// A CAS value that no shard has issued before, unless the client has `chosen` one.
    #[inline]
    pub fn issue_cas(&mut self, chosen: Option<u64>) -> u64 {
        let issued = self.next_cas;
        self.next_cas += self.common.shards as u64;
        if self.common.options.cas {
            chosen.unwrap_or(issued)
        } else {
            0
        }
    }

    #[inline]
    pub fn find(&self, key: Key) -> Option<Handle> {
        (self.index).find(key.hash, |handle| {
            self.slabs.chunk(handle).key() == key.bytes
        })
    }

    #[inline(always)]
    fn hash_of(&self, item: Handle) -> Hash {
        self.common.hasher.hash(self.slabs.chunk(item).key())
    }

    #[inline(always)]
    pub fn lookup(&mut self, key: Key, now: Now) -> Lookup {
        self.classify(self.find(key), now)
    }

    /// Says what the index has led to, and removes it if it has expired.
    #[inline(always)]
    pub fn classify(&mut self, found: Option<Handle>, now: Now) -> Lookup {
        let Some(handle) = found else {
            return Lookup::Absent;
        };
        let chunk = self.slabs.chunk(handle);
        if chunk.expiry().has_passed(now) {
            self.reclaim(handle).reclaimed += 1;
            Lookup::Expired
        } else if chunk.is_hold() {
            Lookup::Held(handle)
        } else {
            Lookup::Live(handle)
        }
    }

    /// Notes a read. No list changes until eviction next looks at the item.
    #[inline(always)]
    pub fn mark_hit(&mut self, item: Handle, now: Now) {
        self.slabs.chunk_mut(item).mark_hit(now);
        self.mark_used(self.slabs.class_of(item));
    }

    pub fn set_leased(&mut self, hash: Hash, item: Handle, leased: bool) {
        self.index.begin_change(hash);
        (self.slabs.chunk_mut(item)).set(Field::LEASED, leased.into());
    }

    pub fn set_expiry(&mut self, hash: Hash, item: Handle, expiry: Expiry, now: Now) {
        self.index.begin_change(hash);
        self.slabs.chunk_mut(item).set_expiry(expiry);
        self.note_expiry(item.slot(), expiry);
        if self.slabs.chunk(item).queue() == Queue::Temp && !self.is_temporary(expiry, now) {
            self.requeue(item, self.entry_queue(false));
        }
    }

    /// Stores `draft` in place of `old`, and returns its class. On failure `old` is untouched, unless
    /// it was evicted like any other item.
    #[inline]
    pub fn write(
        &mut self,
        key: Key,
        old: Option<Handle>,
        draft: &Draft,
        now: Now,
    ) -> Result<ClassId, NoRoom> {
        let mut class = self.class_for(draft.item_bytes());
        let attributes = &draft.attributes;
        let temporary = attributes.hold || self.is_temporary(attributes.expiry, now);
        if attributes.expiry.has_passed(now) {
            old.into_iter().for_each(|old| self.remove(key.hash, old));
        } else if let Some(old) = old.filter(|&old| self.fits_in_place(old, class, temporary)) {
            self.overwrite(key.hash, old, class, draft, now);
        } else {
            class = self.insert(key, old, class, temporary, draft, now)?;
        }
        self.events.items_stored += u64::from(!attributes.hold);
        self.mark_used(class);
        Ok(class)
    }

    #[inline(always)]
    fn fits_in_place(&self, old: Handle, class: ClassId, temporary: bool) -> bool {
        self.slabs.class_of(old) == class
            && class != self.slabs.classes.large()
            && (self.slabs.chunk(old).queue() == Queue::Temp) == temporary
    }

    #[inline(always)]
    fn overwrite(&mut self, hash: Hash, item: Handle, class: ClassId, draft: &Draft, now: Now) {
        self.index.begin_change(hash);
        let mut chunk = self.slabs.chunk_mut(item);
        let old = (chunk.item_bytes(), chunk.is_hold());
        // It keeps its place in the queue, and a hit keeps a fresh value from being the next to go.
        let rank = (chunk.queue(), chunk.field(Field::HITS).max(1));
        chunk.write_small(draft, rank, now);
        let new = (draft.item_bytes(), draft.attributes.hold);
        if new != old {
            self.account(class, old, -1);
            self.account(class, new, 1);
        }
        self.note_expiry(item.slot(), draft.attributes.expiry);
    }

    /// Returns the class that the item has gone to.
    #[inline(never)]
    fn insert(
        &mut self,
        key: Key,
        old: Option<Handle>,
        mut class: ClassId,
        temporary: bool,
        draft: &Draft,
        now: Now,
    ) -> Result<ClassId, NoRoom> {
        let (queue, large) = (
            self.first_queue(key, old, temporary),
            self.slabs.classes.large(),
        );
        if old.is_none() {
            self.make_room_in_index(class, now)?;
        }
        if class != large {
            match self.make_room(class, 1, now) {
                // Pinned pages cannot go to another class, but the rest of their room can be used.
                Err(NoRoom::Starved(_))
                    if self.slabs.pages_of(large) > self.slabs.movable_pages(large) =>
                {
                    class = large
                }
                outcome => outcome?,
            }
        }
        if class == large {
            self.make_room(class, blocks_for(LARGE_HEAD_BYTES + draft.value.len()), now)?;
        }
        self.remove_replaced(key, old);
        let item = if class == large {
            let item = self.slabs.allocate_large(draft.value);
            let size = (draft.value.len(), true);
            (self.slabs.chunk_mut(item)).make_item(
                draft.key,
                &draft.attributes,
                size,
                (queue, 0),
                now,
            );
            self.note_admission(class, LARGE_HEAD_BYTES + draft.value.len());
            item
        } else {
            let item = self.slabs.allocate(class);
            (self.slabs.chunk_mut(item)).write_small(draft, (queue, 0), now);
            self.note_admission(class, self.slabs.classes.chunk_bytes(class));
            item
        };
        self.link(
            key.hash,
            item,
            (class, queue),
            (draft.item_bytes(), &draft.attributes),
            now,
        );
        Ok(class)
    }

    /// Stores a complete upload in place of `old`, as [`Self::write`] does a draft.
    pub fn write_upload(
        &mut self,
        key: Key,
        old: Option<Handle>,
        attributes: &Attributes,
        upload: &mut Upload,
        now: Now,
    ) -> Result<ClassId, NoRoom> {
        let (class, len) = (self.slabs.classes.large(), upload.value_len());
        let queue = self.first_queue(key, old, self.is_temporary(attributes.expiry, now));
        if old.is_none() {
            self.make_room_in_index(class, now)?;
        }
        self.remove_replaced(key, old);
        if attributes.expiry.has_passed(now) {
            self.slabs.cancel_upload(upload);
        } else {
            let item = self.slabs.finish_upload(upload);
            let mut head = self.slabs.chunk_mut(item);
            head.make_item(key.bytes, attributes, (len, true), (queue, 0), now);
            let bytes = head.item_bytes();
            self.link(key.hash, item, (class, queue), (bytes, attributes), now);
        }
        self.common.transfers.subtract(len);
        self.events.items_stored += 1;
        self.mark_used(class);
        Ok(class)
    }

    /// Gives the upload memory for up to `bytes` more.
    pub fn grow_upload(
        &mut self,
        upload: &mut Upload,
        bytes: usize,
        now: Now,
    ) -> Result<(), NoRoom> {
        let (class, blocks) = (
            self.slabs.classes.large(),
            blocks_for(upload.payload_bytes(bytes)),
        );
        self.make_room(class, blocks, now)?;
        self.slabs.grow_upload(upload, bytes);
        self.note_admission(class, bytes.max(BLOCK_BYTES));
        Ok(())
    }

    pub fn pin(&mut self, item: Handle) -> Pinned {
        self.common.transfers.add_reader();
        self.slabs.pin(item, self.number)
    }

    #[inline(always)]
    fn first_queue(&mut self, key: Key, old: Option<Handle>, temporary: bool) -> Queue {
        if temporary {
            return Queue::Temp;
        }
        let proven = old.is_some() || self.index.remembers(key.hash);
        self.entry_queue(proven)
    }

    /// Making room may have moved or evicted what was `old`.
    #[inline(always)]
    fn remove_replaced(&mut self, key: Key, old: Option<Handle>) {
        if let Some(old) = old.and_then(|_| self.find(key)) {
            self.remove(key.hash, old);
        }
    }

    /// Enters an item that has been written in the index, its queue and the totals.
    #[inline(always)]
    fn link(
        &mut self,
        hash: Hash,
        item: Handle,
        (class, queue): (ClassId, Queue),
        (bytes, attributes): (usize, &Attributes),
        now: Now,
    ) {
        self.index.insert(hash, item);
        self.account(class, (bytes, attributes.hold), 1);
        self.note_expiry(item.slot(), attributes.expiry);
        self.classes[class.index()].queues[queue as usize].push(&mut self.slabs, item);
        self.drain_hot(class, now);
    }

    #[inline]
    pub fn remove(&mut self, hash: Hash, item: Handle) {
        self.index.replace(hash, item, None);
        let (class, chunk) = (self.slabs.class_of(item), self.slabs.chunk(item));
        let (size, queue) = ((chunk.item_bytes(), chunk.is_hold()), chunk.queue());
        self.classes[class.index()].queues[queue as usize].unlink(&mut self.slabs, item);
        self.account(class, size, -1);
        self.common.transfers.add(self.slabs.free(item));
    }

    /// Removes an expired item, and returns the counts of its class.
    fn reclaim(&mut self, item: Handle) -> &mut ClassEvents {
        let class = self.slabs.class_of(item);
        let chunk = self.slabs.chunk(item);
        let unfetched = !chunk.is(Field::FETCHED) && !chunk.is_hold();
        self.remove(self.hash_of(item), item);
        let events = &mut self.classes[class.index()].events;
        events.expired_unfetched += u64::from(unfetched);
        events
    }

    /// Adds an item or hold of so many bytes to the totals, or with a `sign` of -1 takes it out.
    #[inline(always)]
    fn account(&mut self, class: ClassId, (bytes, hold): (usize, bool), sign: isize) {
        let add =
            |total: &mut usize, n: usize| *total = total.wrapping_add_signed(sign * n as isize);
        let fitting = self.slabs.classes.for_size(bytes);
        add(&mut self.classes[fitting.index()].fitting_bytes, bytes);
        if hold {
            return add(&mut self.classes[class.index()].holds, 1);
        }
        add(&mut self.classes[class.index()].item_bytes, bytes);
        if let Some(sizes) = &mut self.sizes {
            count_size(sizes, bytes, sign);
        }
    }

    /// When a delayed flush is due.
    #[inline(always)]
    pub fn flush_at(&self) -> Expiry {
        self.directory.flush_at()
    }

    pub fn set_flush_at(&mut self, when: Expiry) {
        self.index.begin_change_of_all();
        self.directory.set_flush_at(when);
    }

    /// Drops every item at once, by handing back the pages unread. Cancels a delayed flush.
    pub fn flush(&mut self) {
        self.set_flush_at(Expiry::NEVER);
        let pool = &self.common.pool;
        let (pages, orphaned_bytes) = self.slabs.clear();
        self.common.transfers.add(orphaned_bytes);
        pool.give(pages.into_iter().chain(self.spare_pages.drain(..)));
        pool.give(self.index.clear());
        for class in &mut self.classes {
            *class = ClassState {
                events: class.events,
                ..ClassState::default()
            };
        }
        self.directory.set_all_unused();
        self.moving = None;
        self.sweep = Sweep::default();
        self.sizes.iter_mut().for_each(BTreeMap::clear);
    }
}

#[inline(never)]
fn count_size(sizes: &mut BTreeMap<usize, u64>, bytes: usize, sign: isize) {
    let count = (sizes.entry(bytes.next_multiple_of(SIZE_BAR_BYTES))).or_default();
    *count = count.wrapping_add_signed(sign as i64);
}
