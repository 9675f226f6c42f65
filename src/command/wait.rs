//! What a client's requests wait for.
//!
//! A request that cannot run yet changes nothing and returns a [`Wait`]. The session stops there,
//! the connection keeps the unread input, and the event loop runs the request again from its start
//! once the wait is over. The session, the connection and the loop all use this one type.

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
    /// The next request needs a value that is being read from flash. The thread's `Reads` wakes the
    /// connection when the value has arrived.
    Disk,
    /// The cache is filling from a source, and the next request needs an item that is being fetched
    /// from there.
    Source,
    /// The connection's job, such as a `watch`, has nothing to send at present.
    /// `stats sizing` also waits in this way for its estimate of compression.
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
    /// An upload needs this many free bytes within the limit on memory in transfer
    /// (`transfer_limit_bytes` in `stats`).
    Share(usize),
    /// All the memory that the write could use is pinned by other connections, so one of them must
    /// release some.
    Pinned,
    /// The write needs room in the journal, or in the buffer in front of the journal.
    Journal,
    /// The write needs room in the queue of values that are on their way to flash.
    Flash,
}

impl Wait {
    /// Returns whether the event loop must retry the connection in every turn, because no event
    /// tells the loop when this wait is over.
    #[inline]
    pub fn is_polled(self) -> bool {
        match self {
            Self::Turn | Self::Memory(_) | Self::Source | Self::Job => true,
            Self::Input(_) | Self::Output | Self::Disk | Self::Successor | Self::Closed => false,
        }
    }

    /// Returns whether the server is the cause of the wait, so that the client must not be treated
    /// as idle or stalled.
    pub fn is_for_server(self) -> bool {
        match self {
            Self::Turn | Self::Memory(_) | Self::Disk | Self::Source | Self::Job => true,
            Self::Input(_) | Self::Output | Self::Successor | Self::Closed => false,
        }
    }

    /// Returns whether this process will run no more of the connection's requests.
    #[inline]
    pub fn is_final(self) -> bool {
        matches!(self, Self::Successor | Self::Closed)
    }
}

impl Shortage {
    /// Returns the shortage that caused `error`, or `None` if waiting would not help the write.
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
