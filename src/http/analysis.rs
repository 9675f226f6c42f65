//! Turns the answers of `stats::analysis` into metrics.

use super::exposition::{Exposition, MetricType};
use crate::clock::Now;
use crate::command::Service;
use crate::protocol::Question;
use crate::stats::{Path, StatValue};

/// The exponents of the latency histogram's bounds: each bucket ends at 2^n microseconds.
const BUCKET_POWERS: std::ops::RangeInclusive<u32> = 4..=22;

/// Adds the figures of every answer to `metrics`. Answers that name prefixes or clients are added
/// only if `with_names` is true.
pub fn add_answers(metrics: &mut Exposition, service: &Service, with_names: bool, now: Now) {
    let allowed = (Question::ALL.into_iter()).filter(|it| with_names || !it.lists_names());
    for answer in allowed.filter_map(|question| service.answer(question, now)) {
        for figure in answer.figures() {
            let (stat, name) = (&figure.stat, format!("ringcached_{}", figure.metric));
            let kind = match stat.value {
                StatValue::Count(_) => MetricType::Counter,
                _ => MetricType::Gauge,
            };
            let labels = Vec::from_iter(figure.labels.iter().map(|(name, text)| (*name, &**text)));
            let value = stat.metric_value.as_ref().unwrap_or(&stat.value);
            metrics.family(name, kind, stat.help).add(&labels, value);
        }
    }
    add_latency_histogram(metrics, service);
}

fn add_latency_histogram(metrics: &mut Exposition, service: &Service) {
    let help =
        "Time from a request's arrival to its reply's send, by what the reply has waited for.";
    let family = metrics.family(
        "ringcached_request_duration_seconds",
        MetricType::Histogram,
        help,
    );
    for path in Path::ALL {
        let (histogram, label) = (
            service.analysis.latency.histogram(path),
            ("path", path.name()),
        );
        for us in BUCKET_POWERS.map(|power| 1_u64 << power) {
            let end = (us as f64 / 1e6).to_string();
            family.add_part("_bucket", &[label, ("le", &end)], histogram.count_below(us));
        }
        family.add_part("_bucket", &[label, ("le", "+Inf")], histogram.count());
        family.add_part("_sum", &[label], histogram.total_seconds());
        family.add_part("_count", &[label], histogram.count());
    }
}
