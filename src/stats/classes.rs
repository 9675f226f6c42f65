//! `stats items` and `stats slabs`: the figures of each size class that is in use.

use super::counters::{ClassCounter, CounterTotals};
use super::events;
use super::stat::{Metric, Stat};
use crate::store::{ClassId, ClassReport, LruQueue, PAGE_BYTES, StoreReport};

fn each_class(
    report: &StoreReport,
    stats: impl Fn(&ClassReport) -> Vec<Stat>,
) -> Vec<(ClassId, Stat)> {
    let labelled = |class: &ClassReport| {
        let id = class.id;
        stats(class).into_iter().map(move |stat| (id, stat))
    };
    report.classes.iter().flat_map(labelled).collect()
}

/// Returns the class's counts of hits by queue if `hits` is true, and otherwise all its other
/// counts.
fn counts(class: ClassId, totals: &CounterTotals, hits: bool) -> impl Iterator<Item = Stat> {
    (ClassCounter::ALL.iter())
        .filter(move |counter| ClassCounter::HITS.contains(counter) == hits)
        .map(move |&counter| totals.class_stat(class, counter))
}

/// Returns the lines of `stats items`.
#[rustfmt::skip]
pub fn items(report: &StoreReport, totals: &CounterTotals) -> Vec<(ClassId, Stat)> {
    each_class(report, |class| {
        let number = class.items;
        if number == 0 {
            return Vec::new();
        }
        let idle = |queue: LruQueue| class.idle_seconds[queue as usize];
        let mut stats = vec![Stat::level("number", number, "Items held.").named("current_items")];
        let metrics = ["hot_items", "warm_items", "cold_items", "temporary_items"];
        stats.extend(LruQueue::ALL.map(|queue| {
            Stat::level(format!("number_{}", queue.name()), class.queues[queue as usize], "Items that the name describes; an estimate in a large class.").named(metrics[queue as usize])
        }));
        stats.extend([
            Stat::level("age_hot", idle(LruQueue::Hot), "Idle seconds of the oldest item in HOT.").named("hot_age_seconds"),
            Stat::level("age_warm", idle(LruQueue::Warm), "Idle seconds of the oldest item in WARM.").named("warm_age_seconds"),
            Stat::level("age", idle(LruQueue::Cold), "Idle seconds of the oldest item in COLD.").named("items_age_seconds"),
            Stat::level("mem_requested", class.item_bytes, "Bytes of headers, keys and values.").shown_as(Metric::NamedCounter("mem_requested_bytes")),
            Stat::level("evicted_time", class.evicted_idle_seconds, "Idle seconds of the item last evicted.").shown_as(Metric::NamedCounter("items_evicted_time_seconds")),
        ]);
        if class.stubs > 0 {
            stats.push(Stat::level("number_on_flash", class.stubs, "Items whose value is on flash, so that their chunk has only the key."));
        }
        stats.extend(events::of_class(&class.events));
        stats.extend(counts(class.id, totals, true));
        stats
    })
}

/// Returns the lines of `stats slabs` for each class.
#[rustfmt::skip]
pub fn slabs(report: &StoreReport, totals: &CounterTotals) -> Vec<(ClassId, Stat)> {
    each_class(report, |class| {
        if class.pages == 0 {
            return Vec::new();
        }
        let chunks = class.pages * class.chunks_per_page;
        let hits = ClassCounter::HITS.iter().map(|&hits| totals.of_class(class.id, hits)).sum();
        let mut stats = vec![
            Stat::level("chunk_size", class.chunk_bytes, "Bytes in a chunk.").named("chunk_size_bytes"),
            Stat::level("chunks_per_page", class.chunks_per_page, "Chunks in a page.").named("chunks_per_page"),
            Stat::level("total_pages", class.pages, "Pages of the class.").named("current_pages"),
            Stat::level("total_chunks", chunks, "Chunks of the class.").named("current_chunks"),
            Stat::level("used_chunks", class.used_chunks, "Chunks in use.").named("chunks_used"),
            Stat::level("free_chunks", chunks - class.used_chunks, "Chunks not in use.").named("chunks_free"),
            Stat::level("free_chunks_end", 0, "Always 0, since free_chunks counts them all.").named("chunks_free_end"),
            Stat::count("get_hits", hits, "Keys that a read found.").shown_as(Metric::Command("get", "hit")),
        ];
        stats.extend(counts(class.id, totals, false));
        stats
    })
}

/// Returns the totals at the end of `stats slabs`.
#[rustfmt::skip]
pub fn all_slabs(report: &StoreReport) -> [Stat; 2] {
    let pages = report.classes.iter().map(|class| class.pages);
    [
        Stat::level("active_slabs", pages.clone().filter(|&pages| pages > 0).count(), "Classes that have pages."),
        Stat::level("total_malloced", pages.sum::<usize>() * PAGE_BYTES, "Bytes of the pages that classes have.").named("malloced_bytes"),
    ]
}
