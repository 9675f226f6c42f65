//! Assembles the output of `stats` without an argument.

use std::time::Duration;

use super::counters::{ClassCounter, Counter, CounterTotals};
use super::cpu::CpuTime;
use super::prefixes::Prefixes;
use super::sockets::SocketTable;
use super::stat::{Metric, Stat, StatValue};
use super::watchers::Watchers;
use super::{compression, events, flash, persistence, warming};
use crate::budget::Budget;
use crate::clock::Now;
use crate::flash::Flash;
use crate::protocol::VERSION;
use crate::store::{Store, StoreReport};
use crate::{fill, persist, replication};

/// The parts of the server that the stats are read from, besides the store's report and the
/// counters.
pub struct StatSources<'a> {
    pub store: &'a Store,
    pub flash: Option<&'a Flash>,
    pub budget: &'a Budget,
    pub sockets: &'a SocketTable,
    pub watchers: &'a Watchers,
    pub prefixes: &'a Prefixes,
    pub max_connections: usize,
    pub cpu_time: CpuTime,
    /// The time since the TLS certificates were last read, if there are any.
    pub certificate_age: Option<Duration>,
    pub files: persist::PersistenceStatus,
    pub replication: replication::ReplicationStatus,
    pub fill: Option<fill::FillStatus>,
}

/// Returns every line of `stats`, in order.
pub fn stats(
    sources: &StatSources,
    report: &StoreReport,
    totals: &CounterTotals,
    now: Now,
) -> Vec<Stat> {
    [
        process(sources, now),
        commands(totals),
        memory(report),
        occasional(sources),
        sources
            .flash
            .map_or(Vec::new(), |it| flash::stats(&it.status())),
        compression::stats(sources.store.dictionaries()),
        sources.watchers.stats().into(),
        persistence::stats(&sources.files, &sources.replication),
        warming::stats(sources.fill),
    ]
    .concat()
}

#[rustfmt::skip]
fn process(sources: &StatSources, now: Now) -> Vec<Stat> {
    let (sockets, text) = (sources.sockets, |text: &str| StatValue::Text(text.to_owned()));
    let (CpuTime { user, system }, transfers) = (sources.cpu_time, sources.store.transfers());
    vec![
        Stat::level("pid", std::process::id(), "Process id."),
        Stat::count("uptime", now.uptime_seconds(), "Seconds since the start.").named("uptime_seconds"),
        Stat::level("time", now.unix_seconds(), "Unix time.").named("time_seconds"),
        Stat::new("version", text(VERSION), "The memcached release whose protocol is spoken.").named("version"),
        Stat::new("ringcached_version", text(env!("CARGO_PKG_VERSION")), "The ringcached release."),
        Stat::level("pointer_size", usize::BITS, "Bits in a pointer."),
        Stat::new("rusage_user", StatValue::Seconds(user.as_secs_f64()), "CPU time in the process.").shown_as(Metric::NamedCounter("process_user_cpu_seconds_total")),
        Stat::new("rusage_system", StatValue::Seconds(system.as_secs_f64()), "CPU time in the kernel.").shown_as(Metric::NamedCounter("process_system_cpu_seconds_total")),
        Stat::level("threads", sources.store.options().threads, "Threads that serve requests."),
        Stat::level("max_connections", sources.max_connections, "The connection limit.").named("max_connections"),
        Stat::level("curr_connections", sockets.open_connections(), "Open client connections.").named("current_connections"),
        Stat::level("connection_structures", sockets.open_connections(), "One for each open connection."),
        Stat::level("accepting_conns", sockets.is_accepting(), "1 unless accepting is paused.").named("accepting_connections"),
        Stat::count("detail_uncounted", sources.prefixes.uncounted(), "Requests that stats detail left out, as its table was full."),
        Stat::level("buffer_bytes", sources.budget.used_bytes(), "Bytes of the buffer budget in use."),
        Stat::level("transfer_bytes", transfers.bytes().max(transfers.blocked_bytes()), "Bytes of unfinished uploads and of dead items that are still being sent, or of the pages that such values block if that is more."),
        Stat::level("transfer_limit_bytes", transfers.share_bytes(), "The share of the memory limit that those may hold."),
    ]
}

/// Returns the stats that exist only on some systems or with some settings.
#[rustfmt::skip]
fn occasional(sources: &StatSources) -> Vec<Stat> {
    let stats = [
        sources.store.huge_pages_percent().map(|percent| Stat::level("huge_pages_percent", percent, "Percent of the store's resident memory that lies in huge pages, by a sample.")),
        sources.certificate_age.map(|age| Stat::level("time_since_server_cert_refresh", age.as_secs(), "Seconds since the TLS certificates were last read.")),
    ];
    stats.into_iter().flatten().collect()
}

#[rustfmt::skip]
fn commands(totals: &CounterTotals) -> Vec<Stat> {
    let hits: u64 = ClassCounter::HITS.iter().map(|&hits| totals.of_all_classes(hits)).sum();
    let touches = totals.of_all_classes(ClassCounter::touch_hits) + totals.get(Counter::touch_misses);
    let mut stats = vec![
        Stat::count("cmd_get", hits + totals.get(Counter::get_misses), "Keys that were asked for."),
        Stat::count("cmd_touch", touches, "Keys that were touched, also by a read."),
        Stat::count("get_hits", hits, "Keys that a read found.").shown_as(Metric::Command("get", "hit")),
        Stat::count("get_flushed", 0, "Always 0, since a flush removes its items at once."),
    ];
    let general = Counter::ALL.iter()
        .filter(|counter| !Counter::ONLY_IN_METRICS.contains(counter))
        .map(|&counter| totals.stat(counter));
    let by_class = ClassCounter::ALL.iter()
        .filter(|&counter| !ClassCounter::HITS.contains(counter) && *counter != ClassCounter::cmd_set)
        .map(|&counter| counter.stat(totals.of_all_classes(counter)));
    stats.extend(by_class.chain(general));
    stats
}

#[rustfmt::skip]
fn memory(report: &StoreReport) -> Vec<Stat> {
    let (events, class_events) = (&report.events, report.class_events());
    let mut stats = vec![
        Stat::level("limit_maxbytes", report.limit_bytes, "The limit on items and index.").named("limit_bytes"),
        Stat::level("bytes", report.item_bytes(), "Bytes of headers, keys and values.").named("current_bytes"),
        Stat::level("curr_items", report.items(), "Items held.").named("current_items"),
        Stat::count("total_items", events.items_stored, "Items stored.").named("items_total"),
        Stat::count("evictions", class_events.evicted, "Live items dropped to make room.").named("items_evicted_total"),
        Stat::level("delete_holds", report.holds, "Keys held by a timed delete."),
        Stat::level("shards", report.shards, "Separately locked parts of the store."),
        Stat::level("hash_power_level", report.index_slots.ilog2(), "The index has at least 2 to this power slots."),
        Stat::level("hash_bytes", report.index_bytes, "Bytes of the index."),
        Stat::level("hash_is_expanding", report.index_resizing, "1 while an index is changing size."),
        Stat::level("slab_global_page_pool", report.free_pages, "Pages that are not in use."),
        Stat::level("slab_reassign_running", report.moving_page, "1 while a page is being moved."),
        Stat::count("slabs_moved", events.pages_moved, "Pages taken away from a class."),
        Stat::count("slab_reassign_rescues", events.items_rescued, "Items copied out of a moved page."),
        Stat::count("slab_reassign_chunk_rescues", events.extents_rescued, "Extents of large values copied out of a moved page."),
        Stat::level("lru_crawler_running", report.sweeping, "1 while expired items are being swept."),
        Stat::count("lru_crawler_starts", events.sweeps_started, "Rounds of the expiry sweep.").named("lru_crawler_starts_total"),
    ];
    stats.extend(events::of_all_classes(&class_events));
    stats
}
