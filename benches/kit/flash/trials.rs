//! Measures how many of the values that are written at full speed a server keeps, and the peak
//! memory of its process.

use std::ops::RangeInclusive;
use std::time::Instant;

use anyhow::Result;

use super::{MB, USUAL};
use crate::contender::ServerSetup;
use crate::item::KitItem;
use crate::load_entry::LoadEntry;
use crate::plan::Plan;
use crate::report::{Column, KitReport, ReportSection, Unit};
use crate::server::MeasuredServer;

pub struct FlashTrial {
    pub entry: LoadEntry,
    flash_mb: u32,
    items: u32,
    value_bytes: RangeInclusive<u32>,
}

pub const TRIALS: &[FlashTrial] = &[
    FlashTrial {
        entry: LoadEntry::quick("kept-mixed", "700 MB of values from 2 to 60 KB, in 1 GB"),
        flash_mb: 1024,
        items: 700 * 1024 / 31,
        value_bytes: 2 << 10..=60 << 10,
    },
    FlashTrial {
        entry: LoadEntry::quick(
            "kept-small",
            "800,000 values of 600 to 1,200 bytes, in 1 GB",
        ),
        flash_mb: 1024,
        items: 800_000,
        value_bytes: 600..=1200,
    },
    FlashTrial {
        entry: LoadEntry::full("kept-vast", "7 GB of values from 2 to 60 KB, in 10 GB"),
        flash_mb: 10 * 1024,
        items: 7000 * 1024 / 31,
        value_bytes: 2 << 10..=60 << 10,
    },
];

static KEPT: ReportSection = ReportSection {
    id: "kept",
    title: "Written at full speed, at -m 64 -t 2",
    columns: &[
        Column::plain("kept_share", "kept", Unit::Share).more_is_better(),
        Column::plain("lost", "lost", Unit::Count),
        Column::plain("written_mb_per_second", "written", Unit::Decimal("MB/s")),
        Column::plain("over_limit_mb", "peak memory over -m", Unit::Decimal("MB")),
    ],
};

/// Runs each trial once for each contender, on a fresh server.
pub fn run(plan: &Plan, report: &mut KitReport) {
    for trial in TRIALS.iter().filter(|it| plan.includes(it.entry)) {
        let setup = ServerSetup {
            threads: 2,
            flash_mb: trial.flash_mb,
            ..USUAL
        };
        for contender in &plan.contenders {
            let result = plan
                .start(contender, setup)
                .and_then(|server| measure(trial, &server));
            if let Some(values) = report.attempt(trial.entry.name, &contender.name, result) {
                report.add(&KEPT, trial.entry, &contender.name, &values);
            }
        }
    }
}

fn measure(trial: &FlashTrial, server: &MeasuredServer) -> Result<[f64; 4]> {
    let mut rng = fastrand::Rng::with_seed(1);
    let items = Vec::from_iter(
        (0..trial.items).map(|id| KitItem::new(id, rng.u32(trial.value_bytes.clone()))),
    );
    let megabytes = items
        .iter()
        .map(|it| f64::from(it.value_bytes))
        .sum::<f64>()
        / f64::from(MB);
    let (mut client, started) = (server.client()?, Instant::now());
    client.set_all(items.iter().copied())?;
    let rate = megabytes / started.elapsed().as_secs_f64();
    let (kept, all) = (client.get_all(items)?.hits as f64, f64::from(trial.items));
    let peak_mb = server.peak_resident_bytes()? / f64::from(MB);
    Ok([
        kept / all,
        all - kept,
        rate,
        peak_mb - f64::from(USUAL.memory_mb),
    ])
}
