//! `stats settings`: what was fixed at start, and what commands have changed since.

use crate::clock::Now;
use crate::command::service::Service;
use crate::store::Report;

pub fn stats(service: &Service, report: &Report, now: Now) -> Vec<(&'static str, String)> {
    let (options, policy) = (service.store.options(), service.store.policy(now));
    let yes_no = |yes: bool| if yes { "yes" } else { "no" }.to_owned();
    let largest_chunk = report.classes.iter().map(|class| class.chunk_bytes).max();
    let mut settings = vec![("maxbytes", report.limit_bytes.to_string())];
    settings.extend(service.host.settings());
    settings.extend([
        ("growth_factor", format!("{:.2}", options.growth_factor)),
        ("chunk_size", options.min_payload_bytes.to_string()),
        ("slab_chunk_max", largest_chunk.unwrap_or(0).to_string()),
        ("slab_reassign", yes_no(true)),
        ("slab_automove", policy.automove.to_string()),
        ("lru_crawler", yes_no(policy.crawler)),
        ("lru_crawler_sleep", policy.crawler_sleep_us.to_string()),
        ("lru_crawler_tocrawl", policy.crawler_tocrawl.to_string()),
        // There is no such thread, but tools read the queues' settings only if this says so.
        ("lru_maintainer_thread", yes_no(true)),
        ("lru_segmented", yes_no(policy.segmented)),
        ("hot_lru_pct", policy.hot_percent.to_string()),
        ("warm_lru_pct", policy.warm_percent.to_string()),
        ("hot_max_factor", format!("{:.2}", policy.hot_max_factor)),
        ("warm_max_factor", format!("{:.2}", policy.warm_max_factor)),
        ("temp_lru", yes_no(policy.temporary_ttl.is_some())),
        (
            "temporary_ttl",
            policy.temporary_ttl.unwrap_or(0).to_string(),
        ),
    ]);
    settings
}
