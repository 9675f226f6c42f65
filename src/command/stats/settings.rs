//! `stats settings`: what was fixed at start, and what commands have changed since.

use crate::command::service::Service;
use crate::config::Live;
use crate::store::StoreReport;

/// Returns the name and value of every setting that a client may see.
pub fn stats(service: &Service, report: &StoreReport) -> Vec<(&'static str, String)> {
    let live = Live {
        memory_bytes: report.limit_bytes,
        policy: service.store.admin().policy(),
        verbosity: service.runtime.verbosity(),
        driver: service.runtime.driver().map(str::to_owned),
    };
    let largest_chunk = report.classes.iter().map(|class| class.chunk_bytes).max();
    let mut settings = live.settings();
    settings.extend_from_slice(service.runtime.settings());
    settings.push(("slab_chunk_max", largest_chunk.unwrap_or(0).to_string()));
    let detail = if service.prefixes.is_enabled() {
        "yes"
    } else {
        "no"
    };
    settings.push(("detail_enabled", detail.to_owned()));
    settings
}
