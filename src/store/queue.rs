//! The four groups into which `stats items` sorts a class's items.

/// memcached keeps its items in queues of these names. This store has no queues, so here each name
/// describes what an item's mark says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LruQueue {
    /// Written a short while ago, and not used since.
    Hot,
    /// Used again after it was first written.
    Warm,
    /// Written longer ago, and not used since.
    Cold,
    /// About to expire anyway, and evicted only when nothing else is left.
    Temp,
}

impl LruQueue {
    /// In the order of their numbers.
    pub const ALL: [Self; 4] = [Self::Hot, Self::Warm, Self::Cold, Self::Temp];

    /// The name in `stats items`.
    pub fn name(self) -> &'static str {
        ["hot", "warm", "cold", "temp"][self as usize]
    }
}
