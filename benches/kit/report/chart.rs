//! Renders the report as SVG charts. Each compared measure gets a chart, with a panel of bars for
//! each load.
//!
//! The figures of different loads differ a hundredfold, so each panel has its own scale from zero,
//! and each bar is labelled with its value.

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::HPos;

use super::KitReport;
use super::figures::{ResultTable, Row, Unit};
use super::style::{Area, HEADING_HEIGHT, INK, PANEL_WIDTH, colour_of, font};

const NAME_WIDTH: i32 = 120;
const BAR_WIDTH: f64 = 180.0;
const LINE_HEIGHT: i32 = 20;
/// A long table gets a second chart of only this many loads, which is small enough for a README.
const HEADLINE_LOADS: usize = 4;

/// Returns file names and their contents.
pub fn render_all(report: &KitReport) -> Result<Vec<(String, String)>> {
    let mut files = Vec::new();
    for table in &report.tables {
        for (index, column) in table.section.columns.iter().enumerate() {
            let Some(better) = column.better else {
                continue;
            };
            let chart = Chart {
                report,
                table,
                column: index,
                better,
            };
            let name = format!("{}-{}", table.section.id, column.id).replace('_', "-");
            if let Some(curves) = super::curves::render(report, table, index)? {
                files.push((format!("{name}.svg"), curves));
                continue;
            }
            files.push((format!("{name}.svg"), chart.render(&table.rows)?));
            if table.rows.len() > HEADLINE_LOADS + 1 {
                let headline = chart.render(&table.rows[..HEADLINE_LOADS])?;
                files.push((format!("{name}-headline.svg"), headline));
            }
        }
    }
    Ok(files)
}

struct Chart<'a> {
    report: &'a KitReport,
    table: &'a ResultTable,
    column: usize,
    better: &'a str,
}

impl Chart<'_> {
    fn render(&self, rows: &[Row]) -> Result<String> {
        let bars = |row: &Row| {
            row.rounds
                .iter()
                .filter(|rounds| !rounds.is_empty())
                .count()
        };
        let panel_height = (rows.iter().map(bars).fold(0, usize::max) as i32 + 2) * LINE_HEIGHT;
        let panels_down = rows.len().div_ceil(2);
        let height = HEADING_HEIGHT + panels_down as i32 * panel_height;
        let section = self.table.section;
        let title = format!("{}: {}", section.title, section.columns[self.column].title);
        let subtitle = format!(
            "Medians, {}. Lines span the rounds. Ratios are to {}. Each panel has its own scale.",
            self.better,
            self.report.baseline()
        );
        let mut svg = String::new();
        {
            let size = (2 * PANEL_WIDTH as u32, height as u32);
            let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
            area.draw_text(&title, &font(21, FontStyle::Bold, HPos::Left), (4, 14))?;
            area.draw_text(&subtitle, &font(15, FontStyle::Normal, HPos::Left), (4, 36))?;
            let panels = area
                .margin(HEADING_HEIGHT, 0, 0, 0)
                .split_evenly((panels_down, 2));
            for (panel, row) in panels.iter().zip(rows) {
                self.draw_panel(panel, row)?;
            }
            area.present()?;
        }
        Ok(svg)
    }

    fn draw_panel(&self, panel: &Area, row: &Row) -> Result<()> {
        let KitReport {
            servers, baseline, ..
        } = self.report;
        let unit = self.table.section.columns[self.column].unit;
        let bars: Vec<_> = (0..servers.len())
            .filter_map(|server| Some((server, row.summary(server, self.column)?)))
            .collect();
        let longest = bars
            .iter()
            .map(|(_, s)| s.max)
            .fold(f64::MIN_POSITIVE, f64::max);
        let x = |value: f64| NAME_WIDTH + (value.max(0.0) / longest * BAR_WIDTH) as i32;
        let mut y = LINE_HEIGHT / 2;
        panel.draw_text(
            &row.label.title,
            &font(16, FontStyle::Bold, HPos::Left),
            (4, y),
        )?;
        for (server, summary) in bars {
            y += LINE_HEIGHT;
            let name = &servers[server];
            let mut label = unit.show(summary.median);
            let colour = colour_of(self.report, server);
            if let Some(ratio) = row.ratio(server, *baseline, self.column)
                && server != *baseline
            {
                label += &format!(" ({})", Unit::Ratio.show(ratio));
            }
            let corners = [(NAME_WIDTH, y - 7), (x(summary.median) + 1, y + 7)];
            panel.draw(&Rectangle::new(corners, colour.filled()))?;
            panel.draw(&PathElement::new(
                [(x(summary.min), y), (x(summary.max), y)],
                INK.stroke_width(2),
            ))?;
            panel.draw_text(
                name,
                &font(16, FontStyle::Normal, HPos::Right),
                (NAME_WIDTH - 6, y),
            )?;
            panel.draw_text(
                &label,
                &font(16, FontStyle::Normal, HPos::Left),
                (x(summary.max) + 7, y),
            )?;
        }
        Ok(())
    }
}
