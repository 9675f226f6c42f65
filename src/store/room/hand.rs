//! Finds low-ranked items in a class by sampling the class's marks.
//!
//! Each class has a *hand*, as in the CLOCK algorithm, which is a position among the class's marks.
//! Marks are read in *lines* of 16, which is one cache line. A search normally reads 4 to 8
//! lines, ranks their marks, and keeps the lowest 8 items as the next *victims*.
//!
//! Items that were written together lie together, so neighbouring lines would be a poor sample. The
//! hand therefore jumps through the lines in steps of the golden ratio. Every search then sees
//! lines from all over the class, and every line still has its turn.
//!
//! Neighbouring items with the same mark form a *run*, which is ranked once and becomes victims as
//! a whole. Under heavy writing, that saves most of the work.

use arrayvec::ArrayVec;

use crate::store::classes::ClassId;
use crate::store::items::Items;
use crate::store::rank::{Rank, Tick};
use crate::store::slabs::Marked;

const VICTIMS_PER_SEARCH: usize = 8;
const LINES_PER_SEARCH: usize = 8;
/// A search ends after this many lines if it has enough victims, and none of them ranks higher than
/// the usual victim. A store with a lower tier does not end its searches early: a spill costs far
/// more than a search, and the tier's log should get the values in the best order.
const MIN_LINES_PER_SEARCH: usize = 4;
/// An item is too good to be a victim if its rank is more than this many times the usual rank of
/// the class's victims.
const TOO_GOOD: f64 = 2.0;
/// A search that has found only items that are too good reads further lines, up to this many in
/// all.
const MAX_LINES_PER_SEARCH: usize = 64;
/// 2^32 divided by the golden ratio.
const GOLDEN_STEP: u32 = 0x9e37_79b9;

/// An item that is next to be evicted, unless it is used first.
#[derive(Clone, Copy)]
pub struct Victim {
    pub chunk: Marked,
    pub rank: Rank,
}

/// Neighbouring items that have the same mark, and so the same rank.
#[derive(Clone, Copy)]
pub struct MarkRun {
    pub first: Victim,
    pub len: u32,
}

/// The search for victims in one class of one shard.
#[derive(Default)]
pub struct Hand {
    /// The position of the last line that was read among the class's lines, as a fraction of 2^32.
    position: u32,
    /// The victims that are left from the last search, from the highest rank to the lowest.
    runs: ArrayVec<MarkRun, VICTIMS_PER_SEARCH>,
    /// The tick in which the victims were ranked. Ranks change with age, so the victims are
    /// discarded in any other tick.
    searched_at: Option<Tick>,
    /// The usual rank of a victim, which is normally the highest rank that the last search
    /// accepted. See `drop_too_good`.
    usual_rank: Rank,
}

/// The lowest-ranked runs that a search has met so far, in rising order of rank. The list keeps
/// only as many runs as it needs to hold `VICTIMS_PER_SEARCH` items.
#[derive(Default)]
struct Shortlist {
    runs: ArrayVec<MarkRun, { VICTIMS_PER_SEARCH + 1 }>,
    /// The number of items in `runs`.
    victims: u32,
}

impl Shortlist {
    fn is_full(&self) -> bool {
        self.victims >= VICTIMS_PER_SEARCH as u32
    }

    /// Adds the run if it is among the lowest. Returns the rank that a later run must be below to
    /// be worth offering, which is infinite until the list has enough victims.
    #[inline(always)]
    fn offer(&mut self, run: MarkRun) -> f32 {
        let (mut at, runs) = (self.runs.len(), &mut self.runs);
        // In a class with few lines, one search can read the same line twice.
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
        while let Some(highest) = self.runs.last().filter(|_| self.is_full()) {
            if self.victims - highest.len < VICTIMS_PER_SEARCH as u32 {
                // Return slightly less than the highest rank, so that rounding to `f32` does not
                // let further items of that same rank through.
                return highest.first.rank.times(0.999).0 as f32;
            }
            self.victims -= highest.len;
            self.runs.pop();
        }
        f32::INFINITY
    }
}

impl Hand {
    /// Returns the numbers of the next lines to read in a class that has `lines` lines, and moves
    /// the hand as they are taken. It yields `2 * lines` numbers, which is sure to reach every
    /// line.
    #[inline(always)]
    pub fn next_lines(&mut self, lines: usize) -> impl Iterator<Item = usize> {
        (0..2 * lines).map(move |_| step(&mut self.position, lines))
    }

    /// Returns the item that should be evicted next, and searches for more victims if none is left.
    ///
    /// A victim that has been used or removed since the search is skipped. So is an item that is
    /// being sent, since evicting it would free nothing until its readers finish.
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

    /// Returns whether the hand has a next victim that is not protected. An item is protected if it
    /// has just been written or is in TEMP.
    #[inline(always)]
    pub fn has_ordinary_victim(&self) -> bool {
        (self.runs.last()).is_some_and(|run| run.first.rank < Rank::PROTECTED)
    }

    /// Takes up to `count` of the next victims off the list, all from one run. The items may have
    /// been used or removed since the search, so the caller must check them.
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

    /// Prepares the next eviction, so that its cache misses overlap with other work. It prefetches
    /// the next victim's index bucket, or searches for more victims if none is left.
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

    /// Reads some lines of marks and keeps their lowest-ranked items as the next victims. It then
    /// prefetches those items.
    #[inline(never)]
    fn search(&mut self, items: &mut Items, class: ClassId, now: Tick) {
        let (slabs, ranking) = (items.slabs(), &items.common().ranking);
        let lines = slabs.mark_lines(class) * usize::from(slabs.item_count(class) > 0);
        // Prefetch all the lines first, so that their cache misses overlap.
        let mut ahead = self.position;
        for _ in 0..LINES_PER_SEARCH.min(lines) {
            slabs.prefetch_marks(class, step(&mut ahead, lines));
        }
        let acceptable = self.usual_rank.times(TOO_GOOD);
        let may_end_early = items.common().tier().is_none();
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
            let rank_of = |run: Option<&MarkRun>| run.map_or(Rank::INFINITE, |it| it.first.rank);
            let is_done = match read {
                ..MIN_LINES_PER_SEARCH => false,
                MIN_LINES_PER_SEARCH..LINES_PER_SEARCH => {
                    may_end_early
                        && shortlist.is_full()
                        && rank_of(shortlist.runs.last()) <= self.usual_rank
                }
                LINES_PER_SEARCH..MAX_LINES_PER_SEARCH => {
                    rank_of(shortlist.runs.first()) <= acceptable
                }
                MAX_LINES_PER_SEARCH.. => !shortlist.runs.is_empty(),
            };
            if is_done {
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
        items.events().of_class(class).moves_to_cold += victims;
    }

    /// Returns `runs` without the runs that rank too high to be victims, and updates the usual
    /// rank. Such runs are on the shortlist only because the search happened to read good items.
    /// The lowest run is always kept.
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
            // Even the lowest run was too good. Raise the usual rank only to the geometric mean of
            // that rank and the old limit, so that one unlucky search does not make the next
            // searches accept good items.
            true => Rank((lowest.0 * acceptable.0).sqrt()),
            false => runs[runs.len() - 1].first.rank,
        };
        runs
    }
}

/// Advances a hand's position, and returns the number of the line at the new position in a class
/// that has `lines` lines.
#[inline(always)]
fn step(position: &mut u32, lines: usize) -> usize {
    *position = position.wrapping_add(GOLDEN_STEP);
    (*position as usize * lines) >> u32::BITS
}
