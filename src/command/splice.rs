//! Large values that replies are sent from in place.

use crate::clock::Now;
use crate::flash::{FlashValue, Reads};
use crate::store::{self, Pinned, Store};

/// A value that a reply has left out, and the offset in the output at which it belongs.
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
    /// For a value that has been read from flash.
    pub(super) fn loaded(at: usize, value: FlashValue) -> Self {
        let source = SpliceSource::Flash(value);
        Self { at, source }
    }

    /// The length of the value.
    #[inline]
    pub fn len(&self) -> usize {
        match &self.source {
            SpliceSource::Store(value) => value.value_len(),
            SpliceSource::Flash(value) => value.len(),
        }
    }

    /// What it counts for against the limit on output. It takes no buffer, but it holds other memory.
    pub fn weight(&self) -> usize {
        self.len() / 16
    }

    /// The value, if it is in the store's memory.
    pub fn pinned(&self) -> Option<&Pinned> {
        match &self.source {
            SpliceSource::Store(value) => Some(value),
            SpliceSource::Flash(_) => None,
        }
    }

    /// The value, in order.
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

    /// Lets go of the value.
    pub fn release(self, store: &Store, reads: Option<&mut Reads>, now: Now) {
        match self.source {
            SpliceSource::Store(value) => store.unpin(value, now),
            SpliceSource::Flash(value) => reads.expect("it came from there").give_back(value),
        }
    }
}
