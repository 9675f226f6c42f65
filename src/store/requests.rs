//! What the operations on one key are asked, and what they answer.

use super::classes::ClassId;
use super::hit::Hit;
use super::slabs::Pinned;
use super::tier::Stub;
use super::value::Item;
use crate::clock::Expiry;

/// Why a write did not happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteError {
    /// The condition of the mode was not met.
    NotStored,
    /// The CAS value differs from that of the item, which is in this class.
    Exists(ClassId),
    NotFound,
    NotNumeric,
    TooLarge,
    NoMemory,
    /// The memory is pinned by connections. The write can be tried again when they have let go.
    MemoryPinned,
    /// The journal is behind. The write can be tried again when it has caught up.
    JournalBusy,
    /// The same for the flash tier.
    FlashBusy,
    /// The write builds on a value that is on flash. It can be tried again once that is in memory.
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
    /// The read had to write, and could not.
    Refused(WriteError),
}

/// A read that may also change the item.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fetch {
    pub touch: Option<Expiry>,
    /// Leave no trace of the read for eviction.
    pub unnoticed: bool,
    pub lease: Option<LeaseRequest>,
}

/// When a reader wants the lease to refresh an item. It always wants that of a stale one.
#[derive(Clone, Copy, Debug, Default)]
pub struct LeaseRequest {
    /// On a miss, store an empty item with this expiry.
    pub vivify: Option<Expiry>,
    pub vivified_cas: Option<u64>,
    /// The item has fewer seconds than this to live.
    pub recache_seconds: Option<u64>,
    /// Judge that by the expiry that the item had before the touch.
    pub recache_before_touch: bool,
}

/// Who is to refresh the item that a reader has found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lease {
    None,
    /// This reader should refresh the item.
    Granted,
    /// Another reader is refreshing it.
    HeldByOther,
}

/// What a [`Fetch`] found. The item is as it was before the read marked or touched it.
pub struct Fetched<'a> {
    pub item: Item<'a>,
    pub hit: Hit<'a>,
    pub lease: Lease,
    pub vivified: bool,
}

/// Where the value of a reply to a [`Fetch`] is.
pub enum Delivery {
    /// It is in the reply, or the reply needs none.
    Inline,
    /// It is large, and stays in the store's memory until it has been sent.
    Pinned(PinnedSplice),
    /// It has come from flash. The caller puts it in the output at the offset `gap`, unless it had to be
    /// expanded and so is in the reply already.
    OnFlash { stub: Stub, gap: Option<usize> },
}

/// What the caller of a [`Fetch`] needs of the value, and what it has read from flash.
pub trait Recipient {
    /// Whether the reply for an item with this CAS value has the item's value in it.
    fn sends_value(&self, cas: u64) -> bool;
    /// The bytes that the stub points to, if they can be sent without waiting for the disk.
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

/// What a storage command does with the value that is there.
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
    /// Accept a `compare_cas` older than the item's, and mark the result stale.
    pub invalidate: bool,
    pub new_cas: Option<u64>,
    /// Let an append or prepend create the item, with this expiry.
    pub vivify: Option<Expiry>,
}

impl<'a> Put<'a> {
    /// A plain command, with no CAS values and none of the meta protocol's options.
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

    /// Whether it adds to the value that is there.
    pub fn joins(&self) -> bool {
        matches!(self.mode, Mode::Append | Mode::Prepend)
    }

    /// Whether it replaces whatever the key holds.
    pub fn is_unconditional(&self) -> bool {
        self.mode == Mode::Set && self.compare_cas.is_none()
    }
}

/// What a write has left in the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stored {
    pub cas: u64,
    pub value_len: usize,
    pub class: ClassId,
}

/// A delete. The default removes the item, whatever it is.
#[derive(Clone, Copy, Debug, Default)]
pub struct Delete {
    pub compare_cas: Option<u64>,
    /// Refuse `add` and `replace` on the key until then.
    pub hold: Option<Expiry>,
    /// Keep the item, marked stale, with `stale_expiry` if that is given.
    pub invalidate: bool,
    pub stale_expiry: Option<Expiry>,
    /// Keep the item, without its value, flags and expiry.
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

/// The new number, and the item that holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ArithmeticResult {
    pub number: u64,
    pub stored: Stored,
    /// The expiry that the item had, or `None` if it was created.
    pub old_expiry: Option<Expiry>,
}
