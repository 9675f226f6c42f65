//! Gives each page of small items an array of marks, with one mark for each chunk.
//!
//! The arrays lie close together at the start of one mapping, so that huge pages can back them.
//! They count towards the memory limit: the page pool lends one page fewer for each megabyte of
//! marks. Shards wait for the lock that guards the arrays, so no system call is made under that
//! lock. Upkeep makes all the system calls, after it has released the lock.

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

/// The number of marks in a cache line. Arrays start on cache lines, so that a search for victims
/// reads whole lines.
pub const MARKS_PER_LINE: usize = CACHE_LINE_BYTES / size_of::<MarkCell>();
const MARKS_PER_PAGE: usize = PAGE_BYTES / size_of::<MarkCell>();
/// The size of a *step*, the unit in which the marks' memory goes back to the system. It is also
/// the most memory that the marks keep beyond the end of their arrays.
const STEP_BYTES: usize = 2 * PAGE_BYTES;
const MARKS_PER_STEP: usize = STEP_BYTES / size_of::<MarkCell>();
/// The smallest store whose marks may get a huge page before they fill it. In a smaller store, the
/// unused part of that huge page could cost more than 0.4% of the items.
const AMPLE_STORE_BYTES: u64 = 256 * STEP_BYTES as u64;

/// The allocator of the mark arrays of all shards.
pub struct MarkPool {
    arena: Arc<Arena>,
    pool: Arc<Pool>,
    space: Mutex<Space>,
    /// Arrays that end beyond this position should move into a gap, so that memory can be given
    /// back. It is `usize::MAX` while the arrays are dense enough.
    compact_above: AtomicUsize,
    /// Whether the whole mapping may get huge pages. If not, a huge page may be formed only where
    /// the arrays reach to its end.
    is_huge_ahead: bool,
    memory: Mutex<MarkMemory>,
}

/// Upkeep's record of the memory that backs the marks.
#[derive(Default)]
struct MarkMemory {
    /// One `Page` for each step of the mapping that has been reached. These pages are used only to
    /// give memory back to the system.
    steps: Vec<Page>,
    /// The number of bytes at the start of the mapping that may get huge pages. It is unused if the
    /// whole mapping may get them.
    huge_bytes: usize,
}

/// Which parts of the mapping are in use. All positions and lengths are counted in marks.
#[derive(Default)]
struct Space {
    /// The length of each gap below `end`, keyed by the gap's start. No two gaps are adjacent.
    gaps: BTreeMap<usize, usize>,
    end: usize,
    used: usize,
    /// The number of steps at the start of the mapping that may be backed by memory.
    resident_steps: usize,
}

impl MarkPool {
    /// Returns the most address space that the marks can need in a store of `memory_bytes`.
    pub fn space_bytes(memory_bytes: u64, classes: &Classes) -> usize {
        let longest = classes
            .chunks_per_page(classes.for_size(0))
            .next_multiple_of(MARKS_PER_LINE);
        // An array is put at the end only if it fits in no gap, so gaps at most double the space.
        let marks = 2 * (memory_bytes as usize / PAGE_BYTES) * longest;
        // The step that upkeep is giving back counts as one more array.
        (marks.div_ceil(MARKS_PER_STEP) + 2) * STEP_BYTES
    }

    /// Reserves `space_bytes` of address space for the marks of a store of `store_bytes`. The part
    /// that is in use is deducted from the limit of `pool`.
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

    /// Returns the mapping that holds the marks.
    pub fn arena(&self) -> &Arena {
        &self.arena
    }

    /// Returns the number of bytes from the start of the mapping to the end of the last array.
    pub fn reach_bytes(&self) -> usize {
        lock(&self.space).end * size_of::<MarkCell>()
    }

    /// Returns all marks of the mapping. The ranges from [`Self::take`] are indices into these.
    pub fn cells(&self) -> MarkCells {
        // SAFETY: the mapping's pages never leave this file, which does not read or write them.
        unsafe { MarkCells::new(self.arena.bounds()) }
    }

    /// Allocates an array for a page of `chunks` chunks. The array may still hold old marks.
    pub fn take(&self, chunks: usize) -> Range<usize> {
        let (mut space, len) = (lock(&self.space), chunks.next_multiple_of(MARKS_PER_LINE));
        let start = (space.take_gap(len, usize::MAX)).unwrap_or(space.end);
        space.end = space.end.max(start + len);
        space.resident_steps = space.resident_steps.max(space.needed_steps());
        space.used += len;
        self.settle(&space);
        start..start + len
    }

    /// Returns whether any array should move into a gap.
    pub fn wants_compaction(&self) -> bool {
        self.compact_above.load(Relaxed) != usize::MAX
    }

    /// Returns whether this array lies so far out that it should move into a gap.
    pub fn is_outlying(&self, array: &Range<usize>) -> bool {
        array.end > self.compact_above.load(Relaxed)
    }

    /// Allocates an array of the same length as `array`, nearer to the start of the mapping.
    /// Returns `None` if no gap there is long enough.
    pub fn take_below(&self, array: &Range<usize>) -> Option<Range<usize>> {
        let mut space = lock(&self.space);
        let start = space.take_gap(array.len(), array.start)?;
        space.used += array.len();
        Some(start..start + array.len())
    }

    /// Frees an array.
    pub fn give(&self, array: Range<usize>) {
        let mut space = lock(&self.space);
        space.used -= array.len();
        space.free(array);
        self.settle(&space);
    }

    /// Updates the pages that the pool sets aside for marks, and the position beyond which arrays
    /// should move. Call this when the arrays have changed.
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

    /// Gives one step that no array reaches back to the system. Also adjusts the range that may get
    /// huge pages to the end of the arrays.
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
    /// Returns the number of steps that the arrays reach into. The first step is always kept.
    fn needed_steps(&self) -> usize {
        self.end.div_ceil(MARKS_PER_STEP).max(1)
    }

    /// Allocates the last resident step as if it were an array, so that no array can be put there
    /// while its memory is given back. Returns the step's number, or `None` if the step is needed.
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

    /// Takes `len` marks from the first gap that is long enough and starts before `limit`, and
    /// returns their position.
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
