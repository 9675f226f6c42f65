//! The last word of an item's header.
//!
//! It has 40 bits of the CAS value, and the second of last use modulo 194 days. An expiry
//! that has a fraction of a tick puts that in the top 7 bits. This leaves 36 hours for the last use,
//! which is enough, since such an item lapses within a day.

use crate::clock::Expiry;

/// The bits of the CAS value that every item has room for.
pub const CAS_LOW_BITS: u32 = 40;
/// The greatest CAS value that needs no more.
pub const CAS_LOW_MASK: u64 = (1 << CAS_LOW_BITS) - 1;
/// The time of last use is kept in seconds, modulo this (194 days).
pub const USE_CYCLE_SECONDS: u64 = 1 << (64 - CAS_LOW_BITS);
/// The same beside a fraction of the expiry (36 hours).
pub const SHORT_USE_CYCLE_SECONDS: u64 = USE_CYCLE_SECONDS >> Expiry::FRACTION_BITS;
const FRACTION_SHIFT: u32 = 64 - Expiry::FRACTION_BITS;

/// The low bits of an item's CAS value, the time of its last use, and any fraction of its expiry.
#[derive(Clone, Copy)]
pub struct Stamp(u64);

impl Stamp {
    /// Takes back [`Self::to_bits`].
    #[inline(always)]
    pub(super) fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// As it is stored.
    #[inline(always)]
    pub(super) fn to_bits(self) -> u64 {
        self.0
    }

    /// A `fraction` other than 0 takes the top bits of `used_seconds`.
    #[inline(always)]
    pub(super) fn new(cas: u64, used_seconds: u64, fraction: u64) -> Self {
        let stamp = (cas & CAS_LOW_MASK) | (used_seconds << CAS_LOW_BITS);
        match fraction {
            0 => Self(stamp),
            _ => Self((stamp % (1 << FRACTION_SHIFT)) | (fraction << FRACTION_SHIFT)),
        }
    }

    /// The same with another time of last use, which is kept modulo `cycle_seconds`.
    #[inline(always)]
    pub(super) fn used_at(self, seconds: u64, cycle_seconds: u64) -> Self {
        let mask = (cycle_seconds - 1) << CAS_LOW_BITS;
        Self(self.0 & !mask | (seconds << CAS_LOW_BITS) & mask)
    }

    /// Means nothing unless the expiry has one.
    #[inline(always)]
    pub(super) fn fraction(self) -> u64 {
        self.0 >> FRACTION_SHIFT
    }

    /// The low bits of the CAS value.
    #[inline(always)]
    pub(super) fn low_cas(self) -> u64 {
        self.0 & CAS_LOW_MASK
    }

    /// Right only modulo the cycle that applies to the item.
    #[inline(always)]
    pub(super) fn used_seconds(self) -> u64 {
        self.0 >> CAS_LOW_BITS
    }

    /// Whether both are of the same write, as far as the CAS values tell.
    pub fn has_cas_of(self, other: Self) -> bool {
        self.low_cas() == other.low_cas()
    }
}
