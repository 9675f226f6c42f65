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
use super::item::Field;
use super::key::{Hash, Key, KeyHasher};
use super::observe::Era;
use super::options::{Options, Policy};
use super::pool::Pool;
use super::queue::{List, Queue};
use super::racy::Directory;
use super::report::{ClassEvents, ShardEvents};
use super::slabs::Slabs;
use super::time::{Expiry, Now};
use super::value::Draft;

/// Width of a bar in the histogram of item sizes.
const SIZE_BAR_BYTES: usize = 32;

/// What all shards of a store share.
pub struct Common {
    pub options: Options,
    pub classes: Classes,
    pub hasher: KeyHasher,
    pub pool: Pool,
    pub shards: usize,
    /// Bytes admitted so far, the clock by which [`Traffic`] fades.
    pub admitted_bytes: AtomicU64,
}

pub struct Shard {
    pub common: Arc<Common>,
    pub index: Index,
    pub slabs: Slabs,
    pub policy: Policy,
    directory: Arc<Directory>,
    pub era: Era,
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
            index: Index::new(starter, Arc::clone(&directory)),
            classes: vec![ClassState::default(); classes.ids().len()],
            slabs: Slabs::new(classes, Arc::clone(&directory)),
            policy: options.policy,
            directory,
            era: Era::default(),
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

    pub fn set_claimed(&mut self, hash: Hash, item: Handle, claimed: bool) {
        self.index.begin_change(hash);
        (self.slabs.chunk_mut(item)).set(Field::CLAIMED, claimed.into());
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
        let class = self.class_for(draft.item_bytes());
        let attributes = &draft.attributes;
        let temporary = attributes.hold || self.is_temporary(attributes.expiry, now);
        if attributes.expiry.has_passed(now) {
            old.into_iter().for_each(|old| self.remove(key.hash, old));
        } else if let Some(old) = old.filter(|&old| self.fits_in_place(old, class, temporary)) {
            self.overwrite(key.hash, old, class, draft, now);
        } else {
            self.insert(key, old, class, temporary, draft, now)?;
        }
        self.events.items_stored += u64::from(!attributes.hold);
        self.mark_used(class);
        Ok(class)
    }

    #[inline(always)]
    fn fits_in_place(&self, old: Handle, class: ClassId, temporary: bool) -> bool {
        self.slabs.class_of(old) == class
            && class != self.slabs.classes.chained()
            && (self.slabs.chunk(old).queue() == Queue::Temp) == temporary
    }

    #[inline(always)]
    fn overwrite(&mut self, hash: Hash, item: Handle, class: ClassId, draft: &Draft, now: Now) {
        self.index.begin_change(hash);
        let mut chunk = self.slabs.chunk_mut(item);
        let old = (chunk.item_bytes(), chunk.is_hold());
        // It keeps its place in the queue, and a hit keeps a fresh value from being the next to go.
        let rank = (chunk.queue(), chunk.field(Field::HITS).max(1));
        chunk.write_unchained(draft, rank, now);
        let new = (draft.item_bytes(), draft.attributes.hold);
        if new != old {
            self.account(class, old, -1);
            self.account(class, new, 1);
        }
        self.note_expiry(item.slot(), draft.attributes.expiry);
    }

    #[inline(never)]
    fn insert(
        &mut self,
        key: Key,
        old: Option<Handle>,
        class: ClassId,
        temporary: bool,
        draft: &Draft,
        now: Now,
    ) -> Result<(), NoRoom> {
        let proven = old.is_some() || self.index.remembers(key.hash);
        let chained = class == self.slabs.classes.chained();
        let chunks = if chained { draft.chained_chunks() } else { 1 };
        self.make_room(class, chunks, old.is_none(), now)?;
        if let Some(old) = old.and_then(|_| self.find(key)) {
            self.remove(key.hash, old);
        }
        let queue = if temporary {
            Queue::Temp
        } else {
            self.entry_queue(proven)
        };
        let item = self.slabs.allocate(class);
        if chained {
            self.slabs.write_chained(item, draft, queue, now);
        } else {
            self.slabs
                .chunk_mut(item)
                .write_unchained(draft, (queue, 0), now);
        }
        self.index.insert(key.hash, item);
        self.account(class, (draft.item_bytes(), draft.attributes.hold), 1);
        self.note_expiry(item.slot(), draft.attributes.expiry);
        self.classes[class.index()].queues[queue as usize].push(&mut self.slabs, item);
        self.note_admission(class, chunks * self.slabs.classes.chunk_bytes(class));
        self.drain_hot(class, now);
        Ok(())
    }

    #[inline]
    pub fn remove(&mut self, hash: Hash, item: Handle) {
        self.index.replace(hash, item, None);
        let (class, chunk) = (self.slabs.class_of(item), self.slabs.chunk(item));
        let (size, queue, chained) = (
            (chunk.item_bytes(), chunk.is_hold()),
            chunk.queue(),
            chunk.is_chained(),
        );
        self.classes[class.index()].queues[queue as usize].unlink(&mut self.slabs, item);
        self.account(class, size, -1);
        if chained {
            self.slabs.free_chain(item);
        } else {
            self.slabs.free(item);
        }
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
        pool.give(self.slabs.clear().chain(self.spare_pages.drain(..)));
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
