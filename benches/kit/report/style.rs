//! The colours, the font and the sizes that the bar charts and the curves share.
//!
//! The background is transparent and the colours are mid-tones, for light and dark pages.

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::KitReport;

pub const INK: RGBColor = RGBColor(0x72, 0x7c, 0x88);
const OURS: RGBColor = RGBColor(0xe0, 0x6c, 0x1f);
const BASELINE: RGBColor = RGBColor(0x3d, 0x86, 0xd6);
const OTHERS: RGBColor = RGBColor(0x8f, 0x9a, 0xa6);

pub const PANEL_WIDTH: i32 = 450;
pub const HEADING_HEIGHT: i32 = 58;

pub type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub fn colour_of(report: &KitReport, server: usize) -> RGBColor {
    match report.servers[server].starts_with("ringcached") {
        _ if server == report.baseline => BASELINE,
        true => OURS,
        false => OTHERS,
    }
}

pub fn font(size: i32, style: FontStyle, anchor: HPos) -> TextStyle<'static> {
    let font = ("sans-serif", size, style).into_font();
    font.color(&INK).pos(Pos::new(anchor, VPos::Center))
}
