//! The fields that are packed into an item's first word.

/// Some bits of an item's first word.
#[derive(Clone, Copy)]
pub struct Field {
    pub(super) shift: u32,
    bits: u32,
}

impl Field {
    pub(super) const KEY_LEN: Self = Self { shift: 0, bits: 8 };
    pub(super) const VALUE_LEN: Self = Self::KEY_LEN.then(14);
    pub(super) const QUEUE: Self = Self::VALUE_LEN.then(2);
    /// Reads that eviction has not looked at yet.
    pub const HITS: Self = Self::QUEUE.then(2);
    /// Read since it was written.
    pub const FETCHED: Self = Self::HITS.then(1);
    pub(super) const STALE: Self = Self::FETCHED.then(1);
    /// A client holds the lease to refresh it.
    pub const LEASED: Self = Self::STALE.then(1);
    pub(super) const HOLD: Self = Self::LEASED.then(1);
    pub(super) const HAS_FLAGS: Self = Self::HOLD.then(1);
    pub(super) const HAS_CAS_TOP: Self = Self::HAS_FLAGS.then(1);

    const fn then(self, bits: u32) -> Self {
        let shift = self.shift + self.bits;
        Self { shift, bits }
    }

    pub(super) const fn max(self) -> u32 {
        (1 << self.bits) - 1
    }

    pub(super) const fn mask(self) -> u32 {
        self.max() << self.shift
    }

    pub(super) fn with(self, value: impl Into<u32>) -> u32 {
        value.into() << self.shift
    }
}
