//! The `stats` commands. The stats themselves are declared in `crate::stats`.

mod settings;

use std::cell::LazyCell;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;

use super::service::Service;
use crate::clock::Now;
use crate::persist::Phase;
use crate::protocol::Escaped;
use crate::protocol::StatsGroup;
use crate::stats::{
    Answer, Prefixes, Stat, StatSources, classes, condition, flash, general, persistence, policy,
};
use crate::store::ClassId;

/// The general stats and the stats of each size class, all taken from one report of the store.
pub struct StatsSnapshot {
    pub general: Vec<Stat>,
    pub classes: BTreeMap<ClassId, Vec<Stat>>,
    /// The last class, which holds the items that are too large for a chunk.
    pub large_class: Option<ClassId>,
}

impl StatsSnapshot {
    /// Gathers the stats as they are now.
    pub fn take(service: &Service, now: Now) -> Self {
        // Read the phase before the store's report. Otherwise a load from disk could end between
        // the two, and its counts would be reported.
        let sources = sources(service, now);
        let mut report = service.store.admin().report_with_census(now);
        if matches!(sources.files.phase, Phase::Loading { .. }) {
            // These counts are reset when loading ends, and a counter metric must never fall, so
            // report them as zero until then.
            report.clear_events();
        }
        let totals = service.counters.totals();
        let mut snapshot = Self {
            general: general::stats(&sources, &report, &totals, now),
            classes: BTreeMap::new(),
            large_class: report.classes.last().map(|class| class.id),
        };
        snapshot.general.extend(classes::all_slabs(&report));
        snapshot.general.extend(condition::stats(&sources, &totals));
        (snapshot.general).extend(policy::stats(&service.store.admin().policy()));
        snapshot.general.extend(replication_stats(service, now));
        for group in [classes::items, classes::slabs] {
            for (class, stat) in group(&report, &totals) {
                snapshot.classes.entry(class).or_default().push(stat);
            }
        }
        snapshot
    }
}

fn sources(service: &Service, now: Now) -> StatSources<'_> {
    // Submit the pending changes first, because the replication offset must include every write
    // that has been acknowledged.
    service.persistence.log().submit();
    StatSources {
        store: &service.store,
        flash: service.flash.as_deref(),
        budget: &service.budget,
        watchers: &service.watchers,
        prefixes: &service.prefixes,
        sockets: &service.runtime.sockets,
        max_connections: service.network.max_connections,
        cpu_time: (service.runtime.cpu_time)(),
        certificate_age: service.runtime.certificate_age(),
        files: service.persistence.status(),
        replication: service.replication.status(now),
        fill: service.fill().map(|fill| fill.status()),
    }
}

fn replication_stats(service: &Service, now: Now) -> Vec<Stat> {
    let replication = &service.replication;
    persistence::of_replication(&replication.status(now), replication.contact())
}

/// Returns the lines of `stats detail dump` for the `limit` prefixes with the most requests.
pub fn prefix_lines(prefixes: &Prefixes, limit: usize) -> String {
    let mut totals = Vec::from_iter(prefixes.totals());
    totals.sort_by_key(|(_, it)| Reverse(it.gets + it.sets + it.deletes));
    let lines = totals.into_iter().take(limit).map(|(prefix, it)| {
        let prefix = Escaped::lightly(&prefix);
        format!(
            "PREFIX {prefix} get {} hit {} set {} del {}\r\n",
            it.gets, it.hits, it.sets, it.deletes
        )
    });
    lines.collect()
}

/// Calls `emit` with the name and value of each stat in `group`. For `stats reset`, it resets the
/// counters instead.
pub(super) fn list(
    service: &Service,
    group: StatsGroup,
    now: Now,
    mut emit: impl FnMut(&str, &str),
) {
    let mut emit = |name: &dyn fmt::Display, value: &dyn fmt::Display| {
        emit(&name.to_string(), &value.to_string())
    };
    // The report is made lazily, because it locks every shard and some groups do not need it.
    let report = LazyCell::new(|| service.store.report(now));
    let totals = LazyCell::new(|| service.counters.totals());
    match group {
        StatsGroup::General => {
            general::stats(&sources(service, now), &report, &totals, now)
                .iter()
                .for_each(|s| emit(&s.name, &s.value));
        }
        StatsGroup::Settings => {
            settings::stats(service, &report)
                .iter()
                .for_each(|(name, value)| emit(name, value));
        }
        StatsGroup::Items => {
            for (class, stat) in
                classes::items(&service.store.admin().report_with_census(now), &totals)
            {
                emit(&format_args!("items:{class}:{}", stat.name), &stat.value);
            }
        }
        StatsGroup::Slabs => {
            for (class, stat) in classes::slabs(&report, &totals) {
                emit(&format_args!("{class}:{}", stat.name), &stat.value);
            }
            for stat in classes::all_slabs(&report) {
                emit(&stat.name, &stat.value);
            }
        }
        StatsGroup::Sizes => match &report.sizes {
            Some(sizes) => sizes.iter().for_each(|(size, count)| emit(size, count)),
            None => emit(&"sizes_status", &"disabled"),
        },
        StatsGroup::Connections => {
            for info in service.runtime.sockets.describe(now) {
                let fd = info.descriptor;
                emit(&format_args!("{fd}:addr"), &info.address);
                if let Some(address) = &info.listen_address {
                    emit(&format_args!("{fd}:listen_addr"), address);
                }
                emit(&format_args!("{fd}:state"), &info.state);
                emit(
                    &format_args!("{fd}:secs_since_last_cmd"),
                    &info.idle_seconds,
                );
            }
        }
        StatsGroup::HotKeys => {
            for hot in service.hot_keys.iter().flat_map(|keys| keys.hottest(now)) {
                emit(&hot.key, &format_args!("{:.1}", hot.requests_per_second));
            }
        }
        StatsGroup::Extstore => {
            let segments = service.flash.iter().flat_map(|it| it.status().segments);
            for (number, segment) in segments.enumerate() {
                for (name, value) in flash::of_segment(segment) {
                    emit(&format_args!("{number}:{name}"), &value);
                }
            }
        }
        StatsGroup::Replication => {
            (replication_stats(service, now).iter()).for_each(|it| emit(&it.name, &it.value));
        }
        StatsGroup::Answer(question) => {
            for figure in service
                .answer(question, now)
                .iter()
                .flat_map(Answer::figures)
            {
                emit(&figure.stat.name, &figure.stat.value);
            }
        }
        StatsGroup::Reset => {
            (service.analysis).reset(&service.store, &service.counters, now);
            service.counters.reset();
            service.prefixes.reset();
            service.store.admin().reset_events(now);
        }
    }
}
