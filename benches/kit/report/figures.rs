//! The shape of results: sections of rows, with a sample for each column, server and round.

use crate::load_entry::LoadEntry;

#[derive(Clone, Copy)]
pub enum Unit {
    /// Shown with k or M.
    Rate,
    Count,
    /// A fraction, shown as a percentage.
    Share,
    Ratio,
    Decimal(&'static str),
}

impl Unit {
    pub fn show(self, value: f64) -> String {
        match self {
            Self::Rate if value >= 1e6 => format!("{:.2} M", value / 1e6),
            Self::Rate => format!("{:.1} k", value / 1e3),
            Self::Count => format!("{value:.0}"),
            Self::Share => format!("{:.1}%", value * 100.0),
            Self::Ratio => format!("{value:.2}x"),
            Self::Decimal(unit) => format!("{value:.1} {unit}"),
        }
    }
}

pub struct Column {
    /// The column's name in the JSON, and in the file name of its chart.
    pub id: &'static str,
    pub title: &'static str,
    pub unit: Unit,
    /// Which direction is better, in words. Only a column that has this gets a spread, a ratio to
    /// the baseline and a chart.
    pub better: Option<&'static str>,
}

impl Column {
    pub const fn plain(id: &'static str, title: &'static str, unit: Unit) -> Self {
        Self {
            id,
            title,
            unit,
            better: None,
        }
    }

    pub const fn more_is_better(self) -> Self {
        Self {
            better: Some("more is better"),
            ..self
        }
    }

    pub const fn less_is_better(self) -> Self {
        Self {
            better: Some("less is better"),
            ..self
        }
    }
}

pub struct ReportSection {
    pub id: &'static str,
    pub title: &'static str,
    pub columns: &'static [Column],
}

/// A section's results, in the order in which its loads first ran.
pub struct ResultTable {
    pub section: &'static ReportSection,
    pub rows: Vec<Row>,
}

#[derive(Clone)]
pub struct Label {
    pub name: String,
    pub title: String,
    /// The row's place on a curve, if the row is drawn as a point and not as bars.
    pub point: Option<CurvePoint>,
}

/// A load at one number of server threads.
#[derive(Clone, Copy)]
pub struct CurvePoint {
    /// The title of the load.
    pub load: &'static str,
    pub threads: usize,
}

impl Label {
    pub fn at_threads(entry: LoadEntry, threads: usize) -> Self {
        let load = entry.title;
        Self {
            name: format!("{}-t{threads}", entry.name),
            title: format!("{load}, -t {threads}"),
            point: Some(CurvePoint { load, threads }),
        }
    }
}

impl From<LoadEntry> for Label {
    fn from(entry: LoadEntry) -> Self {
        Self {
            name: entry.name.to_owned(),
            title: entry.title.to_owned(),
            point: None,
        }
    }
}

pub struct Row {
    pub label: Label,
    /// The samples, indexed by server, then by round, then by column.
    pub rounds: Vec<Vec<Vec<f64>>>,
}

impl Row {
    pub fn samples(&self, server: usize, column: usize) -> Vec<f64> {
        self.rounds[server]
            .iter()
            .map(|round| round[column])
            .collect()
    }

    pub fn summary(&self, server: usize, column: usize) -> Option<Spread> {
        Spread::of(self.samples(server, column))
    }

    /// Returns the median of the ratios to the baseline within each round. A change in the
    /// machine's pace disturbs this far less than it disturbs a ratio of medians. Returns `None` if
    /// the baseline has no figure above zero.
    pub fn ratio(&self, server: usize, baseline: usize, column: usize) -> Option<f64> {
        let rounds = std::iter::zip(self.samples(server, column), self.samples(baseline, column));
        let ratios = rounds
            .filter(|&(_, base)| base > 0.0)
            .map(|(own, base)| own / base);
        Some(Spread::of(ratios.collect())?.median)
    }
}

pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
    count: usize,
}

impl Spread {
    fn of(mut samples: Vec<f64>) -> Option<Self> {
        samples.sort_by(f64::total_cmp);
        let count = samples.len();
        Some(Self {
            min: *samples.first()?,
            max: *samples.last()?,
            median: samples[(count - 1) / 2].midpoint(samples[count / 2]),
            count,
        })
    }

    /// Returns half the range as a share of the median, if there is more than one round.
    pub fn spread(&self) -> Option<f64> {
        (self.count > 1 && self.median > 0.0).then(|| (self.max - self.min) / 2.0 / self.median)
    }
}
