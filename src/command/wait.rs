//! What a client's requests wait for.
//!
//! A request that cannot run yet changes nothing and names a [`Wait`]. The session stops there, the
//! connection keeps the unread input, and the loop runs the request again from its start once the
//! wait is over. All three layers use this one type.

use crate::store::WriteError;

/// Why a connection is not running requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// The buffered input must reach this length before it holds a whole request.
    Input(usize),
    /// The connection has run its share of requests in this turn of the loop.
    Turn,
    /// The replies have reached their limit, and must be sent first.
    Output,
    /// The next request needs memory that is in use elsewhere.
    Memory(Shortage),
    /// The next request needs a value that is being read from flash. The worker's reads name the
    /// connection when the value has arrived.
    Disk,
    /// The next request needs an item that is being fetched from the source that the cache fills from.
    Source,
    /// The connection's job, such as a `watch`, has nothing to send at present.
    Job,
    /// The process is handing over to a new one. No more requests run here, and the unread input is
    /// kept for the new process.
    Successor,
    /// No more requests will run. The connection is closed once its replies are sent.
    Closed,
}

/// The memory that a waiting request needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shortage {
    /// This many free bytes in the memory that large values in transfer may hold.
    Share(usize),
    /// Any memory that other connections have pinned, since the store has no other.
    Pinned,
    /// Room in the journal, or in the buffer before the journal.
    Journal,
    /// Room in the queue of values that are on their way to flash.
    Flash,
}

impl Wait {
    /// Whether the loop must resume the connection in every turn, because no event names the
    /// connection when the wait is over.
    #[inline]
    pub fn is_polled(self) -> bool {
        match self {
            Self::Turn | Self::Memory(_) | Self::Source | Self::Job => true,
            Self::Input(_) | Self::Output | Self::Disk | Self::Successor | Self::Closed => false,
        }
    }

    /// Whether the server is the one that holds things up, so that the client must not be taken
    /// for idle or stalled.
    pub fn is_for_server(self) -> bool {
        match self {
            Self::Turn | Self::Memory(_) | Self::Disk | Self::Source | Self::Job => true,
            Self::Input(_) | Self::Output | Self::Successor | Self::Closed => false,
        }
    }

    /// Whether this process will run no more of the connection's requests.
    #[inline]
    pub fn is_final(self) -> bool {
        matches!(self, Self::Successor | Self::Closed)
    }
}

impl Shortage {
    /// The shortage that has made a write fail, or `None` if waiting would not help the write.
    #[inline]
    pub fn behind(error: WriteError) -> Option<Self> {
        match error {
            WriteError::MemoryPinned => Some(Self::Pinned),
            WriteError::JournalBusy => Some(Self::Journal),
            WriteError::FlashBusy => Some(Self::Flash),
            WriteError::NotStored
            | WriteError::Exists(_)
            | WriteError::NotFound
            | WriteError::NotNumeric
            | WriteError::TooLarge
            | WriteError::NoMemory
            | WriteError::OnFlash
            | WriteError::ReadOnly
            | WriteError::DiskFailing => None,
        }
    }
}
