//! A walk over the items of some shards from the lowest rank to the highest, for a snapshot.
//!
//! Sorting every item would take memory in proportion to the cache. So the range of ranks is cut
//! into a few *slices*, each with about the same number of bytes of items, and one pass over the
//! marks finds the items of each slice. Items within a slice are not sorted.

use super::classes::ClassId;
use super::items::Items;
use super::mark_pool::MARKS_PER_LINE;
use super::rank::{Mark, Rank};
use super::slabs::Marked;
use super::value::Item;
use crate::clock::Now;

const SLICES: usize = 16;
/// About how many marks are sampled to choose the bounds of the slices.
const SAMPLED_MARKS: usize = 16 << 10;

/// The marks of one class in one shard, and which of them have been visited.
struct Part<'a> {
    items: &'a Items,
    class: ClassId,
    /// One word for each cache line of marks, with a bit for each mark that has been visited. The
    /// bounds alone could not tell that, because a hit may change a rank between two passes.
    visited: Vec<u16>,
}

/// Calls `visit` with each live item and hold, slice by slice. `next_slice` is called before each
/// slice, and so the same number of times whatever the shards hold.
pub fn walk<'a, E>(
    shards: impl Iterator<Item = &'a Items>,
    now: Now,
    mut next_slice: impl FnMut(),
    mut visit: impl FnMut(Item) -> Result<(), E>,
) -> Result<(), E> {
    let parts_of = |items: &'a Items| {
        items.slabs().classes().ids().map(move |class| {
            let visited = vec![0; items.slabs().mark_lines(class)];
            Part {
                items,
                class,
                visited,
            }
        })
    };
    let mut parts: Vec<_> = shards.flat_map(parts_of).collect();
    let mut found = Vec::new();
    for bound in slice_bounds(&parts, now) {
        next_slice();
        for part in &mut parts {
            let mut line = 0;
            while line < part.visited.len() {
                // Collect items from several lines before visiting them, so that their cache misses
                // overlap.
                while line < part.visited.len() && found.len() < MARKS_PER_LINE {
                    part.take_from_line(line, bound, now, &mut found);
                    line += 1;
                }
                let slabs = part.items.slabs();
                let items = found
                    .drain(..)
                    .filter(|it| slabs.holds_item(part.class, it));
                (items
                    .map(|it| part.items.get(it.item))
                    .filter(|item| !item.has_expired(now)))
                .try_for_each(&mut visit)?;
            }
        }
    }
    Ok(())
}

impl Part<'_> {
    /// Calls `visit` with each chunk in one line of marks that is in use and has not been visited,
    /// and with that chunk's rank.
    #[inline(always)]
    fn rank_line(&self, line: usize, now: Now, mut visit: impl FnMut(Marked, Rank)) {
        let ranking = &self.items.common().ranking;
        let tick = ranking.tick(now);
        self.items.slabs().visit_marks(self.class, line, |chunk| {
            if chunk.mark != Mark::FREE && self.visited[line] & bit_of(chunk) == 0 {
                visit(chunk, ranking.rank(chunk.mark, chunk.bytes as usize, tick));
            }
        });
    }

    /// Adds to `found` the line's unvisited items that rank no higher than `bound`, and notes them
    /// as visited.
    fn take_from_line(&mut self, line: usize, bound: Rank, now: Now, found: &mut Vec<Marked>) {
        let mut visited = self.visited[line];
        if visited != u16::MAX {
            self.rank_line(line, now, |chunk, rank| {
                if rank <= bound {
                    visited |= bit_of(chunk);
                    self.items.slabs().prefetch(chunk.item);
                    found.push(chunk);
                }
            });
        }
        self.visited[line] = visited;
    }
}

fn bit_of(chunk: Marked) -> u16 {
    1 << (chunk.place as usize % MARKS_PER_LINE)
}

/// Returns the highest rank of each slice, estimated from a sample of the marks.
fn slice_bounds(parts: &[Part], now: Now) -> [Rank; SLICES] {
    let lines = parts
        .iter()
        .flat_map(|part| (0..part.visited.len()).map(move |line| (part, line)));
    let items: usize = parts
        .iter()
        .map(|part| part.items.slabs().item_count(part.class))
        .sum();
    let mut ranks = Vec::new();
    for (part, line) in lines.step_by(items / SAMPLED_MARKS + 1) {
        part.rank_line(line, now, |chunk, rank| {
            ranks.push((rank, u64::from(chunk.bytes)))
        });
    }
    ranks.sort_unstable_by(|a, b| a.0.0.total_cmp(&b.0.0));
    let total_bytes: u64 = ranks.iter().map(|(_, bytes)| bytes).sum();
    let (mut bounds, mut bytes_below) = ([Rank::INFINITE; SLICES], 0);
    for (rank, bytes) in ranks {
        // The last slice keeps its infinite bound.
        let slice = (bytes_below * SLICES as u64 / total_bytes) as usize;
        bounds[slice..SLICES - 1].fill(rank);
        bytes_below += bytes;
    }
    bounds
}
