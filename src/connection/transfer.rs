//! Measures the store memory that a connection holds for large values. The policy on slow clients
//! uses the result to choose which connections to close.

use crate::command::{Incoming, Splice};

/// The memory of the store that a connection holds.
#[derive(Clone, Copy, Debug)]
pub struct Transfer {
    /// The bytes of an unfinished upload, and of values that are being sent although their items
    /// have left the store. Other readers may hold the same values.
    pub bytes: usize,
    /// The uptime since which the oldest of these transfers has depended only on the client.
    pub since_ms: u64,
}

impl Transfer {
    /// Sums up the large values in the replies and the value that is arriving. Returns `None` if
    /// none of these values holds memory of the store.
    pub(super) fn of<'a>(
        splices: impl Iterator<Item = &'a Splice>,
        sending_since_ms: u64,
        incoming: Option<&Incoming>,
    ) -> Option<Self> {
        let reads = splices.filter_map(Splice::pinned).map(|value| Self {
            bytes: usize::from(value.is_dead()) * value.value_len(),
            since_ms: sending_since_ms,
        });
        let incoming = incoming.filter(|it| it.held_bytes() > 0);
        let upload = incoming.map(|incoming| Self {
            bytes: incoming.held_bytes(),
            since_ms: incoming.running_since_ms(),
        });
        reads.chain(upload).reduce(|a, b| Self {
            bytes: a.bytes + b.bytes,
            since_ms: a.since_ms.min(b.since_ms),
        })
    }
}
