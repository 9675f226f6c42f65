//! Turns stats into metrics.
//!
//! A stat that Prometheus's memcached_exporter knows gets its name, labels and type, so that
//! dashboards and alerts carry over. Any other becomes `ringcached_<stat>` without being listed here.

use super::exposition::{Exposition, Kind};
use crate::command::Snapshot;
use crate::stats::{Stat, Value};

/// Stats that the exporter calls counters, though they are not declared as counts.
const ALSO_COUNTERS: [&str; 4] = [
    "rusage_user",
    "rusage_system",
    "mem_requested",
    "evicted_time",
];

/// Each setting, its name after `memcached_lru_crawler_`, and its meaning.
#[rustfmt::skip]
const SETTINGS: [(&str, &str, &str); 8] = [
    ("lru_crawler", "enabled", "1 if expired items are swept in the background."),
    ("lru_crawler_sleep", "sleep", "Microseconds of rest between steps of the sweep."),
    ("lru_crawler_tocrawl", "to_crawl", "The limit on a round of the sweep, or 0."),
    ("lru_maintainer_thread", "maintainer_thread", "Always 1, since the loops keep the queues."),
    ("hot_lru_pct", "hot_percent", "The share of a class that HOT may hold."),
    ("warm_lru_pct", "warm_percent", "The share of a class that WARM may hold."),
    ("hot_max_factor", "hot_max_factor", "The limit on idle time in HOT, relative to COLD."),
    ("warm_max_factor", "warm_max_factor", "The limit on idle time in WARM, relative to COLD."),
];

pub fn add_stats(metrics: &mut Exposition, snapshot: &Snapshot) {
    let up = metrics.family(
        "memcached_up",
        Kind::Gauge,
        "1 whenever the server answers.",
    );
    up.add(&[], 1);
    add_group(metrics, &snapshot.general, None);
    for (class, stats) in &snapshot.classes {
        add_group(metrics, stats, Some(&class.to_string()));
    }
    for (setting, value) in &snapshot.settings {
        if let Some((_, name, help)) = SETTINGS.iter().find(|(known, ..)| known == setting) {
            let number = match value.as_str() {
                "yes" => "1",
                "no" => "0",
                number => number,
            };
            let name = format!("memcached_lru_crawler_{name}");
            metrics.family(name, Kind::Gauge, help).add(&[], number);
        }
    }
}

/// Adds the stats of the whole server, or those of one class.
pub(super) fn add_group(metrics: &mut Exposition, stats: &[Stat], class: Option<&str>) {
    let scope = class.map_or("", |_| "slab_");
    let known_name = class.map_or(general_name as fn(&str) -> _, |_| class_name);
    for stat in stats {
        let mut labels = Vec::from_iter(class.map(|class| ("slab", class)));
        let (mut help, mut value) = (stat.help, &stat.value);
        let counts = matches!(value, Value::Count(_)) || ALSO_COUNTERS.contains(&&*stat.name);
        let plain_sets;
        let name = if let Some((command, status)) = command(&stat.name) {
            if command == "set" {
                plain_sets = Value::Count(sets_without_cas(stats));
                value = &plain_sets;
            }
            labels.extend([("command", command), ("status", status)]);
            help = "Commands by outcome. Each key of a multi-get counts.";
            format!("memcached_{scope}commands_total")
        } else if let Some(queue) = stat.name.strip_prefix("hits_to_") {
            labels.push(("lru", if queue == "temp" { "temporary" } else { queue }));
            help = "Reads that found an item, by its queue.";
            format!("memcached_{scope}lru_hits_total")
        } else if let Some(name) = known_name(&stat.name) {
            format!("memcached_{scope}{name}")
        } else if let Value::Text(text) = &stat.value {
            value = &Value::Level(1);
            let label = stat.name.trim_start_matches("ringcached_");
            labels.push((label, text));
            match stat.name.as_str() {
                "version" => "memcached_version".to_owned(),
                _ => format!("ringcached_{scope}{label}_info"),
            }
        } else if counts {
            let name = stat.name.trim_end_matches("_total");
            format!("ringcached_{scope}{name}_total")
        } else {
            format!("ringcached_{scope}{}", stat.name)
        };
        let kind = if counts { Kind::Counter } else { Kind::Gauge };
        metrics.family(name, kind, help).add(&labels, value);
    }
}

/// The `command` and `status` labels of a stat that is part of `commands_total`.
fn command(stat: &str) -> Option<(&str, &str)> {
    Some(match stat.split_once('_')? {
        ("cmd", command @ ("set" | "flush")) => (command, "hit"),
        (command @ ("get" | "delete" | "incr" | "decr" | "cas" | "touch"), status) => {
            match status {
                "hits" => (command, "hit"),
                "misses" => (command, "miss"),
                "badval" => (command, "badval"),
                _ => return None,
            }
        }
        _ => return None,
    })
}

/// `cmd_set` includes compare-and-swaps, which the exporter shows apart.
fn sets_without_cas(stats: &[Stat]) -> u64 {
    let count = |name: &str| match stats.iter().find(|stat| stat.name == name) {
        Some(&Stat {
            value: Value::Count(count),
            ..
        }) => count,
        _ => 0,
    };
    count("cmd_set").saturating_sub(count("cas_hits") + count("cas_misses") + count("cas_badval"))
}

/// The exporter's name after `memcached_`.
fn general_name(stat: &str) -> Option<&'static str> {
    Some(match stat {
        "uptime" => "uptime_seconds",
        "time" => "time_seconds",
        "rusage_user" => "process_user_cpu_seconds_total",
        "rusage_system" => "process_system_cpu_seconds_total",
        "bytes_read" => "read_bytes_total",
        "bytes_written" => "written_bytes_total",
        "curr_connections" => "current_connections",
        "max_connections" => "max_connections",
        "total_connections" => "connections_total",
        "rejected_connections" => "connections_rejected_total",
        "conn_yields" => "connections_yielded_total",
        "listen_disabled_num" => "connections_listener_disabled_total",
        "accepting_conns" => "accepting_connections",
        "bytes" => "current_bytes",
        "limit_maxbytes" => "limit_bytes",
        "total_malloced" => "malloced_bytes",
        "curr_items" => "current_items",
        "total_items" => "items_total",
        "evictions" => "items_evicted_total",
        "reclaimed" => "items_reclaimed_total",
        "store_too_large" => "item_too_large_total",
        "store_no_memory" => "item_no_memory_total",
        "direct_reclaims" => "direct_reclaims_total",
        "lru_crawler_starts" => "lru_crawler_starts_total",
        "crawler_reclaimed" => "lru_crawler_reclaimed_total",
        "crawler_items_checked" => "lru_crawler_items_checked_total",
        "moves_to_cold" => "lru_crawler_moves_to_cold_total",
        "moves_to_warm" => "lru_crawler_moves_to_warm_total",
        "moves_within_lru" => "lru_crawler_moves_within_lru_total",
        _ => return None,
    })
}

/// The exporter's name after `memcached_slab_`.
fn class_name(stat: &str) -> Option<&'static str> {
    Some(match stat {
        "number" => "current_items",
        "number_hot" => "hot_items",
        "number_warm" => "warm_items",
        "number_cold" => "cold_items",
        "number_temp" => "temporary_items",
        "age" => "items_age_seconds",
        "age_hot" => "hot_age_seconds",
        "age_warm" => "warm_age_seconds",
        "mem_requested" => "mem_requested_bytes",
        "crawler_reclaimed" => "items_crawler_reclaimed_total",
        "evicted" => "items_evicted_total",
        "evicted_nonzero" => "items_evicted_nonzero_total",
        "evicted_time" => "items_evicted_time_seconds",
        "evicted_unfetched" => "items_evicted_unfetched_total",
        "expired_unfetched" => "items_expired_unfetched_total",
        "outofmemory" => "items_outofmemory_total",
        "reclaimed" => "items_reclaimed_total",
        "tailrepairs" => "items_tailrepairs_total",
        "moves_to_cold" => "items_moves_to_cold",
        "moves_to_warm" => "items_moves_to_warm",
        "moves_within_lru" => "items_moves_within_lru",
        "chunk_size" => "chunk_size_bytes",
        "chunks_per_page" => "chunks_per_page",
        "total_pages" => "current_pages",
        "total_chunks" => "current_chunks",
        "used_chunks" => "chunks_used",
        "free_chunks" => "chunks_free",
        "free_chunks_end" => "chunks_free_end",
        _ => return None,
    })
}
