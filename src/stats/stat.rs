//! The type of a single stat, which both `stats` and `/metrics` are rendered from.

use std::fmt;

/// One stat: its name, its value, its help text and its metric.
#[derive(Clone, Debug)]
pub struct Stat {
    pub name: String,
    pub help: &'static str,
    pub value: StatValue,
    pub metric: Metric,
    /// A value that the metric shows instead of `value`, for example where memcached_exporter
    /// differs from `stats`.
    pub metric_value: Option<StatValue>,
}

/// How a stat is named in `/metrics`. A stat that Prometheus's memcached_exporter knows gets the
/// exporter's name, labels and type, so that dashboards and alerts carry over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metric {
    /// The metric's name is `ringcached_` followed by the stat's name.
    Own,
    /// The exporter's name for the metric, without its prefix. The prefix is `memcached_`, or
    /// `memcached_slab_` for a stat of a size class.
    Named(&'static str),
    /// Like `Named`, for a stat that the exporter types as a counter although its value is not a
    /// `StatValue::Count`.
    NamedCounter(&'static str),
    /// One series of `commands_total`, with its `command` and `status` labels.
    Command(&'static str, &'static str),
    /// One series of `lru_hits_total`, with the name of its LRU queue.
    QueueHits(&'static str),
}

/// A stat's value, whose kind decides how it is shown.
#[derive(Clone, Debug, PartialEq)]
pub enum StatValue {
    /// A number that only rises, until a restart or `stats reset`.
    Count(u64),
    Level(u64),
    Seconds(f64),
    /// A time that adds up as a count does, such as CPU time.
    TotalSeconds(f64),
    Factor(f64),
    /// A fraction from 0 to 1.
    Share(f64),
    Text(String),
}

impl Stat {
    /// Creates a stat of any kind, whose metric is `Metric::Own`.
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

    /// Sets how the stat is named in `/metrics`.
    pub fn shown_as(self, metric: Metric) -> Self {
        Self { metric, ..self }
    }

    /// Gives the stat's metric the name that memcached_exporter uses.
    pub fn named(self, name: &'static str) -> Self {
        self.shown_as(Metric::Named(name))
    }

    /// Creates a stat that only rises.
    pub fn count(name: impl Into<String>, count: u64, help: &'static str) -> Self {
        Self::new(name, StatValue::Count(count), help)
    }

    /// Creates a stat that can rise and fall.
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
            Self::Seconds(seconds) | Self::TotalSeconds(seconds) => write!(f, "{seconds:.6}"),
            Self::Factor(factor) => write!(f, "{factor:.2}"),
            Self::Share(share) => write!(f, "{share:.4}"),
            Self::Text(text) => text.fmt(f),
        }
    }
}
