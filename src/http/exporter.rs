//! Turns stats into metrics, as each stat's [`Metric`] says.

use super::exposition::{Exposition, MetricType};
use crate::command::StatsSnapshot;
use crate::stats::{Metric, Stat, StatValue};

/// Adds a metric for every stat in the snapshot.
pub fn add_stats(metrics: &mut Exposition, snapshot: &StatsSnapshot) {
    let up = metrics.family(
        "memcached_up",
        MetricType::Gauge,
        "1 whenever the server answers.",
    );
    up.add(&[], 1);
    add_group(metrics, &snapshot.general, None);
    for (class, stats) in &snapshot.classes {
        add_group(metrics, stats, Some(&class.to_string()));
    }
    if let Some(class) = snapshot.large_class {
        let help = "The class of the items that are too large for a chunk.";
        let family = metrics.family("ringcached_large_slab_info", MetricType::Gauge, help);
        family.add(&[("slab", &class.to_string())], 1);
    }
}

/// Adds a metric for each stat. `class` is the stats' size class, or `None` if they describe the
/// whole server.
pub(super) fn add_group(metrics: &mut Exposition, stats: &[Stat], class: Option<&str>) {
    let scope = class.map_or("", |_| "slab_");
    for stat in stats {
        let mut labels = Vec::from_iter(class.map(|class| ("slab", class)));
        let (mut help, mut value) = (stat.help, stat.metric_value.as_ref().unwrap_or(&stat.value));
        let counts = matches!(value, StatValue::Count(_) | StatValue::TotalSeconds(_))
            || matches!(stat.metric, Metric::NamedCounter(_));
        let mut own_name = match counts {
            true => format!("{}_total", stat.name.trim_end_matches("_total")),
            false => stat.name.clone(),
        };
        if let StatValue::Text(text) = value {
            let label = stat.name.trim_start_matches("ringcached_");
            labels.push((label, text));
            (value, own_name) = (&StatValue::Level(1), format!("{label}_info"));
        }
        let name = match stat.metric {
            Metric::Own => format!("ringcached_{scope}{own_name}"),
            Metric::Named(name) | Metric::NamedCounter(name) => format!("memcached_{scope}{name}"),
            Metric::Command(command, status) => {
                labels.extend([("command", command), ("status", status)]);
                help = "Commands by outcome. Each key of a multi-get counts.";
                format!("memcached_{scope}commands_total")
            }
            Metric::QueueHits(queue) => {
                labels.push(("lru", queue));
                help = "Reads that found an item, by its queue.";
                format!("memcached_{scope}lru_hits_total")
            }
        };
        let kind = if counts {
            MetricType::Counter
        } else {
            MetricType::Gauge
        };
        metrics.family(name, kind, help).add(&labels, value);
    }
}
