//! A chart of a measure against the number of server threads: a panel for each load, a line for each server.
//!
//! Both axes are linear and start at zero, so a server that scales draws a straight line.

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::HPos;

use super::KitReport;
use super::figures::{CurvePoint, ResultTable, Row};
use super::style::{Area, HEADING_HEIGHT, INK, PANEL_WIDTH, colour_of, font};

const PANEL_HEIGHT: i32 = 280;
/// The left edge of the plot within its panel; the other three edges follow. The names of the
/// servers are drawn to the right of the plot.
const LEFT: i32 = 64;
const RIGHT: i32 = PANEL_WIDTH - 110;
const TOP: i32 = 36;
const BOTTOM: i32 = PANEL_HEIGHT - 50;
/// Labels that are closer than this would overlap.
const LABEL_GAP: i32 = 16;

/// Renders one column of `table` as SVG. Returns `None` unless every row is a point of a curve.
pub fn render(report: &KitReport, table: &ResultTable, column: usize) -> Result<Option<String>> {
    let mut curves: Vec<Vec<(CurvePoint, &Row)>> = Vec::new();
    for row in &table.rows {
        let Some(point) = row.label.point else {
            return Ok(None);
        };
        match curves.iter_mut().find(|it| it[0].0.load == point.load) {
            Some(curve) => curve.push((point, row)),
            None => curves.push(vec![(point, row)]),
        }
    }
    let (mut svg, panels_down) = (String::new(), curves.len().div_ceil(2));
    {
        let height = HEADING_HEIGHT + panels_down as i32 * PANEL_HEIGHT;
        let size = (2 * PANEL_WIDTH as u32, height as u32);
        let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        let title = format!(
            "{}: {}",
            table.section.title, table.section.columns[column].title
        );
        let subtitle = "Medians. Upright lines span the rounds. Each panel has its own scale.";
        area.draw_text(&title, &font(21, FontStyle::Bold, HPos::Left), (4, 14))?;
        area.draw_text(subtitle, &font(15, FontStyle::Normal, HPos::Left), (4, 36))?;
        let panels = area
            .margin(HEADING_HEIGHT, 0, 0, 0)
            .split_evenly((panels_down, 2));
        for (panel, curve) in panels.iter().zip(&curves) {
            draw_panel(panel, report, (table, column), curve)?;
        }
        area.present()?;
    }
    Ok(Some(svg))
}

fn draw_panel(
    panel: &Area,
    report: &KitReport,
    (table, column): (&ResultTable, usize),
    curve: &[(CurvePoint, &Row)],
) -> Result<()> {
    let line_of = |server| {
        let summaries = curve
            .iter()
            .map(move |(point, row)| Some((point.threads, row.summary(server, column)?)));
        Vec::from_iter(summaries.flatten())
    };
    let lines: Vec<_> = (0..report.servers.len()).map(line_of).collect();
    let highest =
        (lines.iter().flatten()).fold(f64::MIN_POSITIVE, |most, (_, it)| most.max(it.max));
    let most_threads = curve.iter().fold(1, |most, (it, _)| most.max(it.threads));
    let x = |threads: usize| LEFT + (RIGHT - LEFT) * threads as i32 / most_threads as i32;
    let y = |value: f64| BOTTOM - (value / highest * f64::from(BOTTOM - TOP)) as i32;
    let text = |anchor| font(14, FontStyle::Normal, anchor);

    panel.draw_text(
        curve[0].0.load,
        &font(16, FontStyle::Bold, HPos::Left),
        (4, 10),
    )?;
    panel.draw(&PathElement::new(
        [(LEFT, TOP), (LEFT, BOTTOM), (RIGHT, BOTTOM)],
        INK,
    ))?;
    for value in [0.0, highest / 2.0, highest] {
        let label = table.section.columns[column].unit.show(value);
        panel.draw_text(&label, &text(HPos::Right), (LEFT - 6, y(value)))?;
    }
    let mut free_x = 0;
    for (CurvePoint { threads, .. }, _) in curve {
        if x(*threads) >= free_x {
            panel.draw_text(
                &threads.to_string(),
                &text(HPos::Center),
                (x(*threads), BOTTOM + 12),
            )?;
            free_x = x(*threads) + LABEL_GAP;
        }
    }
    panel.draw_text(
        "threads",
        &text(HPos::Center),
        ((LEFT + RIGHT) / 2, BOTTOM + 30),
    )?;

    let mut names = Vec::new();
    for (server, line) in lines.iter().enumerate() {
        let colour = colour_of(report, server);
        let medians = Vec::from_iter(line.iter().map(|(threads, it)| (x(*threads), y(it.median))));
        for (&(x, median), (_, it)) in medians.iter().zip(line) {
            panel.draw(&PathElement::new([(x, y(it.min)), (x, y(it.max))], colour))?;
            panel.draw(&Circle::new((x, median), 3, colour.filled()))?;
        }
        names.extend(medians.last().map(|&(_, y)| (y, server)));
        panel.draw(&PathElement::new(medians, colour.stroke_width(2)))?;
    }
    names.sort_unstable();
    let mut free_y = 0;
    for (y, server) in names {
        let colour = colour_of(report, server);
        let place = (RIGHT + 8, y.max(free_y));
        panel.draw_text(
            &report.servers[server],
            &text(HPos::Left).color(&colour),
            place,
        )?;
        free_y = place.1 + LABEL_GAP;
    }
    Ok(())
}
