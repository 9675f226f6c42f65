//! What a lookup finds, and why an item leaves memory.

use crate::store::handle::Handle;
use crate::store::requests::Miss;

/// Why an item leaves memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    /// It is live, and its room is needed.
    Evicted,
    /// Its time has passed.
    Expired(FoundBy),
    /// Its value is in the lower tier, and a stub is to take its place.
    Spilled,
    /// It is a stub, and its value cannot be read.
    Lost,
    /// Its key has been written.
    Replaced,
    /// Its key has been deleted, alone or by a prefix.
    Deleted,
}

/// What has come upon an expired item.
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
    /// What a timed delete has left.
    Held(Handle),
    /// An item that has just been removed.
    Expired,
    Absent,
}

impl Lookup {
    /// The item that a read would serve.
    #[inline(always)]
    pub fn readable(self) -> Result<Handle, Miss> {
        match self {
            Self::Live(handle) => Ok(handle),
            Self::Expired => Err(Miss::Expired),
            Self::Held(_) | Self::Absent => Err(Miss::Absent),
        }
    }

    /// The same, whatever the reason for a miss.
    #[inline]
    pub fn live(self) -> Option<Handle> {
        self.readable().ok()
    }

    /// The item or hold that a write would replace.
    #[inline]
    pub fn occupant(self) -> Option<Handle> {
        match self {
            Self::Live(handle) | Self::Held(handle) => Some(handle),
            Self::Expired | Self::Absent => None,
        }
    }
}
