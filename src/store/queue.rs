//! The eviction queues, by the names that `stats items` gives them.

/// The four queues of a class. `shard::eviction` moves items between them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// Newly written.
    Hot,
    /// Proven by a hit, or by coming back soon after an eviction.
    Warm,
    /// Next to be evicted.
    Cold,
    /// About to expire anyway, and evicted only when nothing else is left.
    Temp,
}

impl Queue {
    /// In the order of their numbers.
    pub const ALL: [Self; 4] = [Self::Hot, Self::Warm, Self::Cold, Self::Temp];

    /// The name in `stats items`.
    pub fn name(self) -> &'static str {
        ["hot", "warm", "cold", "temp"][self as usize]
    }
}
