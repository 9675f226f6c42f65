//! The report as Markdown, with columns padded so that it reads as well in a terminal.

use super::KitReport;
use super::caveats::{NOISE_MARK, is_noise, noise_legend};
use super::figures::{ResultTable, Row, Unit};

pub fn render(report: &KitReport) -> String {
    let mut text = String::from("\n");
    for (name, value) in &report.facts {
        text += &format!("- {name}: {value}\n");
    }
    text += &format!(
        "\nFigures are medians, ± half the range of the rounds. Ratios are to {}.\n",
        report.baseline()
    );
    for table in &report.tables {
        let grid = grid(&lines(report, table));
        text += &format!("\n## {}\n\n{grid}", table.section.title);
        let legend = grid.contains(NOISE_MARK).then(noise_legend);
        for caveat in report.warnings.iter().chain(&legend) {
            text += &format!("\n{caveat}\n");
        }
    }
    for (heading, entries) in [("Notes", &report.notes), ("Failures", &report.failures)] {
        if !entries.is_empty() {
            text += &format!("\n## {heading}\n\n- {}\n", entries.join("\n- "));
        }
    }
    text
}

fn lines(report: &KitReport, table: &ResultTable) -> Vec<Vec<String>> {
    let mut header = vec!["load".to_owned(), "server".to_owned()];
    for column in table.section.columns {
        header.push(column.title.to_owned());
        header.extend(column.better.map(|_| "ratio".to_owned()));
    }
    let mut lines = vec![header];
    for row in &table.rows {
        let mut title = row.label.title.clone();
        for (server, name) in report.servers.iter().enumerate() {
            if let Some(figures) = figures(report, table, row, server) {
                lines.push([vec![std::mem::take(&mut title), name.clone()], figures].concat());
            }
        }
    }
    lines
}

fn figures(
    report: &KitReport,
    table: &ResultTable,
    row: &Row,
    server: usize,
) -> Option<Vec<String>> {
    let mut cells = Vec::new();
    for (index, column) in table.section.columns.iter().enumerate() {
        let summary = row.summary(server, index)?;
        let median = column.unit.show(summary.median);
        if column.better.is_none() {
            cells.push(median);
            continue;
        }
        let mark = |servers: &[usize]| {
            let spread = |&server: &usize| row.summary(server, index)?.spread();
            match servers.iter().filter_map(spread).any(is_noise) {
                true => NOISE_MARK,
                false => "",
            }
        };
        cells.push(match summary.spread() {
            Some(spread) => format!("{median} ±{:2.0}%{}", spread * 100.0, mark(&[server])),
            None => median,
        });
        let ratio = row.ratio(server, report.baseline, index);
        let shown = ratio.map(|r| Unit::Ratio.show(r) + mark(&[server, report.baseline]));
        cells.push(shown.unwrap_or_default());
    }
    Some(cells)
}

/// Formats `lines` as a table, with the first line as its header. The first two columns hold names
/// and are aligned left. The others hold numbers and are aligned right.
fn grid(lines: &[Vec<String>]) -> String {
    let width = |column: usize| {
        lines
            .iter()
            .map(|line| line[column].chars().count())
            .fold(3, usize::max)
    };
    let widths: Vec<_> = (0..lines[0].len()).map(width).collect();
    let rule = |(column, &width): (usize, &usize)| {
        "-".repeat(width - 1) + if column < 2 { "-" } else { ":" }
    };
    let rule: Vec<_> = widths.iter().enumerate().map(rule).collect();
    let mut text = String::new();
    for line in [&lines[0], &rule].into_iter().chain(&lines[1..]) {
        for (column, (cell, &width)) in line.iter().zip(&widths).enumerate() {
            text += &match column {
                0 | 1 => format!("| {cell:width$} "),
                _ => format!("| {cell:>width$} "),
            };
        }
        text += "|\n";
    }
    text
}
