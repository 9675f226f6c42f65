//! The table of one store's dictionaries, and the calls that compress and expand values with them.
//!
//! Each thread works with its own handle to the latest [`View`] of the table. To learn that the
//! view has changed, the thread only has to read the table's generation.
//!
//! Slots are reused, and a block must never be expanded with a later dictionary in its slot. Three
//! rules ensure that:
//!
//! 1. A block is stored only if its view is [still the latest](Dictionaries::is_latest) under the
//!    shard's lock.
//! 2. A dictionary is [removed](Dictionaries::remove_unused) only while every shard is locked, and
//!    only if no item needs it.
//! 3. A reader takes its view while the item is known to be in the store: under the shard's lock,
//!    or between its two reads of the key's version.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::codec::Damaged;
use super::contexts::{self, Reading, Writing};
use super::dictionary::{Dictionary, DictionaryId, Encoder};
use super::header::{Block, BlockHeader, Slot};
use super::meter::{CodecWork, Meter};
use super::screen::{is_candidate, is_worth_trying};
use super::tally::{Tally, Totals};
use super::view::{MAX_CURRENT, View};
use crate::sync::{Padded, PerLoop, lock};

/// The last generation given to any view. One thread may use several stores, so generations must be
/// unique in the whole process.
static LAST_GENERATION: AtomicU64 = AtomicU64::new(0);

/// The header for a block that has yet to be stored, with the generation of the view that it was
/// made from. The header is valid only while that view is the latest.
#[derive(Clone, Copy, Debug)]
pub struct NewHeader {
    pub header: BlockHeader,
    generation: u64,
}

/// A compressed block that has yet to be stored.
#[derive(Clone, Copy, Debug)]
pub struct Compressed<'a> {
    pub new: NewHeader,
    bytes: &'a [u8],
}

/// A dictionary in the store's table.
#[derive(Clone)]
pub struct Installed {
    pub slot: Slot,
    pub dictionary: Arc<Dictionary>,
    /// Whether new values are compressed with the dictionary.
    pub is_current: bool,
}

/// The number of times that any shard has been flushed. A dictionary that was learned before a
/// flush must not be used after the flush, and a change of this count shows that one has happened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FlushCount(u64);

#[derive(Default)]
struct Latest {
    view: Arc<View>,
    flushes: FlushCount,
}

/// The table of dictionaries.
pub struct Dictionaries {
    /// Whether new values are compressed. If not, the table only serves compressed values that are
    /// on flash.
    is_enabled: bool,
    generation: AtomicU64,
    /// The ID of the dictionary in each slot, readable without a lock. The writer of a record needs
    /// this, because it holds locks that come after `latest` in the lock order.
    ids: [AtomicU64; Slot::COUNT],
    latest: Padded<Mutex<Latest>>,
    tallies: Box<[Padded<Tally>]>,
    meters: PerLoop<Meter>,
}

/// Compressing and expanding.
impl Dictionaries {
    /// Returns whether new values are compressed.
    #[inline]
    pub fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    #[inline]
    fn refresh(&self, view: &mut Arc<View>) {
        if view.generation != self.generation.load(Acquire) {
            *view = self.view();
        }
    }

    #[cold]
    fn view(&self) -> Arc<View> {
        Arc::clone(&lock(&self.latest).view)
    }

    /// Compresses a value that is being written, and calls `store` with the block, or with `None`
    /// if the value is to stay plain.
    #[inline]
    pub fn compress<T>(&self, value: &[u8], store: impl FnOnce(Option<Compressed>) -> T) -> T {
        match self.is_enabled && is_candidate(value.len()) {
            true => contexts::with_writing(|writing| store(self.try_compress(writing, value))),
            false => store(None),
        }
    }

    /// Returns whether a value is to stay plain without being looked at: because compression is
    /// off, because of the value's length, or because recent values have not shrunk. If not, the
    /// caller must use [`Self::compress`].
    #[inline]
    pub fn skips(&self, value: &[u8]) -> bool {
        !(self.is_enabled && is_candidate(value.len()))
            || contexts::with_writing(|writing| writing.screening.skips())
    }

    #[inline]
    fn try_compress<'a>(&self, writing: &'a mut Writing, value: &[u8]) -> Option<Compressed<'a>> {
        if writing.screening.skips() {
            return None;
        }
        let has_passed = is_worth_trying(value);
        writing.screening.note(has_passed);
        has_passed.then_some(())?;
        let meter = self.meters.own();
        meter.offered_bytes.fetch_add(value.len() as u64, Relaxed);
        self.refresh(&mut writing.view);
        let (slot, encoder) = writing.view.choose(value)?;
        let backoff = &mut writing.by_slot[slot.index()];
        if backoff.skips() {
            return None;
        }
        let bytes = writing.stopwatch.run(
            || encoder.compress(&mut writing.compressor, value),
            |ns| _ = meter.compress_ns.fetch_add(ns, Relaxed),
        );
        backoff.note(bytes.is_some());
        let bytes = bytes?;
        (meter.saved_bytes).fetch_add((value.len() - bytes.len()) as u64, Relaxed);
        Some(NewHeader::new(&writing.view, *slot, value.len(), bytes.len()).with(bytes))
    }

    /// Like [`Self::compress`], but for a value that is already in the store. No value is skipped
    /// by a backoff, and none is counted as written. If the dictionary in the slot `old` is still
    /// the best for the value, `store` is called with `None` and nothing is compressed.
    pub fn recompress<T>(
        &self,
        value: &[u8],
        old: Option<Slot>,
        store: impl FnOnce(Option<Compressed>) -> T,
    ) -> T {
        contexts::with_writing(|writing| {
            self.refresh(&mut writing.view);
            let chosen = writing.view.choose(value);
            let chosen = chosen.filter(|(slot, _)| Some(*slot) != old && is_worth_trying(value));
            store(chosen.and_then(|(slot, encoder)| {
                let bytes = encoder.compress(&mut writing.compressor, value)?;
                Some(NewHeader::new(&writing.view, *slot, value.len(), bytes.len()).with(bytes))
            }))
        })
    }

    /// Returns this store's header for a block from another store, or `None` if this store lacks
    /// the block's dictionary.
    pub fn translate(
        &self,
        id: DictionaryId,
        plain_len: usize,
        block_len: usize,
    ) -> Option<NewHeader> {
        contexts::with_reading(|Reading { view, .. }| {
            self.refresh(view);
            Some(NewHeader::new(
                view,
                view.slot_of(id)?,
                plain_len,
                block_len,
            ))
        })
    }

    /// Returns whether the header was made from the latest view, so that an item may be stored with
    /// it. The caller must hold the lock of the item's shard.
    #[inline]
    pub fn is_latest(&self, new: NewHeader) -> bool {
        new.generation == self.generation.load(Acquire)
    }

    /// Expands an item's block, and calls `read` with the plain value. `copy` must append the block
    /// to the buffer that it is given, and return false if the copy may be torn by a concurrent
    /// write. A torn copy is not expanded, and gives `Damaged`.
    #[inline]
    pub fn expand<T>(
        &self,
        header: BlockHeader,
        copy: impl FnOnce(&mut Vec<u8>) -> bool,
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<T, Damaged> {
        contexts::with_reading(|reading| {
            self.refresh(&mut reading.view);
            let is_whole = copy(
                reading
                    .expander
                    .begin(header.plain_len(), header.block_len()),
            );
            self.finish_expanding(reading, is_whole.then_some(header.slot()).ok_or(Damaged)?)
                .map(read)
        })
    }

    /// Expands a block that is not in an item, and calls `read` with the plain value. Fails if the
    /// block is damaged, or if the store no longer has the dictionary `id`.
    pub fn expand_by_id<T>(
        &self,
        id: DictionaryId,
        plain_len: usize,
        block: &[u8],
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<T, Damaged> {
        contexts::with_reading(|reading| {
            self.refresh(&mut reading.view);
            (reading.expander.begin(plain_len, block.len())).extend_from_slice(block);
            let slot = reading.view.slot_of(id).ok_or(Damaged)?;
            self.finish_expanding(reading, slot).map(read)
        })
    }

    #[inline]
    fn finish_expanding<'a>(
        &self,
        reading: &'a mut Reading,
        slot: Slot,
    ) -> Result<&'a [u8], Damaged> {
        let dictionary = reading.view.slots[slot.index()].as_ref().ok_or(Damaged)?;
        reading.stopwatch.run(
            || reading.expander.finish(dictionary.tables()),
            |ns| _ = self.meters.own().expand_ns.fetch_add(ns, Relaxed),
        )
    }

    /// Updates the calling thread's views, so that they no longer keep removed dictionaries in
    /// memory.
    #[inline]
    pub fn release_old_views(&self) {
        if self.has_been_used() {
            contexts::with_reading(|reading| self.refresh(&mut reading.view));
            contexts::with_writing(|writing| self.refresh(&mut writing.view));
        }
    }
}

impl NewHeader {
    fn new(view: &View, slot: Slot, plain_len: usize, block_len: usize) -> Self {
        Self {
            header: BlockHeader::new(slot, plain_len, block_len),
            generation: view.generation,
        }
    }

    /// Joins the header with the bytes of its block.
    pub fn with(self, bytes: &[u8]) -> Compressed<'_> {
        assert_eq!(bytes.len(), self.header.block_len());
        Compressed { new: self, bytes }
    }
}

impl<'a> Compressed<'a> {
    /// Returns the block in the form that an item stores.
    #[inline]
    pub fn block(self) -> Block<'a> {
        let (header, bytes) = (self.new.header, self.bytes);
        Block { header, bytes }
    }
}

/// Inspecting and changing the table's contents.
impl Dictionaries {
    /// Creates an empty table for a store with these numbers of shards and loops.
    pub fn new(is_enabled: bool, shards: usize, loops: usize) -> Self {
        Self {
            is_enabled,
            generation: AtomicU64::new(0),
            ids: Default::default(),
            latest: Padded::default(),
            tallies: (0..shards).map(|_| Padded::default()).collect(),
            meters: PerLoop::new(loops),
        }
    }

    /// Returns whether the store has ever had a dictionary.
    #[inline]
    pub fn has_been_used(&self) -> bool {
        self.generation.load(Relaxed) != 0
    }

    /// Returns whether the store has compressed values, or may get some.
    pub fn is_in_use(&self) -> bool {
        self.is_enabled || (self.has_been_used() && !self.installed().is_empty())
    }

    /// Returns the ID of the dictionary in a stored item's slot. The caller must hold the lock of
    /// the item's shard.
    #[inline]
    pub fn id_in(&self, slot: Slot) -> DictionaryId {
        DictionaryId(self.ids[slot.index()].load(Relaxed))
    }

    /// Returns every dictionary: first the retired dictionaries, and then the current dictionaries
    /// from the oldest to the newest.
    pub fn installed(&self) -> Vec<Installed> {
        let view = self.view();
        let retired = Slot::all().filter(|&slot| !view.is_current(slot));
        let slots = retired.chain(view.current.iter().map(|(slot, _)| *slot));
        let describe = |slot: Slot| {
            Some(Installed {
                slot,
                dictionary: view.slots[slot.index()].clone()?,
                is_current: view.is_current(slot),
            })
        };
        slots.filter_map(describe).collect()
    }

    /// Returns the encoders of the current dictionaries, from the oldest to the newest.
    pub fn current(&self) -> Vec<Arc<Encoder>> {
        let view = self.view();
        (view.current.iter().map(|(_, it)| Arc::clone(it))).collect()
    }

    /// Returns the memory that the dictionaries and their encoders take.
    pub fn memory_bytes(&self) -> usize {
        self.view().memory_bytes()
    }

    /// Returns the counts of one shard's compressed items.
    #[inline]
    pub fn tally(&self, shard: usize) -> &Tally {
        &self.tallies[shard]
    }

    /// Returns the counts of compressed items, summed over all shards.
    pub fn totals(&self) -> Totals {
        Totals::of(self.tallies.iter().map(|tally| &tally.0))
    }

    /// Returns the bytes and the CPU time that all threads have counted so far.
    pub fn work(&self) -> CodecWork {
        CodecWork::of(&self.meters)
    }

    /// Counts CPU time that has gone into learning dictionaries and applying them to stored values.
    pub fn add_train_time(&self, time: Duration) {
        (self.meters.own().train_ns).fetch_add(time.as_nanos() as u64, Relaxed);
    }

    /// Returns the count of flushes. Read it before taking a sample, and pass it to
    /// [`Self::set_current`].
    pub fn flushes(&self) -> FlushCount {
        lock(&self.latest).flushes
    }

    /// Records that a shard has dropped all its items. The caller must hold the shard's lock. Every
    /// dictionary is retired, because dictionaries contain pieces of values, and those must not
    /// outlast the flush.
    pub fn note_flush(&self, shard: usize) {
        self.tallies[shard].clear();
        let mut latest = lock(&self.latest);
        latest.flushes.0 += 1;
        if latest.view.slots.iter().any(Option::is_some) {
            self.change(&mut latest, |view| view.current.clear());
        }
    }

    /// Makes these the current dictionaries, as far as there are slots for them. Does nothing if
    /// there has been a flush since `flushes` was read. `announce` is called with each new
    /// dictionary before any block can use it.
    pub fn set_current(
        &self,
        encoders: &[Arc<Encoder>],
        flushes: FlushCount,
        announce: impl Fn(&Dictionary),
    ) {
        let mut latest = lock(&self.latest);
        if latest.flushes == flushes {
            self.change(&mut latest, |view| {
                let place = |encoder: &Arc<Encoder>| {
                    let slot = self.place(view, encoder.dictionary(), &announce)?;
                    Some((slot, Arc::clone(encoder)))
                };
                view.current = encoders.iter().filter_map(place).collect();
            });
        }
    }

    /// Adds a dictionary from another store, if there is a slot for it. If `encoder` is given, the
    /// dictionary also becomes the newest of the current dictionaries. If the dictionary is new,
    /// `announce` is called with it before any block can use it.
    pub fn adopt(
        &self,
        dictionary: &Arc<Dictionary>,
        encoder: Option<Arc<Encoder>>,
        announce: impl Fn(&Dictionary),
    ) {
        self.change(&mut lock(&self.latest), |view| {
            let slot = self.place(view, dictionary, announce);
            view.current
                .extend(slot.filter(|&slot| !view.is_current(slot)).zip(encoder));
            view.current
                .drain(..view.current.len().saturating_sub(MAX_CURRENT));
        });
    }

    /// Returns whether every slot has a dictionary.
    pub fn is_full(&self) -> bool {
        self.view().slots.iter().all(Option::is_some)
    }

    fn place(
        &self,
        view: &mut View,
        dictionary: &Arc<Dictionary>,
        announce: impl Fn(&Dictionary),
    ) -> Option<Slot> {
        view.slot_of(dictionary.id()).or_else(|| {
            let slot = Slot::all().find(|slot| view.slots[slot.index()].is_none())?;
            announce(dictionary);
            self.ids[slot.index()].store(dictionary.id().0, Relaxed);
            view.slots[slot.index()] = Some(Arc::clone(dictionary));
            Some(slot)
        })
    }

    /// Returns the slots of the retired dictionaries that no item needs.
    pub fn unused(&self) -> Vec<Slot> {
        self.unused_in(&self.view())
    }

    fn unused_in(&self, view: &View) -> Vec<Slot> {
        let is_retired =
            |&slot: &Slot| view.slots[slot.index()].is_some() && !view.is_current(slot);
        let mut retired: Vec<_> = Slot::all().filter(is_retired).collect();
        if !retired.is_empty() {
            let totals = self.totals();
            retired.retain(|&slot| totals.items_in(slot) == 0);
        }
        retired
    }

    /// Frees the [unused](Self::unused) dictionaries. The caller must hold the lock of every shard.
    pub fn remove_unused(&self) {
        self.change(&mut lock(&self.latest), |view| {
            (self.unused_in(view).into_iter()).for_each(|slot| view.slots[slot.index()] = None);
        });
    }

    fn change(&self, latest: &mut Latest, change: impl FnOnce(&mut View)) {
        let mut view = View::clone(&latest.view);
        change(&mut view);
        view.generation = LAST_GENERATION.fetch_add(1, Relaxed) + 1;
        self.generation.store(view.generation, Release);
        latest.view = Arc::new(view);
    }
}
