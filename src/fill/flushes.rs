//! Remembers the flushes that clients have sent during a fill, because they also apply to the items
//! that have not arrived yet.

use crate::clock::Expiry;

/// The most prefixes that are remembered. Every arriving item is compared with each of them.
const MAX_PREFIXES: usize = 1024;

/// The error for a prefix that cannot be remembered, because the limit has been reached.
pub struct TooManyPrefixes;

/// The `flush_all` and `flush_prefix` commands that apply to the source's items.
pub struct Flushes {
    /// When the earliest `flush_all` is due.
    due: Expiry,
    prefixes: Vec<Box<[u8]>>,
}

impl Default for Flushes {
    fn default() -> Self {
        Self {
            due: Expiry::NEVER,
            prefixes: Vec::new(),
        }
    }
}

impl Flushes {
    /// Notes a `flush_all`, which removes all the source's items at the time `when`.
    pub fn add_flush(&mut self, when: Expiry) {
        self.due = self.due.min(when);
    }

    /// Notes a `flush_prefix`, which removes the source's items with this prefix.
    pub fn add_prefix(&mut self, prefix: &[u8]) -> Result<(), TooManyPrefixes> {
        if !self.covers(prefix) {
            if self.prefixes.len() == MAX_PREFIXES {
                return Err(TooManyPrefixes);
            }
            self.prefixes.push(prefix.into());
        }
        Ok(())
    }

    /// Returns the latest expiry that the source's item for this key may have on this server.
    ///
    /// A delayed flush shortens the lives of arriving items. Refusing items once the flush is due
    /// would not be enough, because a thread can be held up between reading the clock and storing
    /// an item. The item would then be stored after the flush, and survive it.
    pub fn latest_expiry(&self, key: &[u8]) -> Expiry {
        match self.covers(key) {
            true => Expiry::PASSED,
            false => self.due,
        }
    }

    /// Returns when the earliest `flush_all` is due.
    pub fn due(&self) -> Expiry {
        self.due
    }

    fn covers(&self, key: &[u8]) -> bool {
        self.prefixes.iter().any(|prefix| key.starts_with(prefix))
    }
}
