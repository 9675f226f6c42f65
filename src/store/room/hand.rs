//! Finds the lowest-ranked items of a class, by looking at a few of its marks.
//!
//! A hand jumps over the class's lines of marks by the golden ratio. So every search sees lines from
//! all over the class, although items that were written together lie together, and every line has its
//! turn. One search ranks 128 marks and keeps the lowest 8 as the next victims. Neighbours with the same
//! mark are a *run*, which is ranked once and taken whole. That spares most of the work under heavy writing.

use arrayvec::ArrayVec;

use crate::store::classes::ClassId;
use crate::store::items::Items;
use crate::store::rank::{Rank, Tick};
use crate::store::slabs::Marked;

const VICTIMS_PER_SEARCH: usize = 8;
const LINES_PER_SEARCH: usize = 8;
/// An item is too good to be a victim if it ranks this many times higher than victims usually do.
const TOO_GOOD: f64 = 2.0;
/// A search that finds only such items goes on for up to so many lines.
const MAX_LINES_PER_SEARCH: usize = 64;
/// 2^32 divided by the golden ratio.
const GOLDEN_STEP: u32 = 0x9e37_79b9;

/// An item that is next to be evicted, unless it is used first.
#[derive(Clone, Copy)]
pub struct Victim {
    pub chunk: Marked,
    pub rank: Rank,
}

/// Neighbours with one mark, and so with one rank.
#[derive(Clone, Copy)]
pub struct MarkRun {
    pub first: Victim,
    pub len: u32,
}

/// The search for victims in one class of one shard.
#[derive(Default)]
pub struct Hand {
    /// The place of the last line that was read, as a fraction of 2^32.
    position: u32,
    /// The victims, from the highest rank to the lowest.
    runs: ArrayVec<MarkRun, VICTIMS_PER_SEARCH>,
    /// The tick in which the victims were ranked.
    searched_at: Option<Tick>,
    /// The rank of the best item that recent searches have had to take.
    usual_rank: Rank,
}

/// The runs with the lowest ranks that a search has met so far, from the lowest. It keeps as few as
/// together have enough victims.
#[derive(Default)]
struct Shortlist {
    runs: ArrayVec<MarkRun, { VICTIMS_PER_SEARCH + 1 }>,
    victims: u32,
}

impl Shortlist {
    /// Takes the run if it is among the lowest. Returns the rank to beat from now on.
    #[inline(always)]
    fn offer(&mut self, run: MarkRun) -> f32 {
        const ENOUGH: u32 = VICTIMS_PER_SEARCH as u32;
        let (mut at, runs) = (self.runs.len(), &mut self.runs);
        // A class with few lines shows some of them twice.
        let mut is_known = false;
        while at > 0 && runs[at - 1].first.rank >= run.first.rank {
            at -= 1;
            is_known |= runs[at].first.chunk.item == run.first.chunk.item;
        }
        if !is_known {
            runs.push(run);
            for index in (at + 1..runs.len()).rev() {
                runs[index] = runs[index - 1];
            }
            runs[at] = run;
            self.victims += run.len;
        }
        while let Some(highest) = runs.last().filter(|_| self.victims >= ENOUGH) {
            if self.victims - highest.len < ENOUGH {
                // A little less, so that rounding does not let the items of the same rank through.
                return highest.first.rank.times(0.999).0 as f32;
            }
            self.victims -= highest.len;
            runs.pop();
        }
        f32::INFINITY
    }
}

impl Hand {
    /// The numbers of the next lines, out of so many. Twice as many steps are sure to reach every line.
    #[inline(always)]
    pub fn next_lines(&mut self, lines: usize) -> impl Iterator<Item = usize> {
        (0..2 * lines).map(move |_| step(&mut self.position, lines))
    }

    /// The item that should go next. An item that is being sent is never a victim, since evicting it
    /// would free nothing until its readers finish.
    #[inline(always)]
    pub fn victim(&mut self, items: &mut Items, class: ClassId, now: Tick) -> Option<Victim> {
        if self.searched_at != Some(now) {
            self.runs.clear();
        }
        loop {
            if self.runs.is_empty() {
                self.search(items, class, now);
            }
            let (victim, slabs) = (self.runs.last()?.first, items.slabs());
            if slabs.is_unchanged(class, &victim.chunk) && !slabs.is_pinned(victim.chunk.item) {
                return Some(victim);
            }
            self.take(1);
            slabs.mend_mark(class, &victim.chunk);
            items.events().of_class(class).moves_within_lru += 1;
        }
    }

    /// Whether the hand has a next victim, which nothing protects.
    #[inline(always)]
    pub fn has_ordinary_victim(&self) -> bool {
        (self.runs.last()).is_some_and(|run| run.first.rank < Rank::PROTECTED)
    }

    /// Takes the next victims, as far as they are of one run and no more than `count`. They may have been
    /// used or removed since the search.
    #[inline(always)]
    pub fn take(&mut self, count: u32) -> Option<MarkRun> {
        let rest = self.runs.last_mut()?;
        if rest.len <= count {
            return self.runs.pop();
        }
        let taken = MarkRun {
            len: count,
            ..*rest
        };
        (rest.first.chunk, rest.len) = (rest.first.chunk.plus(count), rest.len - count);
        Some(taken)
    }

    /// Starts on the cache misses of the next eviction.
    #[inline(always)]
    pub fn look_ahead(&mut self, items: &mut Items, class: ClassId, now: Tick) {
        match self.runs.last().map(|run| run.first.chunk) {
            Some(next) if items.slabs().holds_item(class, &next) => {
                items.index().prefetch(items.hash_of(next.item));
            }
            Some(_) => {}
            None => self.search(items, class, now),
        }
    }

    #[inline(never)]
    fn search(&mut self, items: &mut Items, class: ClassId, now: Tick) {
        let (slabs, ranking) = (items.slabs(), &items.common().ranking);
        let lines = slabs.mark_lines(class) * usize::from(slabs.item_count(class) > 0);
        let acceptable = self.usual_rank.times(TOO_GOOD);
        let (mut shortlist, mut ceiling) = (Shortlist::default(), f32::INFINITY);
        for read in 1..=2 * lines {
            slabs.visit_runs(
                class,
                step(&mut self.position, lines),
                #[inline(always)]
                |chunk, len| {
                    if ranking.rough_rank(chunk.mark, chunk.bytes, now) < ceiling
                        && !slabs.is_pinned(chunk.item)
                    {
                        let rank = ranking.rank(chunk.mark, chunk.bytes as usize, now);
                        let first = Victim { chunk, rank };
                        ceiling = shortlist.offer(MarkRun { first, len });
                    }
                },
            );
            let is_enough =
                |lowest: &MarkRun| lowest.first.rank <= acceptable || read >= MAX_LINES_PER_SEARCH;
            if read >= LINES_PER_SEARCH && shortlist.runs.first().is_some_and(is_enough) {
                break;
            }
        }
        self.searched_at = Some(now);
        let mut victims = 0;
        for &run in self.drop_too_good(&shortlist.runs).iter().rev() {
            slabs.prefetch_run(&run.first.chunk, run.len);
            self.runs.push(run);
            victims += u64::from(run.len);
        }
        let mut ahead = self.position;
        for _ in 0..LINES_PER_SEARCH.min(lines) {
            slabs.prefetch_marks(class, step(&mut ahead, lines));
        }
        items.events().of_class(class).moves_to_cold += victims;
    }

    /// Spares the runs that were only the best of a bad draw, and learns the usual rank.
    fn drop_too_good<'a>(&mut self, runs: &'a [MarkRun]) -> &'a [MarkRun] {
        let Some(lowest) = runs.first().map(|run| run.first.rank) else {
            return runs;
        };
        let acceptable = self.usual_rank.times(TOO_GOOD);
        let limit = if lowest > acceptable {
            lowest.times(TOO_GOOD)
        } else {
            acceptable
        };
        let runs = &runs[..runs.partition_point(|run| run.first.rank <= limit)];
        self.usual_rank = match lowest > acceptable && acceptable > Rank(0.0) {
            // One unlucky search must not make the next ones careless, so this meets it halfway.
            true => Rank((lowest.0 * acceptable.0).sqrt()),
            false => runs[runs.len() - 1].first.rank,
        };
        runs
    }
}

/// Moves a hand's position on, and returns the number of the line there, out of so many.
#[inline(always)]
fn step(position: &mut u32, lines: usize) -> usize {
    *position = position.wrapping_add(GOLDEN_STEP);
    (*position as usize * lines) >> u32::BITS
}
