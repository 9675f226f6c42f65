//! How much of the store's memory a connection holds for large values, which the policy on slow clients goes by.

use crate::command::{Incoming, Splice};

/// The memory of the store that a connection holds.
#[derive(Clone, Copy, Debug)]
pub struct Transfer {
    /// Of an upload, and of dead items. Other readers may hold those too.
    pub bytes: usize,
    /// Since when it has been up to the client to finish it.
    pub since_ms: u64,
}

impl Transfer {
    /// Sums the values in the replies and the value that is arriving. `None` if none of them holds memory
    /// of the store.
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
