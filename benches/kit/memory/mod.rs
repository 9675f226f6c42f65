//! The memory mode: how many items a cache holds, how well it chooses what to evict, and how much
//! memory its process uses.
//!
//! Every trial gets a fresh server. The items that a cache holds are counted by reading them back.

mod keeping;
mod trace;
mod trials;

use anyhow::{Result, ensure};

use crate::contender::{Contender, ServerSetup};
use crate::load_entry::LoadEntry;
use crate::options::MemoryOptions;
use crate::plan::{ModeMenu, Plan};
use crate::report::{Column, KitReport, Label, ReportSection, Unit};
use crate::server::MeasuredServer;
pub use trace::Trace;

const MB: f64 = (1 << 20) as f64;
const MEGABYTES: Unit = Unit::Decimal("MB");

const TRACES: LoadEntry = LoadEntry::quick("traces", "misses on the traces given with --trace");
const INTERLEAVED: LoadEntry = LoadEntry::full("interleaved", "those traces, interleaved evenly");
const MISS_SHARE: Column = Column::plain("miss_share", "misses", Unit::Share).less_is_better();

static MISSES: ReportSection = ReportSection {
    id: "traces",
    title: "Traces at -m 64 -t 1",
    columns: &[MISS_SHARE],
};
static PEAK: ReportSection = ReportSection {
    id: "peak",
    title: "Peak process memory",
    columns: &[
        Column::plain("peak_mb", "peak", MEGABYTES),
        Column::plain("over_limit_mb", "over -m", MEGABYTES),
    ],
};

const fn setup(memory_mb: u32, threads: usize) -> ServerSetup {
    ServerSetup {
        for_speed: false,
        ..ServerSetup::new(memory_mb, threads)
    }
}

pub fn run(options: &MemoryOptions) -> Result<()> {
    let trials = || trials::TRIALS.iter().chain(keeping::TRIALS);
    let entries: Vec<_> = trials()
        .map(|trial| trial.entry)
        .chain([TRACES, INTERLEAVED])
        .collect();
    let offer = ModeMenu {
        mode: "memory",
        loads: &entries,
        servers: &["ringcached", "memcached"],
        rounds: 1,
    };
    Plan::carry_out(&options.common, &offer, |plan, report| {
        for contender in &plan.contenders {
            let name = &contender.name;
            ensure!(
                contender.is_local_cache(),
                "{name} is not a cache that the kit can start and weigh"
            );
        }
        let traces: Vec<_> = options
            .trace
            .iter()
            .map(|t| Trace::read(t))
            .collect::<Result<_>>()?;
        let mixture = (traces.len() > 1 && plan.includes(INTERLEAVED))
            .then(|| Trace::interleave(&traces, INTERLEAVED.into()));
        for _ in 0..plan.rounds {
            for trial in trials().filter(|trial| plan.includes(trial.entry)) {
                compare(
                    plan,
                    (trial.section, trial.entry.into()),
                    trial.setup,
                    trial.run,
                    report,
                );
            }
            let singles = traces.iter().filter(|_| plan.includes(TRACES));
            for trace in singles.chain(&mixture) {
                report.progress(&format!("replaying {}", trace.label.title));
                let replay =
                    |server: &MeasuredServer| Ok(vec![trace.miss_share(&mut server.client()?)?]);
                compare(
                    plan,
                    (&MISSES, trace.label.clone()),
                    setup(64, 1),
                    replay,
                    report,
                );
            }
        }
        if plan.includes(TRACES) {
            summarise_traces(plan, &traces, report);
        }
        report.move_to_end(&PEAK);
        Ok(())
    })
}

/// Gives each contender a fresh server for `run`, and records what it returns.
fn compare(
    plan: &Plan,
    (section, label): (&'static ReportSection, Label),
    setup: ServerSetup,
    run: impl Fn(&MeasuredServer) -> Result<Vec<f64>>,
    report: &mut KitReport,
) {
    for contender in &plan.contenders {
        let name = &contender.name;
        let result = (plan.start(contender, setup))
            .and_then(|server| Ok((run(&server)?, server.peak_resident_bytes()? / MB)));
        if let Some((values, peak_mb)) = report.attempt(&label.name, name, result) {
            report.add(section, label.clone(), name, &values);
            let excess_mb = peak_mb - f64::from(setup.memory_mb);
            report.add(&PEAK, label.clone(), name, &[peak_mb, excess_mb]);
        }
    }
}

fn summarise_traces(plan: &Plan, traces: &[Trace], report: &mut KitReport) {
    if traces.is_empty() {
        report.note("No trace was replayed: give one with --trace FILE:BYTES.".to_owned());
    }
    for Contender { name, .. } in &plan.contenders {
        let misses = |trace: &Trace| report.median(&MISSES, &trace.label.name, name, &MISS_SHARE);
        let product: Option<f64> = traces.iter().map(misses).product();
        if let (Some(product), 2..) = (product, traces.len()) {
            let mean = product.powf(1.0 / traces.len() as f64);
            report.add(
                &MISSES,
                LoadEntry::full("geometric-mean", "geometric mean"),
                name,
                &[mean],
            );
        }
    }
}
