//! How stubs take the place of items, and how they change.

use super::{Items, Removal};
use crate::clock::Now;
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::item::{Attributes, NewStub};
use crate::store::key::Hash;
use crate::store::queue::Queue;
use crate::store::shard::spill::Spill;
use crate::store::shard::usage::Size;
use crate::store::tier::Location;

impl Items {
    /// The way to the lower tier, if there is one.
    #[inline(always)]
    pub(in crate::store) fn spill(&self) -> Option<&Spill> {
        self.spill.as_deref()
    }

    /// The same, for its policy and its unplaced stubs.
    pub(in crate::store) fn spill_mut(&mut self) -> Option<&mut Spill> {
        self.spill.as_deref_mut()
    }

    /// From now on, values go to the tier in place of being evicted.
    pub(in crate::store) fn attach(&mut self, spill: Spill) {
        self.spill = Some(Box::new(spill));
    }

    /// Moves an item's value to the tier, and leaves an unplaced stub. `None` if it stays.
    #[inline(never)]
    pub(super) fn try_spill(&mut self, item: Handle, now: Now) -> Option<()> {
        let stub = self.spill()?.put(self.get(item), now)?;
        self.replace_with_stub(item, stub, now);
        Some(())
    }

    /// Gives a stub other attributes, which leaves it unplaced.
    pub(in crate::store) fn reissue_stub(
        &mut self,
        item: Handle,
        attributes: &Attributes,
        now: Now,
    ) {
        let old = self.get(item);
        let stub = NewStub::new(
            old.key(),
            attributes,
            old.stub().expect("it is a stub"),
            now,
        );
        self.replace_with_stub(item, stub, now);
    }

    fn replace_with_stub(&mut self, item: Handle, stub: NewStub, now: Now) {
        self.remove(self.hash_of(item), item, Removal::Spilled, now);
        self.spill_mut()
            .expect("there is a tier")
            .add_unplaced(stub);
    }

    /// Gives a stub a free chunk of the class.
    pub(in crate::store) fn place_stub(&mut self, stub: &NewStub, class: ClassId, now: Now) {
        let (new, item) = (stub.chunk(), self.slabs.allocate(class));
        let queue = match self.eviction.is_temporary(new.expiry(), now) {
            true => Queue::Temp,
            false => self.eviction.entry_queue(false),
        };
        let mut chunk = self.slabs.chunk_mut(item);
        chunk.write(0, new.0);
        chunk.set_queue(queue);
        let flow = self.eviction.flow_mut();
        flow.note_admission(class, self.slabs.classes().chunk_bytes(class));
        flow.note_use(class);
        let hash = self.common.hasher.hash(new.key());
        self.link(
            hash,
            item,
            (class, queue),
            (Size::of(new), new.expiry()),
            now,
        );
    }

    /// Evicts a stub for which the class has no room.
    pub(in crate::store) fn drop_stub(&mut self, stub: &NewStub, class: ClassId, now: Now) {
        self.counters.count_eviction(class, stub.chunk(), now);
        self.spill().expect("there is a tier").release(stub.chunk());
    }

    /// Points a stub at another copy of its value.
    pub(in crate::store) fn move_stub(&mut self, hash: Hash, item: Handle, to: Location) {
        self.index.begin_change(hash);
        self.spill()
            .expect("there is a tier")
            .release(self.slabs.chunk(item));
        self.slabs.chunk_mut(item).set_location(to);
    }
}
