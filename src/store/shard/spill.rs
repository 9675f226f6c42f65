//! One shard's side of the lower tier: which values go there, and the stubs that are yet to be placed.
//!
//! A stub needs a chunk, and freeing one can send further values to the tier. So a spill only takes
//! its item out and notes the stub, and `room` places all of those before the lock is released.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::clock::Now;
use crate::config::Policy;
use crate::store::item::{Chunk, NewStub};
use crate::store::tier::{Tier, TierState};
use crate::store::value::Item;

/// The stub of a shorter value would save next to nothing.
const MIN_VALUE_BYTES: usize = 32;

/// The way from one shard to the tier.
pub struct Spill {
    tier: Arc<dyn Tier>,
    shard: usize,
    min_value_bytes: usize,
    unplaced: VecDeque<NewStub>,
}

impl Spill {
    /// For the shard with this number.
    pub fn new(tier: Arc<dyn Tier>, shard: usize, policy: &Policy) -> Self {
        let mut spill = Self {
            tier,
            shard,
            min_value_bytes: 0,
            unplaced: VecDeque::new(),
        };
        spill.set_policy(policy);
        spill
    }

    /// Follows a change of the policy.
    pub fn set_policy(&mut self, policy: &Policy) {
        self.min_value_bytes = MIN_VALUE_BYTES.max(policy.flash.min_value_bytes as usize);
    }

    /// Whether the tier can take values.
    pub fn state(&self) -> TierState {
        self.tier.state()
    }

    /// The shortest value that goes to the tier.
    pub fn min_value_bytes(&self) -> usize {
        self.min_value_bytes
    }

    /// Whether the item has such a value in memory.
    pub fn wants(&self, item: Chunk<&[u8]>) -> bool {
        !item.is_stub() && item.value_len() >= self.min_value_bytes
    }

    /// Gives the item's value to the tier, and returns the stub that is to take its place.
    #[inline(never)]
    pub fn put(&self, item: Item, now: Now) -> Option<NewStub> {
        if !self.wants(item.chunk()) || self.state() == TierState::Failing {
            return None;
        }
        let location =
            item.visit_value(|value| self.tier.put(self.shard, item.key(), value, now))?;
        Some(NewStub::of(item.chunk(), location, now))
    }

    /// Tells the tier that a stub has gone.
    #[cold]
    pub fn release(&self, item: Chunk<&[u8]>) {
        let stub = item.stub().expect("it is a stub");
        self.tier.release(self.shard, item.key(), stub);
    }

    /// The same for all of them.
    pub fn release_all(&self) {
        self.tier.release_all(self.shard);
    }

    /// Notes a stub whose key has nothing in the index.
    pub fn add_unplaced(&mut self, stub: NewStub) {
        self.unplaced.push_back(stub);
    }

    /// Whether any stub waits for its chunk.
    #[cfg(any(test, feature = "internals"))]
    pub fn has_unplaced(&self) -> bool {
        !self.unplaced.is_empty()
    }

    /// The oldest of those.
    pub fn take_unplaced(&mut self) -> Option<NewStub> {
        self.unplaced.pop_front()
    }
}
