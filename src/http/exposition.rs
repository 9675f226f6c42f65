//! Writes Prometheus's text format. The format requires all samples of a metric to be adjacent, so
//! samples are first collected by metric.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

/// The content type of Prometheus's text format.
pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A metric's type.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MetricType {
    Counter,
    Gauge,
    Histogram,
}

/// A page of metrics, by name.
#[derive(Default)]
pub struct Exposition(BTreeMap<String, Family>);

/// The samples of one metric.
pub struct Family {
    kind: MetricType,
    help: &'static str,
    /// The line of each sample, without the metric's name at its start.
    samples: Vec<String>,
}

impl Exposition {
    /// Returns the metric with this name, and creates it if necessary. The first call for a name
    /// sets the metric's type and help text.
    pub fn family(
        &mut self,
        name: impl Into<String>,
        kind: MetricType,
        help: &'static str,
    ) -> &mut Family {
        self.0.entry(name.into()).or_insert(Family {
            kind,
            help,
            samples: Vec::new(),
        })
    }
}

impl Family {
    /// Adds a sample.
    pub fn add(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.add_part("", labels, value);
    }

    /// Adds a sample with `suffix` appended to the metric's name, such as a histogram's `_bucket`.
    pub fn add_part(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let quote = |(name, text): &(&str, &str)| {
            format!("{name}=\"{}\"", escape(text).replace('"', "\\\""))
        };
        let labels: Vec<_> = labels.iter().map(quote).collect();
        self.samples.push(if labels.is_empty() {
            format!("{suffix} {value}")
        } else {
            format!("{suffix}{{{}}} {value}", labels.join(","))
        });
    }
}

fn escape(text: &str) -> String {
    text.replace('\\', "\\\\").replace('\n', "\\n")
}

impl Display for Exposition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, family) in &self.0 {
            let kind = match family.kind {
                MetricType::Counter => "counter",
                MetricType::Gauge => "gauge",
                MetricType::Histogram => "histogram",
            };
            writeln!(f, "# HELP {name} {}", escape(family.help))?;
            writeln!(f, "# TYPE {name} {kind}")?;
            for sample in &family.samples {
                writeln!(f, "{name}{sample}")?;
            }
        }
        Ok(())
    }
}
