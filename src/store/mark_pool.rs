//! Gives each page of small items an array of marks, one for each chunk.
//!
//! The arrays lie close together at the start of one mapping, so that huge pages can back them. They
//! count towards the memory limit: the page pool lends one page fewer for each megabyte of marks.
//! Shards wait for the lock on the arrays, so every system call is left to upkeep, which makes it unlocked.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::arena::{Arena, CACHE_LINE_BYTES, PAGE_BYTES, Page};
use super::classes::Classes;
use super::pool::{Expense, Pool};
use super::progress::Progress;
use super::racy::{MarkCell, MarkCells};
use crate::host::PageSizes;
use crate::sync::lock;

/// Arrays start on cache lines, so that a search for victims reads whole lines.
pub const MARKS_PER_LINE: usize = CACHE_LINE_BYTES / size_of::<MarkCell>();
const MARKS_PER_PAGE: usize = PAGE_BYTES / size_of::<MarkCell>();
/// The most memory that the marks take beyond their arrays, and the step in which they give memory back.
const STEP_BYTES: usize = 2 * PAGE_BYTES;
const MARKS_PER_STEP: usize = STEP_BYTES / size_of::<MarkCell>();
/// The marks of a smaller store do not take a whole huge page before they fill one, since that would
/// cost the store more than 0.4% of its items.
const AMPLE_STORE_BYTES: u64 = 256 * STEP_BYTES as u64;

/// The marks of all shards.
pub struct MarkPool {
    arena: Arc<Arena>,
    pool: Arc<Pool>,
    space: Mutex<Space>,
    /// Arrays that end beyond this place should move to a gap, so that memory can be given back.
    compact_above: AtomicUsize,
    /// Whether the whole mapping may get huge pages. Otherwise only the huge pages that arrays fill do.
    is_huge_ahead: bool,
    memory: Mutex<MarkMemory>,
}

/// What upkeep knows of the memory behind the marks.
#[derive(Default)]
struct MarkMemory {
    /// The steps of the mapping that have been reached. They serve only to give memory back.
    steps: Vec<Page>,
    /// How much of the mapping may get huge pages, unless all of it may.
    huge_bytes: usize,
}

/// Which marks are in use. All places and lengths count marks.
#[derive(Default)]
struct Space {
    /// The length of each gap below `end`, by its start. No two gaps touch.
    gaps: BTreeMap<usize, usize>,
    end: usize,
    used: usize,
    /// The steps at the start of the mapping that may have memory behind them.
    resident_steps: usize,
}

impl MarkPool {
    /// The address space that the marks of so much memory can need.
    pub fn space_bytes(memory_bytes: u64, classes: &Classes) -> usize {
        let longest = classes
            .chunks_per_page(classes.for_size(0))
            .next_multiple_of(MARKS_PER_LINE);
        // An array goes to the end only if every gap is shorter than it, so gaps at most double the space.
        let marks = 2 * (memory_bytes as usize / PAGE_BYTES) * longest;
        // The step that upkeep is giving back counts as one more array.
        (marks.div_ceil(MARKS_PER_STEP) + 2) * STEP_BYTES
    }

    /// Reserves so much address space, for a store of `store_bytes`. `pool` pays for the part that is used.
    pub fn new(pool: Arc<Pool>, space_bytes: usize, store_bytes: u64) -> io::Result<Self> {
        let arena = Arena::map(space_bytes)?;
        let is_huge_ahead = store_bytes >= AMPLE_STORE_BYTES
            && PageSizes::of_system().huge_page_bytes <= STEP_BYTES;
        if is_huge_ahead {
            arena.use_huge_pages_below(space_bytes);
        }
        Ok(Self {
            arena,
            pool,
            space: Mutex::default(),
            compact_above: AtomicUsize::new(usize::MAX),
            is_huge_ahead,
            memory: Mutex::default(),
        })
    }

    /// The mapping that the marks lie in.
    pub fn arena(&self) -> &Arena {
        &self.arena
    }

    /// The bytes at the start of the mapping that arrays lie in.
    pub fn reach_bytes(&self) -> usize {
        lock(&self.space).end * size_of::<MarkCell>()
    }

    /// The marks themselves, which the ranges of [`Self::take`] refer to.
    pub fn cells(&self) -> MarkCells {
        // SAFETY: the mapping's pages never leave this file, which does not read or write them.
        unsafe { MarkCells::new(self.arena.bounds()) }
    }

    /// An array for a page of so many chunks. It may hold old marks.
    pub fn take(&self, chunks: usize) -> Range<usize> {
        let (mut space, len) = (lock(&self.space), chunks.next_multiple_of(MARKS_PER_LINE));
        let start = (space.take_gap(len, usize::MAX)).unwrap_or(space.end);
        space.end = space.end.max(start + len);
        space.resident_steps = space.resident_steps.max(space.needed_steps());
        space.used += len;
        self.settle(&space);
        start..start + len
    }

    /// Whether any array should move to a gap.
    pub fn wants_compaction(&self) -> bool {
        self.compact_above.load(Relaxed) != usize::MAX
    }

    /// Whether this array should move to a gap.
    pub fn is_outlying(&self, array: &Range<usize>) -> bool {
        array.end > self.compact_above.load(Relaxed)
    }

    /// Another array of the same length, nearer to the start of the mapping, if there is a gap for it.
    pub fn take_below(&self, array: &Range<usize>) -> Option<Range<usize>> {
        let mut space = lock(&self.space);
        let start = space.take_gap(array.len(), array.start)?;
        space.used += array.len();
        Some(start..start + array.len())
    }

    /// Takes an array back.
    pub fn give(&self, array: Range<usize>) {
        let mut space = lock(&self.space);
        space.used -= array.len();
        space.free(array);
        self.settle(&space);
    }

    /// Brings the page pool and the wish for compaction in line with the arrays.
    fn settle(&self, space: &Space) {
        self.pool
            .set_aside(Expense::Marks, space.used / MARKS_PER_PAGE);
        let dense_end = space.used + space.used / 16 + MARKS_PER_PAGE / 2;
        let above = if space.end > dense_end {
            dense_end
        } else {
            usize::MAX
        };
        self.compact_above.store(above, Relaxed);
    }

    /// Has the huge pages follow the arrays, and gives one step that no array reaches back to the system.
    pub fn release_excess(&self) -> Progress {
        let (mut memory, mut space) = (lock(&self.memory), lock(&self.space));
        let (reach_bytes, spare) = (space.end * size_of::<MarkCell>(), space.take_spare_step());
        drop(space);
        let huge_page_bytes = PageSizes::of_system().huge_page_bytes;
        let huge_bytes = reach_bytes / huge_page_bytes * huge_page_bytes;
        if !self.is_huge_ahead && huge_bytes != memory.huge_bytes {
            self.arena.use_huge_pages_below(huge_bytes);
            memory.huge_bytes = huge_bytes;
        }
        let Some(step) = spare else {
            return Progress::Done;
        };
        while memory.steps.len() <= step {
            let page = self.arena.carve(STEP_BYTES);
            (memory.steps).push(page.expect("there is address space for every array"));
        }
        memory.steps[step].release();
        let mut space = lock(&self.space);
        space.free(step * MARKS_PER_STEP..(step + 1) * MARKS_PER_STEP);
        self.settle(&space);
        Progress::More
    }
}

impl Space {
    /// The steps that arrays reach. The first step always stays.
    fn needed_steps(&self) -> usize {
        self.end.div_ceil(MARKS_PER_STEP).max(1)
    }

    /// Takes the last resident step as if it were an array, unless arrays reach it. No array can then be
    /// put there while its memory is given back.
    fn take_spare_step(&mut self) -> Option<usize> {
        let step = (self.resident_steps.checked_sub(1)).filter(|&it| it >= self.needed_steps())?;
        let start = step * MARKS_PER_STEP;
        if start > self.end {
            self.gaps.insert(self.end, start - self.end);
        }
        (self.end, self.resident_steps) = (start + MARKS_PER_STEP, step);
        Some(step)
    }

    /// Makes the range a gap, and joins it with its neighbours.
    fn free(&mut self, mut range: Range<usize>) {
        range.end += self.gaps.remove(&range.end).unwrap_or(0);
        if let Some((&start, &len)) = self.gaps.range(..range.start).next_back()
            && start + len == range.start
        {
            self.gaps.remove(&start);
            range.start = start;
        }
        if range.end == self.end {
            self.end = range.start;
        } else {
            self.gaps.insert(range.start, range.len());
        }
    }

    /// Takes `len` marks from the first gap that has them and starts before `limit`.
    fn take_gap(&mut self, len: usize, limit: usize) -> Option<usize> {
        let (&start, &gap) = self.gaps.range(..limit).find(|&(_, &gap)| gap >= len)?;
        self.gaps.remove(&start);
        if gap > len {
            self.gaps.insert(start + len, gap - len);
        }
        Some(start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::rank::Mark;

    #[test]
    fn memory_goes_back_without_harm_to_the_arrays_that_are_taken_meanwhile() {
        let pool = Pool::new(Arena::map(PAGE_BYTES).unwrap(), 1, PAGE_BYTES);
        let marks = MarkPool::new(Arc::new(pool), 16 * STEP_BYTES, 0).unwrap();
        let cells = marks.cells();
        let ends = |array: &Range<usize>| [&cells[array.start], &cells[array.end - 1]];
        std::thread::scope(|scope| {
            let shard = scope.spawn(|| {
                for _ in 0..300 {
                    let arrays = [(); 12].map(|()| marks.take(MARKS_PER_STEP / 3));
                    (arrays.iter().flat_map(ends)).for_each(|it| it.set(Mark::from_bits(7)));
                    std::thread::yield_now();
                    assert!(
                        arrays
                            .iter()
                            .flat_map(ends)
                            .all(|it| it.get().to_bits() == 7)
                    );
                    arrays.into_iter().for_each(|array| marks.give(array));
                }
            });
            while !shard.is_finished() {
                let _ = marks.release_excess();
            }
        });
        while marks.release_excess().has_more() {}
        assert_eq!(marks.reach_bytes(), 0);
        let past_first_step = &cells[MARKS_PER_STEP..5 * MARKS_PER_STEP];
        assert!(past_first_step.iter().all(|it| it.get().to_bits() == 0));
    }
}
