//! Gives each page of small items an array of marks, one for each chunk.
//!
//! The arrays lie close together at the start of one mapping, so that huge pages can back them. They
//! count towards the memory limit: the page pool lends one page fewer for each megabyte of marks.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::arena::{Arena, CACHE_LINE_BYTES, PAGE_BYTES, Page};
use super::classes::Classes;
use super::pool::Pool;
use super::racy::{MarkCell, MarkCells};
use crate::sync::lock;

/// Arrays start on cache lines, so that a search for victims reads whole lines.
pub const MARKS_PER_LINE: usize = CACHE_LINE_BYTES / size_of::<MarkCell>();
const MARKS_PER_PAGE: usize = PAGE_BYTES / size_of::<MarkCell>();
/// Memory is taken from the system and given back in steps of one huge page.
const MARKS_PER_STEP: usize = 2 * MARKS_PER_PAGE;

/// The marks of all shards.
pub struct MarkPool {
    arena: Arc<Arena>,
    pool: Arc<Pool>,
    space: Mutex<Space>,
    /// Arrays that end beyond this place should move to a gap, so that memory can be given back.
    compact_above: AtomicUsize,
}

/// Which marks are in use. All places and lengths count marks.
#[derive(Default)]
struct Space {
    /// The length of each gap below `end`, by its start. No two gaps touch.
    gaps: BTreeMap<usize, usize>,
    end: usize,
    used: usize,
    /// The steps of the mapping that have been reached. They serve only to give memory back.
    steps: Vec<Page>,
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
        marks.next_multiple_of(MARKS_PER_STEP) * size_of::<MarkCell>()
    }

    /// Reserves so much address space. `pool` pays for the part that is used.
    pub fn new(pool: Arc<Pool>, space_bytes: usize) -> io::Result<Self> {
        let arena = Arena::map(space_bytes)?;
        // Few marks should not take a whole huge page.
        arena.use_huge_pages(false);
        Ok(Self {
            arena,
            pool,
            space: Mutex::default(),
            compact_above: AtomicUsize::new(usize::MAX),
        })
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
        space.used += len;
        self.settle(&mut space);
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
    pub fn give(&self, mut array: Range<usize>) {
        let mut space = lock(&self.space);
        space.used -= array.len();
        array.end += space.gaps.remove(&array.end).unwrap_or(0);
        if let Some((&start, &len)) = space.gaps.range(..array.start).next_back()
            && start + len == array.start
        {
            space.gaps.remove(&start);
            array.start = start;
        }
        if array.end == space.end {
            space.end = array.start;
        } else {
            space.gaps.insert(array.start, array.len());
        }
        self.settle(&mut space);
    }

    /// Brings the page pool, the resident memory and the wish for compaction in line with the arrays.
    fn settle(&self, space: &mut Space) {
        self.pool.set_aside(space.used / MARKS_PER_PAGE);
        let dense_end = space.used + space.used / 16 + MARKS_PER_PAGE / 2;
        let above = if space.end > dense_end {
            dense_end
        } else {
            usize::MAX
        };
        self.compact_above.store(above, Relaxed);

        let needed = space.end.div_ceil(MARKS_PER_STEP).max(1);
        while space.steps.len() < needed {
            let step = self.arena.carve(MARKS_PER_STEP * size_of::<MarkCell>());
            space
                .steps
                .push(step.expect("there is address space for every array"));
            if space.steps.len() == 2 {
                self.arena.use_huge_pages(true);
            }
        }
        let resident = std::mem::replace(&mut space.resident_steps, needed);
        (space.steps.iter_mut().take(resident).skip(needed)).for_each(Page::release);
    }
}

impl Space {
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
