//! Finds the lowest-ranked items of a class, by looking at a few of its marks.
//!
//! A hand jumps over the class's lines of marks by the golden ratio. So every search sees lines from
//! all over the class, although items that were written together lie together, and every line has its
//! turn. One search ranks 128 marks and keeps the lowest 8 as the next victims. Neighbours with the same
//! mark are a *run*, which is ranked once and taken whole. That spares most of the work under heavy writing.

use arrayvec::ArrayVec;

use crate::store::classes::ClassId;
use crate::store::items::Items;
use crate::store::mark_pool::MARKS_PER_LINE;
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

/// The search for victims in one class of one shard.
#[derive(Default)]
pub struct Hand {
    /// The place of the last line that was read, as a fraction of 2^32.
    position: u32,
    /// From the highest rank to the lowest.
    victims: ArrayVec<Victim, { VICTIMS_PER_SEARCH + MARKS_PER_LINE }>,
    /// The tick in which the victims were ranked.
    searched_at: Option<Tick>,
    /// The rank of the best item that recent searches have had to take.
    usual_rank: Rank,
}

/// The runs with the lowest ranks that a search has met so far, from the lowest, with their lengths.
#[derive(Default)]
struct Shortlist(ArrayVec<(Victim, u32), VICTIMS_PER_SEARCH>);

impl Shortlist {
    /// Takes the run if it is among the lowest. Returns the rank to beat from now on.
    #[inline(always)]
    fn offer(&mut self, first: Victim, len: u32) -> f32 {
        let (mut at, runs) = (self.0.len(), &mut self.0);
        // A class with few lines shows some of them twice.
        let mut is_known = false;
        while at > 0 && runs[at - 1].0.rank >= first.rank {
            at -= 1;
            is_known |= runs[at].0.chunk.item == first.chunk.item;
        }
        if at < VICTIMS_PER_SEARCH && !is_known {
            let _ = runs.try_push((first, len));
            for index in (at + 1..runs.len()).rev() {
                runs[index] = runs[index - 1];
            }
            runs[at] = (first, len);
        }
        match runs.get(VICTIMS_PER_SEARCH - 1) {
            // A little less, so that rounding does not let the items of the same rank through.
            Some((highest, _)) => highest.rank.times(0.999).0 as f32,
            None => f32::INFINITY,
        }
    }

    /// The lowest runs that together have enough victims.
    fn lowest(&self) -> &[(Victim, u32)] {
        let mut count = 0;
        let is_needed = |(_, len): &&(Victim, u32)| {
            count += *len as usize;
            count - (*len as usize) < VICTIMS_PER_SEARCH
        };
        &self.0[..self.0.iter().take_while(is_needed).count()]
    }
}

impl Hand {
    /// The numbers of the next lines, out of so many. Twice as many steps are sure to reach every line.
    #[inline(always)]
    pub fn next_lines(&mut self, lines: usize) -> impl Iterator<Item = usize> {
        (0..2 * lines).map(move |_| self.step(lines))
    }

    #[inline(always)]
    fn step(&mut self, lines: usize) -> usize {
        self.position = self.position.wrapping_add(GOLDEN_STEP);
        (self.position as usize * lines) >> u32::BITS
    }

    /// The item that should go next. An item that is being sent is never a victim, since evicting it
    /// would free nothing until its readers finish.
    #[inline(always)]
    pub fn victim(&mut self, items: &mut Items, class: ClassId, now: Tick) -> Option<Victim> {
        if self.searched_at != Some(now) {
            self.victims.clear();
        }
        loop {
            if self.victims.is_empty() {
                self.search(items, class, now);
            }
            let victim = *self.victims.last()?;
            let slabs = items.slabs();
            if slabs.is_unchanged(class, &victim.chunk) && !slabs.is_pinned(victim.chunk.item) {
                return Some(victim);
            }
            self.victims.pop();
            items.slabs_mut().mend_mark(class, &victim.chunk);
            items.events().of_class(class).moves_within_lru += 1;
        }
    }

    /// Forgets the victim, which has been evicted, and starts on the cache misses of the next.
    #[inline(always)]
    pub fn advance(&mut self, items: &mut Items, class: ClassId, now: Tick) {
        self.victims.pop();
        match self.victims.last() {
            Some(next) if items.slabs().holds_item(class, &next.chunk) => {
                let hash = items.hash_of(next.chunk.item);
                items.index_mut().prefetch(hash);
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
                self.step(lines),
                #[inline(always)]
                |chunk, len| {
                    if ranking.rough_rank(chunk.mark, chunk.bytes, now) < ceiling
                        && !slabs.is_pinned(chunk.item)
                    {
                        let rank = ranking.rank(chunk.mark, chunk.bytes as usize, now);
                        ceiling = shortlist.offer(Victim { chunk, rank }, len);
                    }
                },
            );
            let is_enough = |(lowest, _): &(Victim, _)| {
                lowest.rank <= acceptable || read >= MAX_LINES_PER_SEARCH
            };
            if read >= LINES_PER_SEARCH && shortlist.0.first().is_some_and(is_enough) {
                break;
            }
        }
        self.searched_at = Some(now);
        for &(Victim { chunk, rank }, len) in self.drop_too_good(shortlist.lowest()).iter().rev() {
            for chunk in (0..len).rev().map(|number| chunk.plus(number)) {
                slabs.prefetch(chunk.item);
                self.victims.push(Victim { chunk, rank });
            }
        }
        let mut ahead = Self {
            position: self.position,
            ..Self::default()
        };
        (ahead.next_lines(lines).take(LINES_PER_SEARCH))
            .for_each(|line| slabs.prefetch_marks(class, line));
        items.events().of_class(class).moves_to_cold += self.victims.len() as u64;
    }

    /// Spares the runs that were only the best of a bad draw, and learns the usual rank.
    fn drop_too_good<'a>(&mut self, runs: &'a [(Victim, u32)]) -> &'a [(Victim, u32)] {
        let Some(&(Victim { rank: lowest, .. }, _)) = runs.first() else {
            return runs;
        };
        let acceptable = self.usual_rank.times(TOO_GOOD);
        let limit = if lowest > acceptable {
            lowest.times(TOO_GOOD)
        } else {
            acceptable
        };
        let runs = &runs[..runs.partition_point(|(first, _)| first.rank <= limit)];
        self.usual_rank = match lowest > acceptable && acceptable > Rank(0.0) {
            // One unlucky search must not make the next ones careless, so this meets it halfway.
            true => Rank((lowest.0 * acceptable.0).sqrt()),
            false => runs[runs.len() - 1].0.rank,
        };
        runs
    }
}
