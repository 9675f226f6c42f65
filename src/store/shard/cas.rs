//! The CAS values that one shard issues.

/// No sequence gets this far, and one that started higher could overflow.
const MAX_FLOOR: u64 = 1 << 63;

/// Counts in strides of the number of shards, so that no two shards issue the same value.
pub struct CasSequence {
    next: u64,
    stride: u64,
    enabled: bool,
}

impl CasSequence {
    /// The sequence of shard `number` out of `shards`. Unless it is `enabled`, it issues only 0.
    pub fn new(number: usize, shards: usize, enabled: bool) -> Self {
        Self {
            next: number as u64 + 1,
            stride: shards as u64,
            enabled,
        }
    }

    /// A value that no shard has issued before, unless the client has `chosen` one.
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

    /// Every value issued so far is below this.
    pub fn floor(&self) -> u64 {
        self.next
    }

    /// Skips the values below `floor`, by whole strides.
    pub fn raise_floor(&mut self, floor: u64) {
        let behind = floor.min(MAX_FLOOR).saturating_sub(self.next);
        self.next += behind.next_multiple_of(self.stride);
    }
}
