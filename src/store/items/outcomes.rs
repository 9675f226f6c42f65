//! What a lookup finds, and why an item leaves memory.

use crate::store::handle::Handle;
use crate::store::requests::Miss;

/// Why an item leaves memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    /// The item is live, and its room is needed.
    Evicted,
    /// The item's expiry time has passed.
    Expired(FoundBy),
    /// The item's value has gone to the lower tier, and a stub is to take the item's place.
    Spilled,
    /// The item's value cannot be read from the lower tier, or cannot be decompressed.
    Lost,
    /// A new item has been stored under the key.
    Replaced,
    /// The key has been deleted, alone or by a prefix.
    Deleted,
}

/// Who has found an expired item. This decides which stat counts the item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FoundBy {
    /// A lookup, an eviction, a page move, or a sweep on behalf of a write.
    Request,
    /// The background sweep.
    Crawler,
}

/// What the index has for a key.
#[derive(Clone, Copy)]
pub enum Lookup {
    Live(Handle),
    /// A delete hold, which is what a `delete` with a time leaves in place of the item.
    Held(Handle),
    /// The key's item had expired, and the lookup has removed it.
    Expired,
    Absent,
}

impl Lookup {
    /// Returns the item that a read would serve, or the reason for a miss.
    #[inline(always)]
    pub fn readable(self) -> Result<Handle, Miss> {
        match self {
            Self::Live(handle) => Ok(handle),
            Self::Expired => Err(Miss::Expired),
            Self::Held(_) | Self::Absent => Err(Miss::Absent),
        }
    }

    /// Returns the item that a read would serve, if there is one.
    #[inline]
    pub fn live(self) -> Option<Handle> {
        self.readable().ok()
    }

    /// Returns the item or delete hold that a write would replace.
    #[inline]
    pub fn occupant(self) -> Option<Handle> {
        match self {
            Self::Live(handle) | Self::Held(handle) => Some(handle),
            Self::Expired | Self::Absent => None,
        }
    }
}
