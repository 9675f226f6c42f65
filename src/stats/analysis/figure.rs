//! The output of an analysis such as `stats misses`. An `Answer` is a list of figures, and each
//! `Figure` is declared once for both `stats` and the metrics.

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use crate::stats::stat::{Stat, StatValue};

/// The name of the row that sums up everything that is not listed by name.
pub const OTHER: &str = "(other)";
/// The most names that an answer lists. This also bounds the number of label values in its metrics.
pub const MAX_LISTED: usize = 20;
/// The ASCII characters that are percent-encoded in a name. Every byte above ASCII is encoded too.
/// `(` and `*` are included so that no client can make up a name that looks like [`OTHER`] or like
/// a family of keys.
const ENCODED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'(').add(b'*');

/// Percent-encodes bytes from a client, so that they form one token of printable ASCII.
pub fn printable(name: &[u8]) -> String {
    percent_encode(name, ENCODED).to_string()
}

/// A stat, with the name and the labels of its metric.
pub struct Figure {
    pub stat: Stat,
    /// The metric's name, without the `ringcached_` prefix.
    pub metric: String,
    pub labels: Vec<(&'static str, String)>,
}

impl Figure {
    /// Sets the metric's name, in place of the default that is made of the topic and the stat's
    /// name.
    pub(super) fn metric(&mut self, name: impl Into<String>) -> &mut Self {
        self.metric = name.into();
        self
    }

    /// Adds a label to the metric.
    pub(super) fn label(&mut self, name: &'static str, value: impl ToString) -> &mut Self {
        self.labels.push((name, value.to_string()));
        self
    }

    /// Makes the metric show this value in seconds, for a stat that has a smaller unit.
    pub(super) fn in_seconds(&mut self, seconds: f64) -> &mut Self {
        self.stat.metric_value = Some(StatValue::Seconds(seconds));
        self
    }
}

/// The figures that answer one question.
pub struct Answer {
    topic: &'static str,
    figures: Vec<Figure>,
}

impl Answer {
    /// Creates an answer whose first figure is the length of its window. `topic` is the word after
    /// `stats` in the command.
    pub(super) fn new(topic: &'static str, window_seconds: u64) -> Self {
        let figures = Vec::new();
        let mut answer = Self { topic, figures };
        let help = "The recent traffic that the figures of this topic cover.";
        answer.level("window_seconds", window_seconds, help);
        answer
    }

    /// Adds a figure of any kind.
    pub(super) fn add(&mut self, name: &str, value: StatValue, help: &'static str) -> &mut Figure {
        self.figures.push(Figure {
            stat: Stat::new(name, value, help),
            metric: format!("{}_{name}", self.topic),
            labels: Vec::new(),
        });
        self.figures.last_mut().expect("one has been added")
    }

    /// Adds a whole number.
    pub(super) fn level(&mut self, name: &str, level: u64, help: &'static str) -> &mut Figure {
        self.add(name, StatValue::Level(level), help)
    }

    /// Adds the `status` figure: a word that says whether the answer has its estimates, or why not.
    pub(super) fn status(&mut self, status: &'static str) {
        let (metric, help) = (
            format!("{}_status_info", self.topic),
            "Whether this topic has its estimates, or why not.",
        );
        let figure = self.add("status", StatValue::Text(status.to_owned()), help);
        figure.metric(metric).label("status", status);
        figure.stat.metric_value = Some(StatValue::Level(1));
    }

    /// Returns the figures, in the order in which `stats` prints them.
    pub fn figures(&self) -> &[Figure] {
        &self.figures
    }
}
