//! Gathers a run's results, shows its progress, and writes the table, the JSON and the charts.
//!
//! A load that fails on one server does not stop the other loads. The report lists the failure, and
//! the run ends with an error.

mod caveats;
mod chart;
mod curves;
mod figures;
mod json;
mod markdown;
mod style;

use std::fs;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use crate::contender::Contender;
use crate::options::CommonOptions;
pub use figures::{Column, Label, ReportSection, Unit};
use figures::{ResultTable, Row};

const DEFAULT_DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/bench");

pub struct KitReport {
    mode: &'static str,
    directory: PathBuf,
    start: Instant,
    servers: Vec<String>,
    baseline: usize,
    facts: Vec<(String, String)>,
    /// Warnings that are shown under every table.
    warnings: Vec<String>,
    tables: Vec<ResultTable>,
    notes: Vec<String>,
    failures: Vec<String>,
}

impl KitReport {
    pub fn new(
        mode: &'static str,
        options: &CommonOptions,
        contenders: &[Contender],
    ) -> Result<Self> {
        let servers: Vec<_> = contenders.iter().map(|c| c.name.clone()).collect();
        let position = |name: &str| servers.iter().position(|server| server == name);
        let baseline = match &options.baseline {
            Some(name) => position(name).context("--baseline names no server of this run")?,
            None => position("memcached").unwrap_or(0),
        };
        let directory = options
            .out
            .clone()
            .unwrap_or_else(|| DEFAULT_DIRECTORY.into());
        fs::create_dir_all(&directory)
            .with_context(|| format!("cannot create {}", directory.display()))?;
        let mut facts = vec![("machine".to_owned(), describe_machine())];
        facts.extend(contenders.iter().map(|c| (c.name.clone(), c.describe())));
        let warnings: Vec<_> = (facts.iter())
            .filter_map(|(server, description)| caveats::old_peer(server, description))
            .collect();
        warnings.iter().for_each(|warning| eprintln!("{warning}"));
        Ok(Self {
            mode,
            directory,
            start: Instant::now(),
            servers,
            baseline,
            facts,
            warnings,
            tables: Vec::new(),
            notes: Vec::new(),
            failures: Vec::new(),
        })
    }

    pub fn baseline(&self) -> &str {
        &self.servers[self.baseline]
    }

    pub fn progress(&self, text: &str) {
        let seconds = self.start.elapsed().as_secs();
        eprintln!("[{}:{:02}] {text}", seconds / 60, seconds % 60);
    }

    pub fn fact(&mut self, name: &str, value: impl ToString) {
        self.facts.push((name.to_owned(), value.to_string()));
    }

    pub fn note(&mut self, text: String) {
        if !self.notes.contains(&text) {
            self.progress(&text);
            self.notes.push(text);
        }
    }

    /// Returns the value in `result`, or records its error as a failure and returns `None`.
    pub fn attempt<T>(&mut self, load: &str, server: &str, result: Result<T>) -> Option<T> {
        let record = |error| {
            let text = format!("{load} on {server}: {error:#}");
            self.progress(&format!("FAILED: {text}"));
            self.failures.push(text);
        };
        result.map_err(record).ok()
    }

    /// Records one round: a value for each of the section's columns.
    pub fn add(
        &mut self,
        section: &'static ReportSection,
        load: impl Into<Label>,
        server: &str,
        values: &[f64],
    ) {
        assert_eq!(values.len(), section.columns.len());
        let label = load.into();
        let shown: Vec<_> = (section.columns.iter().zip(values))
            .map(|(column, &value)| format!("{} {}", column.title, column.unit.show(value)))
            .collect();
        self.progress(&format!(
            "{:24} {server:16} {}",
            label.name,
            shown.join(", ")
        ));

        let (server, servers) = (self.index_of(server), self.servers.len());
        let new_table = ResultTable {
            section,
            rows: Vec::new(),
        };
        let table = find_or_push(&mut self.tables, new_table, |t| t.section.id);
        let new_row = Row {
            label,
            rounds: vec![Vec::new(); servers],
        };
        let row = find_or_push(&mut table.rows, new_row, |row| row.label.name.clone());
        row.rounds[server].push(values.to_vec());
    }

    /// Returns the median of a load's column over the rounds so far. This is for figures that are
    /// derived from other figures.
    pub fn median(
        &self,
        section: &ReportSection,
        load: &str,
        server: &str,
        column: &Column,
    ) -> Option<f64> {
        let table = self.tables.iter().find(|t| t.section.id == section.id)?;
        let row = table.rows.iter().find(|row| row.label.name == load)?;
        let column = section.columns.iter().position(|c| c.id == column.id)?;
        Some(row.summary(self.index_of(server), column)?.median)
    }

    pub fn move_to_end(&mut self, section: &ReportSection) {
        self.tables
            .sort_by_key(|table| table.section.id == section.id);
    }

    fn index_of(&self, server: &str) -> usize {
        let index = self.servers.iter().position(|name| name == server);
        index.expect("results come from the run's own servers")
    }

    pub fn publish(&self) -> Result<()> {
        let text = markdown::render(self);
        print!("{text}");
        let mut files = chart::render_all(self)?;
        files.push((format!("{}.md", self.mode), text));
        files.push((
            format!("{}.json", self.mode),
            format!("{:#}\n", json::render(self)),
        ));
        for (name, content) in files {
            let path = self.directory.join(name);
            fs::write(&path, content)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        self.progress(&format!(
            "table, JSON and charts are in {}",
            self.directory.display()
        ));
        ensure!(
            self.failures.is_empty(),
            "the run had failures, listed above"
        );
        ensure!(
            !self.tables.is_empty(),
            "none of these loads applies to these servers"
        );
        Ok(())
    }
}

fn find_or_push<T, K: PartialEq>(list: &mut Vec<T>, new: T, key: impl Fn(&T) -> K) -> &mut T {
    let index = list.iter().position(|old| key(old) == key(&new));
    let index = index.unwrap_or_else(|| {
        list.push(new);
        list.len() - 1
    });
    &mut list[index]
}

fn describe_machine() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let cpuinfo = read("/proc/cpuinfo");
    let model = (cpuinfo.lines())
        .find_map(|line| line.strip_prefix("model name")?.split_once(": "))
        .map_or(std::env::consts::ARCH, |(_, model)| model);
    let cpus = cpuinfo
        .lines()
        .filter(|l| l.starts_with("processor"))
        .count();
    format!(
        "{model}, {cpus} CPUs, Linux {}",
        read("/proc/sys/kernel/osrelease").trim()
    )
}
