//! The four groups into which `stats items` sorts a class's items.

/// The names of memcached's LRU queues. This store has no queues, so each name describes an item by
/// what its mark says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LruQueue {
    /// The item was written a short while ago, and its key has not been asked for.
    Hot,
    /// The item's key has been asked for.
    Warm,
    /// The item was written longer ago, and its key has not been asked for. In flat mode, every
    /// item that is not `Temp` is `Cold`.
    Cold,
    /// The item has a short expiry or is a hold. It is evicted only when nothing else is left.
    Temp,
}

impl LruQueue {
    /// All queues, in the order of their discriminants.
    pub const ALL: [Self; 4] = [Self::Hot, Self::Warm, Self::Cold, Self::Temp];

    /// Returns the queue's name in `stats items`.
    pub fn name(self) -> &'static str {
        ["hot", "warm", "cold", "temp"][self as usize]
    }
}
