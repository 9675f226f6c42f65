//! One figure, with its name, meaning, kind and metric.

use std::fmt;

/// One stat: its name, its value, its help and its metric.
#[derive(Clone, Debug)]
pub struct Stat {
    pub name: String,
    pub help: &'static str,
    pub value: StatValue,
    pub metric: Metric,
    /// What the metric shows instead, where memcached_exporter differs from `stats`.
    pub metric_value: Option<StatValue>,
}

/// How a stat shows in `/metrics`. Those that Prometheus's memcached_exporter knows have its names,
/// labels and types, so that dashboards and alerts carry over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metric {
    /// `ringcached_` and the stat's name.
    Own,
    /// The exporter's name, after `memcached_` or, for a class, `memcached_slab_`.
    Named(&'static str),
    /// The same, for one that the exporter calls a counter though it is not declared as a count.
    NamedCounter(&'static str),
    /// A part of `commands_total`: the command and its status.
    Command(&'static str, &'static str),
    /// A part of `lru_hits_total`: the queue.
    QueueHits(&'static str),
}

/// A stat's value, whose kind decides how it is shown.
#[derive(Clone, Debug, PartialEq)]
pub enum StatValue {
    /// Only rises, until a restart or `stats reset`.
    Count(u64),
    Level(u64),
    Seconds(f64),
    Factor(f64),
    /// From 0 to 1.
    Share(f64),
    Text(String),
}

impl Stat {
    /// A stat of any kind.
    pub fn new(name: impl Into<String>, value: StatValue, help: &'static str) -> Self {
        let name = name.into();
        Self {
            name,
            help,
            value,
            metric: Metric::Own,
            metric_value: None,
        }
    }

    /// Gives it a metric other than its own.
    pub fn shown_as(self, metric: Metric) -> Self {
        Self { metric, ..self }
    }

    /// Gives it memcached_exporter's name.
    pub fn named(self, name: &'static str) -> Self {
        self.shown_as(Metric::Named(name))
    }

    /// A stat that only rises.
    pub fn count(name: impl Into<String>, count: u64, help: &'static str) -> Self {
        Self::new(name, StatValue::Count(count), help)
    }

    /// A stat that rises and falls.
    pub fn level(name: impl Into<String>, level: impl TryInto<u64>, help: &'static str) -> Self {
        Self::new(
            name,
            StatValue::Level(level.try_into().unwrap_or(u64::MAX)),
            help,
        )
    }
}

impl fmt::Display for StatValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Count(number) | Self::Level(number) => number.fmt(f),
            Self::Seconds(seconds) => write!(f, "{seconds:.6}"),
            Self::Factor(factor) => write!(f, "{factor:.2}"),
            Self::Share(share) => write!(f, "{share:.4}"),
            Self::Text(text) => text.fmt(f),
        }
    }
}
