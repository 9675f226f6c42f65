//! Large values that are sent from the memory where they lie, without a copy into the output.

use crate::clock::Now;
use crate::flash::{FlashValue, Reads};
use crate::store::{self, Pinned, Store};

/// A value that a reply has left out of the output buffer, and the offset in that buffer at which
/// the value belongs.
pub struct Splice {
    pub at: usize,
    source: SpliceSource,
}

enum SpliceSource {
    Store(Pinned),
    Flash(FlashValue),
}

impl From<store::PinnedSplice> for Splice {
    fn from(store::PinnedSplice { at, value }: store::PinnedSplice) -> Self {
        let source = SpliceSource::Store(value);
        Self { at, source }
    }
}

impl Splice {
    /// Creates a splice for a value that has been read from flash.
    pub(super) fn loaded(at: usize, value: FlashValue) -> Self {
        let source = SpliceSource::Flash(value);
        Self { at, source }
    }

    /// Returns the length of the value, in bytes.
    #[inline]
    pub fn len(&self) -> usize {
        match &self.source {
            SpliceSource::Store(value) => value.value_len(),
            SpliceSource::Flash(value) => value.len(),
        }
    }

    /// Returns how many bytes the value counts for against the output limit. The value takes no
    /// room in the output buffer, but it keeps other memory in use until it is sent.
    pub fn weight(&self) -> usize {
        self.len() / 16
    }

    /// Returns the pinned value, or `None` if the value was read from flash.
    pub fn pinned(&self) -> Option<&Pinned> {
        match &self.source {
            SpliceSource::Store(value) => Some(value),
            SpliceSource::Flash(_) => None,
        }
    }

    /// Returns the contiguous pieces of the value, in order.
    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        let loaded = match &self.source {
            SpliceSource::Store(_) => None,
            SpliceSource::Flash(value) => Some(&**value),
        };
        self.pinned()
            .into_iter()
            .flat_map(Pinned::pieces)
            .chain(loaded)
    }

    /// Unpins the value in the store, or returns its buffer to `reads` if it was read from flash.
    pub fn release(self, store: &Store, reads: Option<&mut Reads>, now: Now) {
        match self.source {
            SpliceSource::Store(value) => store.unpin(value, now),
            SpliceSource::Flash(value) => reads.expect("it came from there").give_back(value),
        }
    }
}
