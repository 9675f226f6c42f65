//! Stores the marks of a shard's items, and lets a search for victims read many marks at once.
//!
//! Each page of small items has an array of marks, which readers write without the lock. A large
//! item can start at any of its page's 2,048 blocks, so such an array would be nearly empty. Large
//! items are read only under the lock, so their marks can be in a plain list instead, the *roster*.
//!
//! A search reads both kinds in *lines* of 16 marks. Lines are numbered within their class.

use super::extent::Extent;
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

/// A chunk and its mark, as a search has seen them. The search has not read the chunk itself.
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
    /// Returns the chunk that is `chunks` places further on in a run of small chunks with the same
    /// mark.
    #[inline(always)]
    pub fn plus(self, chunks: u32) -> Self {
        Self {
            item: self.item.plus(chunks as usize),
            place: self.place + chunks,
            ..self
        }
    }
}

/// The large items of a shard with their marks, in no order. The head of each item records the
/// item's place in this list.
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

    /// Removes an item. The last entry of the list moves to the item's place.
    pub fn remove(&mut self, pages: &mut Pages, item: Handle) {
        let place = pages.chunk(item).roster_place();
        assert_eq!(self.0.swap_remove(place).item, item);
        if let Some(moved) = self.0.get_mut(place) {
            moved.place = place as u32;
            pages.chunk_mut(moved.item).set_roster_place(place);
        }
    }

    /// Returns the item's entry. This also works for the copy of an item that is being moved, since
    /// the copy's head records the same place.
    pub fn entry(&self, pages: &Pages, item: Handle) -> &Marked {
        &self.0[pages.chunk(item).roster_place()]
    }

    /// Like [`Self::entry`], for changing the entry.
    pub fn entry_mut(&mut self, pages: &Pages, item: Handle) -> &mut Marked {
        &mut self.0[pages.chunk(item).roster_place()]
    }

    /// Returns whether an entry that a search has seen is still in its place and unchanged.
    pub fn has(&self, entry: &Marked) -> bool {
        self.0.get(entry.place as usize) == Some(entry)
    }

    /// Returns the number of items.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Returns the entries of one line.
    #[inline(always)]
    pub fn line(&self, number: usize) -> &[Marked] {
        self.0
            .chunks(MARKS_PER_LINE)
            .nth(number)
            .unwrap_or_default()
    }
}

impl Slabs {
    /// Returns the ranking, which interprets the marks.
    #[inline(always)]
    pub fn ranking(&self) -> &Ranking {
        &self.common.ranking
    }

    /// Returns the item's mark.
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

    /// Returns the bytes that the item takes up: its chunk, or the head and value of a large item.
    pub fn taken_bytes(&self, item: Handle) -> usize {
        match self.class_of(item) {
            class if self.is_large(class) => self.roster.entry(&self.pages, item).bytes as usize,
            class => self.classes.chunk_bytes(class),
        }
    }

    /// Returns the number of lines of marks that the class has.
    #[inline]
    pub fn mark_lines(&self, class: ClassId) -> usize {
        match self.slots[class].first() {
            Some(&slot) if !self.is_large(class) => {
                self.pages_of(class) * self.pages[slot].marks.len() / MARKS_PER_LINE
            }
            _ => usize::from(self.is_large(class)) * self.roster.len().div_ceil(MARKS_PER_LINE),
        }
    }

    /// Returns the first chunk of a line in a class of small items, and the position of that
    /// chunk's mark among all marks of the store. Returns `None` if no chunk of the line has been
    /// used yet.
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

    /// Calls `visit` for each chunk of one line.
    #[inline(always)]
    pub fn visit_marks(&self, class: ClassId, line: usize, mut visit: impl FnMut(Marked)) {
        self.visit_runs(class, line, |first, len| {
            (0..len).for_each(|number| visit(first.plus(number)));
        });
    }

    /// Calls `visit` for each *run* in one line, with the run's first chunk and its length. A run
    /// is a sequence of neighbouring chunks that have the same mark.
    #[inline(always)]
    pub fn visit_runs(&self, class: ClassId, line: usize, mut visit: impl FnMut(Marked, u32)) {
        if self.is_large(class) {
            (self.roster.line(line).iter()).for_each(|&entry| visit(entry, 1));
        } else if let Some((first, first_mark)) = self.small_line(class, line) {
            let marks = &self.pages.all_marks()[first_mark..][..MARKS_PER_LINE];
            let mut run_ends = self.pages.all_marks().run_ends_from(first_mark);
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

    /// Starts loading what the removal of a large item will touch: its entry in the roster, the
    /// item that will take that entry's place, and the extents with which its memory may merge.
    pub fn prefetch_for_removal(&self, item: Handle) {
        if self.is_large(self.class_of(item)) {
            let first = Extent::of_item(item);
            let (before, after) = first.neighbours(&first.header(&self.pages));
            let last = self.roster.0.last().map(|it| Extent::of_item(it.item));
            let extents = [Some(before), after, last].into_iter().flatten();
            extents.for_each(|extent| extent.prefetch(&self.pages));
            prefetch(self.roster.entry(&self.pages, item));
        }
    }

    /// Starts loading the headers and keys of a run of `len` chunks.
    #[inline(always)]
    pub fn prefetch_run(&self, first: &Marked, len: u32) {
        let start = self.header(first.item).0.as_ptr();
        for number in 0..len as usize {
            prefetch_head(start.wrapping_add(number * first.bytes as usize));
        }
    }

    /// Returns whether a chunk that a search has seen holds an item. The mark alone does not show
    /// that, because a reader's late write can put a mark on a free chunk.
    #[inline(always)]
    pub fn holds_item(&self, class: ClassId, chunk: &Marked) -> bool {
        if self.is_large(class) {
            return self.roster.has(chunk);
        }
        let is_cut = |page: &SlabPage| page.class == class && chunk.item.chunk() < page.cut_chunks;
        self.pages.get(chunk.item.slot()).is_some_and(is_cut) && !self.header(chunk.item).is_free()
    }

    /// Returns whether the chunk holds an item that still has the mark that the search saw.
    #[inline(always)]
    pub fn is_unchanged(&self, class: ClassId, chunk: &Marked) -> bool {
        match self.is_large(class) {
            true => self.roster.has(chunk),
            false => self
                .revisit(class, *chunk, 1)
                .all(|(_, item)| item.is_some()),
        }
    }

    /// Returns the chunks of a run that a search has seen in a class of small items. Each chunk
    /// comes with its item, if it holds an item that still has the run's mark.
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

    /// Resets the mark of a chunk that a search has seen, if the chunk is free. This undoes a
    /// reader's late write, so that later searches do not pick the chunk again.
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

    /// Returns the bytes that the marks of all pages take up.
    pub fn mark_bytes(&self) -> usize {
        self.mark_bytes
    }

    /// Moves the shard's outermost array of marks into a gap nearer the start of the marks'
    /// mapping, if that array keeps memory from going back to the system. The caller must have
    /// begun a change of every version.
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
