//! Where the marks of a shard's items are, and how a search reads many of them.
//!
//! Each page of small items has an array of marks, which readers write without the lock. A large item
//! can start at any of its page's 2,048 blocks, so such an array would be nearly empty. Since large
//! items are only read under the lock, their marks are in a plain list, the *roster*.
//!
//! Both kinds are read in *lines* of 16 marks, which are numbered within their class.

use super::pages::{Pages, SlabPage};
use super::{Slabs, prefetch_head};
use crate::store::arena::prefetch;
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::item::Chunk;
use crate::store::mark_pool::MARKS_PER_LINE;
use crate::store::progress::Progress;
use crate::store::racy::MarkCell;
use crate::store::rank::{Mark, Ranking};

/// A chunk as a search meets it. Nothing but its mark has been read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Marked {
    pub item: Handle,
    /// [`Mark::FREE`] if the chunk holds no item.
    pub mark: Mark,
    /// The memory that the item takes up.
    pub bytes: u32,
    /// The number of the mark within its class.
    pub place: u32,
}

impl Marked {
    /// The chunk so many places further on in a run of small chunks with the same mark.
    #[inline(always)]
    pub fn plus(self, chunks: u32) -> Self {
        Self {
            item: self.item.plus(chunks as usize),
            place: self.place + chunks,
            ..self
        }
    }
}

/// The large items of a shard, in no order. The head of each item has its place in the list.
#[derive(Default)]
pub struct Roster(Vec<Marked>);

impl Roster {
    /// Adds an item, which has no mark yet.
    pub fn add(&mut self, pages: &mut Pages, item: Handle, bytes: usize) {
        pages.chunk_mut(item).set_roster_place(self.0.len());
        self.0.push(Marked {
            item,
            mark: Mark::FREE,
            bytes: bytes as u32,
            place: self.0.len() as u32,
        });
    }

    /// Removes an item. The last of the list takes its place.
    pub fn remove(&mut self, pages: &mut Pages, item: Handle) {
        let place = pages.chunk(item).roster_place();
        assert_eq!(self.0.swap_remove(place).item, item);
        if let Some(moved) = self.0.get_mut(place) {
            moved.place = place as u32;
            pages.chunk_mut(moved.item).set_roster_place(place);
        }
    }

    /// The entry of an item, or of the item that this is a copy of.
    pub fn entry(&self, pages: &Pages, item: Handle) -> &Marked {
        &self.0[pages.chunk(item).roster_place()]
    }

    /// The same entry, for changing it.
    pub fn entry_mut(&mut self, pages: &Pages, item: Handle) -> &mut Marked {
        &mut self.0[pages.chunk(item).roster_place()]
    }

    /// Whether the entry is still as a search has met it.
    pub fn has(&self, entry: &Marked) -> bool {
        self.0.get(entry.place as usize) == Some(entry)
    }

    /// The number of items.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The entries of one line.
    #[inline(always)]
    pub fn line(&self, number: usize) -> &[Marked] {
        self.0
            .chunks(MARKS_PER_LINE)
            .nth(number)
            .unwrap_or_default()
    }
}

impl Slabs {
    /// What the marks mean.
    #[inline(always)]
    pub fn ranking(&self) -> &Ranking {
        &self.common.ranking
    }

    /// The item's mark.
    #[inline(always)]
    pub fn mark(&self, item: Handle) -> Mark {
        (self.pages.mark_of(item))
            .map_or_else(|| self.roster.entry(&self.pages, item).mark, MarkCell::get)
    }

    /// Replaces the item's mark.
    #[inline(always)]
    pub fn set_mark(&mut self, item: Handle, mark: Mark) {
        match self.pages.mark_of(item) {
            Some(cell) => cell.set(mark),
            None => self.roster.entry_mut(&self.pages, item).mark = mark,
        }
    }

    /// The memory that the item takes up.
    pub fn taken_bytes(&self, item: Handle) -> usize {
        match self.class_of(item) {
            class if self.is_large(class) => self.roster.entry(&self.pages, item).bytes as usize,
            class => self.classes.chunk_bytes(class),
        }
    }

    /// The number of the class's lines of marks.
    #[inline]
    pub fn mark_lines(&self, class: ClassId) -> usize {
        match self.slots[class].first() {
            Some(&slot) if !self.is_large(class) => {
                self.pages_of(class) * self.pages[slot].marks.len() / MARKS_PER_LINE
            }
            _ => usize::from(self.is_large(class)) * self.roster.len().div_ceil(MARKS_PER_LINE),
        }
    }

    /// The first chunk of a line in a class of small items, and the number of its mark in the whole store.
    /// `None` if no chunk of the line has been used yet.
    #[inline(always)]
    fn small_line(&self, class: ClassId, line: usize) -> Option<(Handle, usize)> {
        let slots = &self.slots[class];
        let (place, per_page) = (
            (line * MARKS_PER_LINE) as u32,
            self.pages[slots[0]].marks.len() as u32,
        );
        let (slot, chunk) = (
            slots[place.checked_div(per_page)? as usize],
            (place % per_page) as usize,
        );
        let page = Some(&self.pages[slot]).filter(|page| chunk < page.cut_chunks)?;
        Some((Handle::new(slot, chunk), page.marks.start + chunk))
    }

    /// Shows `visit` the chunks of one line.
    #[inline(always)]
    pub fn visit_marks(&self, class: ClassId, line: usize, mut visit: impl FnMut(Marked)) {
        self.visit_runs(class, line, |first, len| {
            (0..len).for_each(|number| visit(first.plus(number)));
        });
    }

    /// The same for each run of neighbours with one mark: `visit` gets its first chunk and its length.
    #[inline(always)]
    pub fn visit_runs(&self, class: ClassId, line: usize, mut visit: impl FnMut(Marked, u32)) {
        if self.is_large(class) {
            (self.roster.line(line).iter()).for_each(|&entry| visit(entry, 1));
        } else if let Some((first, first_mark)) = self.small_line(class, line) {
            let marks = &self.pages.all_marks()[first_mark..][..MARKS_PER_LINE];
            let mut run_ends =
                self.pages.all_marks().changes_from(first_mark) | 1 << (MARKS_PER_LINE - 1);
            let (bytes, mut start) = (self.classes.chunk_bytes(class) as u32, 0);
            while let Some(cell) = marks.get(start) {
                let end = run_ends.trailing_zeros() as usize + 1;
                let chunk = Marked {
                    item: first.plus(start),
                    mark: cell.get(),
                    bytes,
                    place: (line * MARKS_PER_LINE + start) as u32,
                };
                visit(chunk, (end - start) as u32);
                (start, run_ends) = (end, run_ends & (run_ends - 1));
            }
        }
    }

    /// Starts loading a line of marks.
    #[inline]
    pub fn prefetch_marks(&self, class: ClassId, line: usize) {
        self.small_line(class, line)
            .inspect(|&(_, mark)| prefetch(self.pages.all_marks().as_ptr().wrapping_add(mark)));
    }

    /// Starts loading the headers and keys of a run of so many chunks.
    #[inline(always)]
    pub fn prefetch_run(&self, first: &Marked, len: u32) {
        let start = self.header(first.item).0.as_ptr();
        for number in 0..len as usize {
            prefetch_head(start.wrapping_add(number * first.bytes as usize));
        }
    }

    /// Whether a chunk that a search has met holds an item. A reader's late write can mark a free one.
    #[inline(always)]
    pub fn holds_item(&self, class: ClassId, chunk: &Marked) -> bool {
        if self.is_large(class) {
            return self.roster.has(chunk);
        }
        let is_cut = |page: &SlabPage| page.class == class && chunk.item.chunk() < page.cut_chunks;
        self.pages.get(chunk.item.slot()).is_some_and(is_cut) && !self.header(chunk.item).is_free()
    }

    /// Whether the chunk holds an item, which still has the mark that the search has met.
    #[inline(always)]
    pub fn is_unchanged(&self, class: ClassId, chunk: &Marked) -> bool {
        match self.is_large(class) {
            true => self.roster.has(chunk),
            false => self
                .revisit(class, *chunk, 1)
                .all(|(_, item)| item.is_some()),
        }
    }

    /// The chunks of a run that a search has met in a class of small items. Each comes with its item, if
    /// the chunk holds one that still has the run's mark.
    #[inline(always)]
    pub fn revisit(
        &self,
        class: ClassId,
        first: Marked,
        len: u32,
    ) -> impl Iterator<Item = (Marked, Option<Chunk<&[u8]>>)> {
        let page = (self.pages.get(first.item.slot())).filter(|page| page.class == class);
        let marks = page.map_or(&[][..], |page| {
            &self.pages.marks(page.marks.clone())[..page.cut_chunks]
        });
        (0..len).map(move |number| {
            let met = first.plus(number);
            let has_mark = marks
                .get(met.item.chunk())
                .is_some_and(|cell| cell.get() == met.mark);
            let chunk = page
                .filter(|_| has_mark)
                .map(|page| page.small_chunk(met.item));
            (met, chunk.filter(|chunk| !chunk.is_free()))
        })
    }

    /// Takes away the mark of a chunk that a search has met, if the chunk is free.
    pub fn mend_mark(&self, class: ClassId, chunk: &Marked) {
        let is_there = self
            .pages
            .get(chunk.item.slot())
            .is_some_and(|page| page.class == class);
        if is_there && !self.holds_item(class, chunk) {
            self.pages
                .mark_of(chunk.item)
                .inspect(|cell| cell.set(Mark::FREE));
        }
    }

    /// The memory of the marks of all pages.
    pub fn mark_bytes(&self) -> usize {
        self.mark_bytes
    }

    /// Moves the marks of one page into a gap, if they keep memory from being given back. The caller
    /// has begun a change of every version.
    pub fn compact_marks(&mut self) -> Progress {
        let pool = &self.common.marks;
        let outermost = self.pages.iter().max_by_key(|(_, page)| page.marks.end);
        let outlying = outermost.filter(|(_, page)| pool.is_outlying(&page.marks));
        let Some((slot, gap)) =
            outlying.and_then(|(slot, page)| Some((slot, pool.take_below(&page.marks)?)))
        else {
            return Progress::Done;
        };
        pool.give(self.pages.move_marks(slot, gap));
        Progress::More
    }
}
