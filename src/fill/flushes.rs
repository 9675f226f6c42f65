//! The flushes that clients have sent here, which apply to the items that have yet to arrive too.

use crate::clock::Expiry;

/// The most prefixes that are remembered. Every arriving item is compared with each of them.
const MAX_PREFIXES: usize = 1024;

/// No more prefixes can be remembered.
pub struct TooManyPrefixes;

/// What `flush_all` and `flush_prefix` have left of the source's items.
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
    /// Notes that all the source's items are gone from `when` on.
    pub fn add_flush(&mut self, when: Expiry) {
        self.due = self.due.min(when);
    }

    /// Notes that the source's items with this prefix are gone.
    pub fn add_prefix(&mut self, prefix: &[u8]) -> Result<(), TooManyPrefixes> {
        if !self.covers(prefix) {
            if self.prefixes.len() == MAX_PREFIXES {
                return Err(TooManyPrefixes);
            }
            self.prefixes.push(prefix.into());
        }
        Ok(())
    }

    /// The latest expiry that the source's item for this key may have here.
    ///
    /// A delayed flush shortens the lives of arriving items, instead of refusing them once it is due,
    /// because a thread can be held up between reading the clock and storing an item. The item would
    /// then be stored after the flush, and survive.
    pub fn latest_expiry(&self, key: &[u8]) -> Expiry {
        match self.covers(key) {
            true => Expiry::PASSED,
            false => self.due,
        }
    }

    /// When the earliest `flush_all` is due.
    pub fn due(&self) -> Expiry {
        self.due
    }

    fn covers(&self, key: &[u8]) -> bool {
        self.prefixes.iter().any(|prefix| key.starts_with(prefix))
    }
}
