//! `stats items` and `stats slabs`: the figures of each size class that is in use.

use crate::stats::{ClassCounter, Stat, Totals};
use crate::store::{ClassId, ClassReport, PAGE_BYTES, Queue, Report};

fn each_class(report: &Report, stats: impl Fn(&ClassReport) -> Vec<Stat>) -> Vec<(ClassId, Stat)> {
    let labelled = |class: &ClassReport| {
        let id = class.id;
        stats(class).into_iter().map(move |stat| (id, stat))
    };
    report.classes.iter().flat_map(labelled).collect()
}

/// The class's counts of hits by queue, or all its other counts.
fn counts(class: ClassId, totals: &Totals, hits: bool) -> impl Iterator<Item = Stat> {
    (ClassCounter::ALL.iter())
        .filter(move |(counter, ..)| ClassCounter::HITS.contains(counter) == hits)
        .map(move |&(counter, name, help)| Stat::count(name, totals.of_class(class, counter), help))
}

#[rustfmt::skip]
pub fn items(report: &Report, totals: &Totals) -> Vec<(ClassId, Stat)> {
    each_class(report, |class| {
        let number: usize = class.items.iter().sum();
        if number == 0 {
            return Vec::new();
        }
        let idle = |queue: Queue| class.idle_seconds[queue as usize];
        let mut stats = vec![Stat::level("number", number, "Items held.")];
        stats.extend(Queue::ALL.map(|queue| {
            Stat::level(format!("number_{}", queue.name()), class.items[queue as usize], "Items in the queue.")
        }));
        stats.extend([
            Stat::level("age_hot", idle(Queue::Hot), "Idle seconds of the oldest item in HOT."),
            Stat::level("age_warm", idle(Queue::Warm), "Idle seconds of the oldest item in WARM."),
            Stat::level("age", idle(Queue::Cold), "Idle seconds of the oldest item in COLD."),
            Stat::level("mem_requested", class.item_bytes, "Bytes of headers, keys and values."),
            Stat::level("evicted_time", class.evicted_idle_seconds, "Idle seconds of the item last evicted."),
        ]);
        stats.extend(class.events.counts().map(|(name, help, count)| Stat::count(name, count, help)));
        stats.extend(counts(class.id, totals, true));
        stats
    })
}

#[rustfmt::skip]
pub fn slabs(report: &Report, totals: &Totals) -> Vec<(ClassId, Stat)> {
    each_class(report, |class| {
        if class.pages == 0 {
            return Vec::new();
        }
        let chunks = class.pages * class.chunks_per_page;
        let hits = ClassCounter::HITS.iter().map(|&hits| totals.of_class(class.id, hits)).sum();
        let mut stats = vec![
            Stat::level("chunk_size", class.chunk_bytes, "Bytes in a chunk."),
            Stat::level("chunks_per_page", class.chunks_per_page, "Chunks in a page."),
            Stat::level("total_pages", class.pages, "Pages of the class."),
            Stat::level("total_chunks", chunks, "Chunks of the class."),
            Stat::level("used_chunks", class.used_chunks, "Chunks in use."),
            Stat::level("free_chunks", chunks - class.used_chunks, "Chunks not in use."),
            Stat::level("free_chunks_end", 0, "Always 0, since free_chunks counts them all."),
            Stat::count("get_hits", hits, "Keys that a read found."),
        ];
        stats.extend(counts(class.id, totals, false));
        stats
    })
}

/// The lines that end `stats slabs`.
#[rustfmt::skip]
pub fn all_slabs(report: &Report) -> [Stat; 2] {
    let pages = report.classes.iter().map(|class| class.pages);
    [
        Stat::level("active_slabs", pages.clone().filter(|&pages| pages > 0).count(), "Classes that have pages."),
        Stat::level("total_malloced", pages.sum::<usize>() * PAGE_BYTES, "Bytes of the pages that classes have."),
    ]
}
