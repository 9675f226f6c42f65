//! The CAS values that one shard issues.

/// The highest value that `raise_floor` skips to. No sequence counts this far by itself, and a
/// sequence that started higher could overflow.
const MAX_FLOOR: u64 = 1 << 63;

/// One shard's sequence of CAS values. It counts in strides of the number of shards, so that no two
/// shards issue the same value.
pub struct CasSequence {
    next: u64,
    stride: u64,
    enabled: bool,
}

impl CasSequence {
    /// Creates the sequence of shard `number` out of `shards`. If CAS values are not `enabled`, the
    /// sequence issues only 0.
    pub fn new(number: usize, shards: usize, enabled: bool) -> Self {
        Self {
            next: number as u64 + 1,
            stride: shards as u64,
            enabled,
        }
    }

    /// Returns the value that the client has `chosen`, or else a value that no shard has issued
    /// before.
    #[inline]
    pub fn issue(&mut self, chosen: Option<u64>) -> u64 {
        let issued = self.next;
        self.next += self.stride;
        if self.enabled {
            chosen.unwrap_or(issued)
        } else {
            0
        }
    }

    /// Returns a number that is above every value that the sequence has generated so far.
    pub fn floor(&self) -> u64 {
        self.next
    }

    /// Skips the values below `floor`. It skips whole strides, so that the shards' values stay
    /// distinct.
    pub fn raise_floor(&mut self, floor: u64) {
        let behind = floor.min(MAX_FLOOR).saturating_sub(self.next);
        self.next += behind.next_multiple_of(self.stride);
    }
}
