//! The arguments and the results of the commands on one key.

use super::classes::ClassId;
use super::hit::Hit;
use super::slabs::Pinned;
use super::tier::Stub;
use super::value::Item;
use crate::clock::Expiry;

/// Why a write did not happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteError {
    /// The condition of the command's `Mode` was not met, as when `add` finds an item.
    NotStored,
    /// The command's CAS value differs from the item's. The variant carries the item's class.
    Exists(ClassId),
    NotFound,
    NotNumeric,
    TooLarge,
    NoMemory,
    /// Connections have pinned the memory that the write needs. The write can be tried again when
    /// they have released it.
    MemoryPinned,
    /// The journal is behind. The write can be tried again when it has caught up.
    JournalBusy,
    /// The flash tier is behind. The write can be tried again when it has caught up.
    FlashBusy,
    /// The write needs the old value, which is on flash. The write can be tried again once that
    /// value is back in memory.
    OnFlash,
    ReadOnly,
    DiskFailing,
}

/// Why a read gave no item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    Absent,
    Expired,
    /// The reply needs a value that has yet to be read from flash. Nothing was changed or written.
    OnFlash(Stub),
    /// The read had to write too, as for a touch, and that write was refused.
    Refused(WriteError),
}

/// A read that may also change the item.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fetch {
    pub touch: Option<Expiry>,
    /// Whether to leave the item's mark as it is, so that eviction does not see the read.
    pub unnoticed: bool,
    pub lease: Option<LeaseRequest>,
}

/// The conditions under which a reader wants the *lease* on an item, which makes it the one client
/// that should refresh the value. The reader always wants the lease on a stale item.
#[derive(Clone, Copy, Debug, Default)]
pub struct LeaseRequest {
    /// On a miss, store an empty item with this expiry, and take the lease on that item.
    pub vivify: Option<Expiry>,
    pub vivified_cas: Option<u64>,
    /// Take the lease if the item has fewer than this many seconds to live.
    pub recache_seconds: Option<u64>,
    /// Whether `recache_seconds` is compared with the expiry that the item had before the touch.
    pub recache_before_touch: bool,
}

/// Who is to refresh the item that a reader has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lease {
    None,
    /// This reader should refresh the item.
    Granted,
    /// Another reader holds the lease, and is refreshing the item.
    HeldByOther,
}

/// What a [`Fetch`] found. The item is as it was before the read marked or touched it.
pub struct Fetched<'a> {
    pub item: Item<'a>,
    pub hit: Hit<'a>,
    pub lease: Lease,
    pub vivified: bool,
}

/// How the value gets into the reply to a [`Fetch`].
pub enum Delivery {
    /// The value is in the reply already, or the reply needs no value.
    Inline,
    /// The value is large, and stays pinned in the store's memory until it has been sent.
    Pinned(PinnedSplice),
    /// The value has been read from flash, and the caller inserts it into the output at the offset
    /// `gap`. `gap` is `None` if the value had to be expanded, and so is in the reply already.
    OnFlash { stub: Stub, gap: Option<usize> },
}

/// The caller of a [`Fetch`]. It says whether it needs the value, and supplies the values that it
/// has read from flash.
pub trait Recipient {
    /// Returns whether the reply for an item with this CAS value includes the item's value.
    fn sends_value(&self, cas: u64) -> bool;
    /// Returns the bytes that the stub points to, if they can be sent without waiting for the disk.
    fn loaded(&self, stub: Stub) -> Option<&[u8]>;
}

/// A caller that writes no value into a reply.
pub(super) struct WithoutValue;

impl Recipient for WithoutValue {
    fn sends_value(&self, _: u64) -> bool {
        false
    }

    fn loaded(&self, _: Stub) -> Option<&[u8]> {
        None
    }
}

/// A large value that a reply has left out, and the offset in the output at which it belongs.
pub struct PinnedSplice {
    pub at: usize,
    pub value: Pinned,
}

/// What a storage command does with the key's existing value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

/// A storage command.
#[derive(Clone, Copy, Debug)]
pub struct Put<'a> {
    pub mode: Mode,
    pub value: &'a [u8],
    pub flags: u32,
    pub expiry: Expiry,
    pub compare_cas: Option<u64>,
    /// Whether to accept a `compare_cas` that is older than the item's, and mark the new item
    /// stale.
    pub invalidate: bool,
    pub new_cas: Option<u64>,
    /// If set, an append or a prepend to a missing key creates the item, with this expiry.
    pub vivify: Option<Expiry>,
}

impl<'a> Put<'a> {
    /// Creates a plain command, with no CAS values and none of the meta protocol's options.
    pub fn new(mode: Mode, value: &'a [u8], flags: u32, expiry: Expiry) -> Self {
        Self {
            mode,
            value,
            flags,
            expiry,
            compare_cas: None,
            invalidate: false,
            new_cas: None,
            vivify: None,
        }
    }

    /// Returns whether the command is an append or a prepend.
    pub fn joins(&self) -> bool {
        matches!(self.mode, Mode::Append | Mode::Prepend)
    }

    /// Returns whether the command is a set without a CAS value to compare, and so replaces
    /// whatever the key has.
    pub fn is_unconditional(&self) -> bool {
        self.mode == Mode::Set && self.compare_cas.is_none()
    }
}

/// The description of the item that a write has stored, or that a delete has removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stored {
    pub cas: u64,
    pub value_len: usize,
    pub class: ClassId,
}

/// A delete command. The default removes the item unconditionally.
#[derive(Clone, Copy, Debug, Default)]
pub struct Delete {
    pub compare_cas: Option<u64>,
    /// If set, leave a hold that refuses `add` and `replace` on the key until this time.
    pub hold: Option<Expiry>,
    /// Whether to keep the item and mark it stale. It then gets `stale_expiry`, if that is given.
    pub invalidate: bool,
    pub stale_expiry: Option<Expiry>,
    /// Whether to keep the item, but clear its value, flags and expiry.
    pub empty: bool,
    pub new_cas: Option<u64>,
}

/// An increment or a decrement.
#[derive(Clone, Copy, Debug, Default)]
pub struct Arithmetic {
    pub decrement: bool,
    pub delta: u64,
    pub compare_cas: Option<u64>,
    pub new_cas: Option<u64>,
    /// On a miss, store this number with this expiry.
    pub vivify: Option<(u64, Expiry)>,
    pub touch: Option<Expiry>,
}

/// The result of an increment or a decrement: the new number, and the item that holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ArithmeticResult {
    pub number: u64,
    pub stored: Stored,
    /// The expiry that the item had before the command, or `None` if the command created the item.
    pub old_expiry: Option<Expiry>,
}
