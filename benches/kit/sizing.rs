//! The sizing mode compares the estimates of `stats sizing` with real servers of each size.
//!
//! Five servers run at once. One client sends the same small batch of gets to each server, and sets
//! the keys that a server has missed, before it goes on to the next batch. So all five see the load
//! at the same pace, which matters because items expire.

use anyhow::{Result, ensure};
use fastrand::Rng;

use crate::contender::{Contender, ContenderKind, ServerSetup};
use crate::item::KitItem;
use crate::load_entry::LoadEntry;
use crate::memory::Trace;
use crate::options::MemoryOptions;
use crate::plan::{ModeMenu, Plan};
use crate::report::{Column, KitReport, Label, ReportSection, Unit};

const PERCENTS: [u32; 5] = [25, 50, 100, 200, 400];
/// The index in `PERCENTS` of the server that is asked for `stats sizing`.
const ASKED: usize = 2;
const MEMORY_MB: u32 = 64;
const BATCH_KEYS: usize = 64;
const POINTS: Unit = Unit::Decimal("points");

const HIT_RATIOS: &[Column] = &[
    Column::plain("at_25", "25%", Unit::Share),
    Column::plain("at_50", "50%", Unit::Share),
    Column::plain("at_100", "100%", Unit::Share),
    Column::plain("at_200", "200%", Unit::Share),
    Column::plain("at_400", "400%", Unit::Share),
];
static REAL: ReportSection = ReportSection {
    id: "real",
    title: "Hits of a real server with this share of -m 64",
    columns: HIT_RATIOS,
};
static ESTIMATED: ReportSection = ReportSection {
    id: "estimated",
    title: "Hits by `stats sizing` of the server with -m 64",
    columns: HIT_RATIOS,
};
static ERRORS: ReportSection = ReportSection {
    id: "errors",
    title: "Errors at the four other sizes",
    columns: &[
        Column::plain("mean_error", "mean", POINTS),
        Column::plain("worst_error", "worst", POINTS),
    ],
};

/// An item, and the expiry in seconds with which it is set.
type SizingRequest = (KitItem, u32);

/// A synthetic load.
struct SizingLoad {
    entry: LoadEntry,
    requests: usize,
    keys: u32,
    /// The exponent of the Zipf distribution. With `None`, the keys are read in order, over and
    /// over.
    skew: Option<f64>,
    /// The mean sizes of values. A key's number selects one of these, and one of `expiry_seconds`.
    mean_bytes: &'static [u32],
    expiry_seconds: &'static [u32],
    flash_mb: u32,
}

const ZIPF: SizingLoad = SizingLoad {
    entry: LoadEntry::quick("zipf", "Zipf 0.9, values around 1 KB, no expiry"),
    requests: 1_500_000,
    keys: 500_000,
    skew: Some(0.9),
    mean_bytes: &[1000],
    expiry_seconds: &[0],
    flash_mb: 0,
};
const LOADS: &[SizingLoad] = &[
    ZIPF,
    SizingLoad {
        entry: LoadEntry::quick("zipf-expiry", "Zipf 0.8, around 2 KB, expiry in 3 s"),
        skew: Some(0.8),
        keys: 200_000,
        mean_bytes: &[2000],
        expiry_seconds: &[3],
        ..ZIPF
    },
    SizingLoad {
        entry: LoadEntry::full(
            "zipf-mixed",
            "Zipf 0.9, 100 bytes to 20 KB, expiry in 1 s to never",
        ),
        keys: 200_000,
        mean_bytes: &[100, 100, 100, 700, 700, 4000, 20_000],
        expiry_seconds: &[1, 2, 5, 10, 0],
        ..ZIPF
    },
    SizingLoad {
        entry: LoadEntry::full(
            "zipf-small",
            "Zipf 0.7, around 100 bytes, expiry in 10 s or never",
        ),
        requests: 4_000_000,
        keys: 2_000_000,
        skew: Some(0.7),
        mean_bytes: &[100],
        expiry_seconds: &[10, 0],
        ..ZIPF
    },
    SizingLoad {
        entry: LoadEntry::full("circle", "100 MB of 1 KB values, read in a circle"),
        keys: 100_000,
        skew: None,
        ..ZIPF
    },
    SizingLoad {
        entry: LoadEntry::full("flash", "Zipf 0.7, around 4 KB, with 128 MB of flash"),
        requests: 600_000,
        keys: 150_000,
        skew: Some(0.7),
        mean_bytes: &[4000],
        flash_mb: 128,
        ..ZIPF
    },
];
const TRACES: LoadEntry = LoadEntry::quick("traces", "the traces given with --trace");

impl SizingLoad {
    fn requests(&self) -> Vec<SizingRequest> {
        let (mut random, mut total) = (Rng::with_seed(1), 0.0);
        let shares: Vec<f64> = (1..=self.keys)
            .map(|rank| {
                total += f64::from(rank).powf(-self.skew.unwrap_or(0.0));
                total
            })
            .collect();
        let request = |number: usize| {
            let drawn = random.f64() * total;
            let id = match self.skew {
                Some(_) => shares.partition_point(|&share| share < drawn),
                None => number % shares.len(),
            };
            let pick = |choices: &[u32]| choices[id % choices.len()];
            (
                KitItem::around(id as u32, pick(self.mean_bytes)),
                pick(self.expiry_seconds),
            )
        };
        (0..self.requests).map(request).collect()
    }
}

pub fn run(options: &MemoryOptions) -> Result<()> {
    let entries: Vec<_> = LOADS.iter().map(|it| it.entry).chain([TRACES]).collect();
    let offer = ModeMenu {
        mode: "sizing",
        loads: &entries,
        servers: &["ringcached"],
        rounds: 1,
    };
    Plan::carry_out(&options.common, &offer, |plan, report| {
        let is_ours = |it: &Contender| matches!(it.kind, ContenderKind::Ringcached { .. });
        ensure!(
            plan.contenders.iter().all(is_ours),
            "only ringcached has `stats sizing`"
        );
        for argument in options.trace.iter().filter(|_| plan.includes(TRACES)) {
            let trace = Trace::read(argument)?;
            let requests = Vec::from_iter(trace.items().map(|item| (item, 0)));
            compare(plan, (&trace.label, 0), &requests, report);
        }
        for load in LOADS.iter().filter(|it| plan.includes(it.entry)) {
            compare(
                plan,
                (&load.entry.into(), load.flash_mb),
                &load.requests(),
                report,
            );
        }
        Ok(())
    })
}

fn compare(
    plan: &Plan,
    (label, flash_mb): (&Label, u32),
    requests: &[SizingRequest],
    report: &mut KitReport,
) {
    for contender in (0..plan.rounds).flat_map(|_| &plan.contenders) {
        report.progress(&format!("replaying {}", label.title));
        let (name, result) = (&contender.name, replay(plan, contender, flash_mb, requests));
        if let Some([real, estimated]) = report.attempt(&label.name, name, result) {
            let errors = real
                .iter()
                .zip(&estimated)
                .map(|(a, b)| 100.0 * (a - b).abs());
            let mean = errors.clone().sum::<f64>() / (PERCENTS.len() - 1) as f64;
            report.add(&REAL, label.clone(), name, &real);
            report.add(&ESTIMATED, label.clone(), name, &estimated);
            report.add(
                &ERRORS,
                label.clone(),
                name,
                &[mean, errors.fold(0.0, f64::max)],
            );
        }
    }
}

/// Replays `requests` on a server of each size. Returns the real hit ratios, and then the
/// estimates.
fn replay(
    plan: &Plan,
    contender: &Contender,
    flash_mb: u32,
    requests: &[SizingRequest],
) -> Result<[Vec<f64>; 2]> {
    let start = |percent: &u32| {
        let setup = ServerSetup::new(MEMORY_MB * percent / 100, 1);
        let server = plan.start(contender, ServerSetup { flash_mb, ..setup })?;
        Ok((server.client()?, server, 0))
    };
    let mut servers: Vec<_> = PERCENTS.iter().map(start).collect::<Result<_>>()?;
    let mut rest = requests;
    while !rest.is_empty() {
        // A batch ends before a repeated key, because the second get of a key must wait for the set
        // that follows if the first get misses.
        let is_new = |&at: &usize| !rest[..at].contains(&rest[at]);
        let batch;
        (batch, rest) = rest.split_at((0..rest.len().min(BATCH_KEYS)).take_while(is_new).count());
        for (client, _, misses) in &mut servers {
            let missed = client.missing(batch.iter().map(|&(item, _)| item))?;
            *misses += missed.len();
            for &(item, seconds) in batch.iter().filter(|(item, _)| missed.contains(item)) {
                client.queue_set(item, seconds)?;
            }
        }
    }
    let client = &mut servers[ASKED].0;
    client.finish()?;
    let stats = client.stats("stats sizing")?;
    let estimated = PERCENTS
        .iter()
        .map(|it| stats.number(&format!("hit_ratio_at_{it}")));
    let real = servers
        .iter()
        .map(|&(_, _, misses)| 1.0 - misses as f64 / requests.len() as f64);
    Ok([real.collect(), estimated.collect::<Result<_>>()?])
}
