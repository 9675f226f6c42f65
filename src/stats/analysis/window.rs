//! A sliding window over recent traffic. Counts are kept in slots of time, and the oldest slot is
//! dropped as time passes.

use std::collections::VecDeque;

use crate::clock::Now;

/// How far back a window reaches: `whole_slots` complete slots, plus the slot that is being filled.
#[derive(Clone, Copy)]
pub struct WindowLength {
    slot_ms: u64,
    whole_slots: u64,
}

impl WindowLength {
    /// A short window, for diagnosing what is happening at the moment.
    pub const FIVE_MINUTES: Self = Self {
        slot_ms: 60_000,
        whole_slots: 5,
    };
    /// A long window, for planning capacity.
    pub const HOUR: Self = Self {
        slot_ms: 600_000,
        whole_slots: 6,
    };
}

/// A `T` for each slot of time in the window. A window that is younger than its length covers the
/// time since it began.
pub struct Window<T> {
    span: WindowLength,
    began_at_ms: u64,
    /// Each slot with its number, oldest first. Slots are numbered from `began_at_ms`.
    slots: VecDeque<(u64, T)>,
}

impl<T: Default> Window<T> {
    /// Creates an empty window that begins at uptime 0.
    pub fn new(span: WindowLength) -> Self {
        Self {
            span,
            began_at_ms: 0,
            slots: VecDeque::new(),
        }
    }

    /// Drops all slots, and restarts the window at `now`.
    pub fn clear(&mut self, now: Now) {
        self.began_at_ms = now.uptime_ms();
        self.slots.clear();
    }

    fn number(&self, now: Now) -> u64 {
        now.uptime_ms().saturating_sub(self.began_at_ms) / self.span.slot_ms
    }

    fn first_number(&self, now: Now) -> u64 {
        self.number(now).saturating_sub(self.span.whole_slots)
    }

    /// Returns the slot that is being filled.
    pub fn current(&mut self, now: Now) -> &mut T {
        let number = self.number(now);
        if self.slots.back().is_none_or(|&(last, _)| last < number) {
            let first = self.first_number(now);
            self.slots.retain(|&(number, _)| number >= first);
            self.slots.push_back((number, T::default()));
        }
        &mut self.slots.back_mut().expect("there is a slot").1
    }

    /// Returns the slots that the window covers at `now`.
    pub fn slots(&self, now: Now) -> impl Iterator<Item = &T> {
        let first = self.first_number(now);
        (self.slots.iter()).filter_map(move |(number, slot)| (*number >= first).then_some(slot))
    }

    /// Returns the time that the window covers at `now`, in seconds and rounded up.
    pub fn seconds(&self, now: Now) -> u64 {
        let start_ms = self.began_at_ms + self.first_number(now) * self.span.slot_ms;
        now.uptime_ms().saturating_sub(start_ms).div_ceil(1000)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_covers_the_time_that_it_states() {
        let mut window = Window::<u64>::new(WindowLength::FIVE_MINUTES);
        for second in 0..2000 {
            *window.current(Now::new(second * 1000, 0)) += 1;
            let now = Now::new(second * 1000 + 999, 0);
            assert_eq!(window.slots(now).sum::<u64>(), window.seconds(now));
            assert!(((second + 1).min(300)..=360).contains(&window.seconds(now)));
        }
        assert_eq!(window.slots(Now::new(3_000_000, 0)).count(), 0);
    }
}
