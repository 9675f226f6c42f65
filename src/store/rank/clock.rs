//! The clock by which items age.
//!
//! The clock ticks once a second. It also adds an *extra tick* each time that new items have taken
//! a certain amount of memory, so that ages tell items apart however quickly the cache turns over.
//! The clock remembers which ticks were extra ticks, so that it can turn an age back into seconds.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use bytemuck::zeroed_slice_box;

use super::mark::{Mark, Tick};
use crate::clock::Now;

const TICKS_PER_BLOCK: u64 = u32::BITS as u64;
const BLOCKS: u64 = Tick::CYCLE / TICKS_PER_BLOCK;

/// The eviction clock of a store. Any thread may read it, but only one thread at a time may call
/// [`Self::add_tick`].
pub struct EvictionClock {
    extra_ticks: AtomicU64,
    /// The tick number of the latest extra tick.
    last_extra: AtomicU64,
    /// The tick number of the extra tick before the latest. Items written since then are young.
    young_since: AtomicU64,
    /// A ring with one word for each block of 32 ticks. A word's low half has a bit set for each
    /// extra tick in the block, and its high half counts the extra ticks of all earlier blocks.
    /// Only the part of the ring that has been written takes memory.
    history: Box<[AtomicU64]>,
}

impl Default for EvictionClock {
    fn default() -> Self {
        Self {
            extra_ticks: AtomicU64::new(0),
            last_extra: AtomicU64::new(0),
            young_since: AtomicU64::new(0),
            history: zeroed_slice_box(BLOCKS as usize),
        }
    }
}

impl EvictionClock {
    #[inline(always)]
    fn number(&self, now: Now) -> u64 {
        now.uptime_seconds() + self.extra_ticks.load(Acquire)
    }

    /// Returns the current tick.
    #[inline(always)]
    pub fn tick(&self, now: Now) -> Tick {
        Tick::new(self.number(now))
    }

    /// Returns whether fewer than two extra ticks have passed since the item's last use.
    #[inline(always)]
    pub fn is_young(&self, mark: Mark, now: Tick) -> bool {
        now.age_of(mark) <= now.since(Tick::new(self.young_since.load(Relaxed)))
    }

    /// Adds an extra tick, and returns the number of extra ticks so far.
    pub fn add_tick(&self, now: Now) -> u64 {
        let (extra_ticks, previous) = (
            self.extra_ticks.load(Relaxed),
            self.last_extra.load(Relaxed),
        );
        // The thread that added the previous tick may have read a later second.
        let number = self.number(now).max(previous) + 1;
        let (first_new, last) = (previous / TICKS_PER_BLOCK + 1, number / TICKS_PER_BLOCK);
        for block in (first_new..=last).rev().take(BLOCKS as usize) {
            self.block(block).store(extra_ticks << u32::BITS, Relaxed);
        }
        (self.block(last)).fetch_or(1 << (number % TICKS_PER_BLOCK), Relaxed);
        self.young_since.store(previous, Relaxed);
        self.last_extra.store(number, Release);
        self.extra_ticks.store(extra_ticks + 1, Release);
        extra_ticks + 1
    }

    fn block(&self, number: u64) -> &AtomicU64 {
        &self.history[(number % BLOCKS) as usize]
    }

    /// Returns the seconds since the item was last read or written, which is the item's age minus
    /// the extra ticks in that time.
    pub fn idle_seconds(&self, mark: Mark, now: Now) -> u64 {
        let extra_ticks = self.extra_ticks.load(Acquire);
        let current = now.uptime_seconds() + extra_ticks;
        let age = u64::from(Tick::new(current).age_of(mark)).min(current);
        let used = current - age;
        if used >= self.last_extra.load(Acquire) {
            return age;
        }
        let block = self.block(used / TICKS_PER_BLOCK).load(Relaxed);
        let up_to_use = (block as u32) << (TICKS_PER_BLOCK - 1 - used % TICKS_PER_BLOCK);
        let extra_before = ((block >> u32::BITS) as u32).wrapping_add(up_to_use.count_ones());
        age.saturating_sub((extra_ticks as u32).wrapping_sub(extra_before).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::rank::mark::ItemKind;

    #[test]
    fn idle_times_are_exact_however_the_extra_ticks_fall() {
        let (clock, mut random) = (EvictionClock::default(), fastrand::Rng::with_seed(1));
        let at = |second: u64| Now::new(second * 1000, 0);
        let (mut second, mut marks) = (0, Vec::new());
        // This many rounds take the ticks through their whole cycle more than twice.
        for _ in 0..3000 {
            second += [0, 1, 1, 7, 100, 80_000][random.usize(..6)];
            for _ in 0..[0, 1, 2, 150][random.usize(..4)] {
                clock.add_tick(at(second));
            }
            marks.push((
                Mark::new(
                    ItemKind::new(0, Default::default()),
                    false,
                    clock.tick(at(second)),
                ),
                second,
            ));
            marks.retain(|(_, then)| second - then < 180 * 86_400);
            for &(mark, then) in marks.iter().step_by(17) {
                assert_eq!(clock.idle_seconds(mark, at(second)), second - then);
            }
        }
        assert!(second > 2 * Tick::CYCLE);
    }
}
