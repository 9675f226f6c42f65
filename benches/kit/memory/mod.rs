//! The memory mode: how much a cache holds, how well it chooses, and what its process weighs.
//!
//! Every trial gets a fresh server. What a cache holds is counted by reading it back.

mod trace;
mod trials;

use anyhow::{Result, ensure};

use crate::contender::{Contender, Setup};
use crate::options::Memory;
use crate::plan::{Entry, Offer, Plan};
use crate::report::{Column, Label, Report, Section, Unit};
use crate::server::Server;
use crate::sys::process;
use trace::Trace;
use trials::TRIALS;

const MB: f64 = (1 << 20) as f64;
const MEGABYTES: Unit = Unit::Decimal("MB");

const TRACES: Entry = Entry::quick("traces", "misses on the traces given with --trace");
const MISS_SHARE: Column = Column::plain("miss_share", "misses", Unit::Share).less_is_better();

static MISSES: Section = Section {
    id: "traces",
    title: "Traces at -m 64 -t 1",
    columns: &[MISS_SHARE],
};
static PEAK: Section = Section {
    id: "peak",
    title: "Peak process memory",
    columns: &[
        Column::plain("peak_mb", "peak", MEGABYTES),
        Column::plain("over_limit_mb", "over -m", MEGABYTES),
    ],
};

const fn setup(memory_mb: u32, threads: usize) -> Setup {
    Setup {
        for_speed: false,
        ..Setup::new(memory_mb, threads)
    }
}

pub fn run(options: &Memory) -> Result<()> {
    let entries: Vec<_> = TRIALS
        .iter()
        .map(|trial| trial.entry)
        .chain([TRACES])
        .collect();
    let offer = Offer {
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
        let mut peaks = Vec::new();
        for _ in 0..plan.rounds {
            run_trials(plan, report, &mut peaks);
            if plan.includes(TRACES) {
                traces
                    .iter()
                    .for_each(|trace| replay(plan, trace, report, &mut peaks));
            }
        }
        if plan.includes(TRACES) {
            summarise_traces(plan, &traces, report);
        }
        for (label, name, values) in peaks {
            report.add(&PEAK, label, &name, &values);
        }
        Ok(())
    })
}

/// Rows of [`PEAK`], held back so that its table comes last.
type Peaks = Vec<(Label, String, [f64; 2])>;

fn weigh(server: &Server, setup: Setup) -> Result<[f64; 2]> {
    let peak_mb = server.peak_resident_bytes()? / MB;
    Ok([peak_mb, peak_mb - f64::from(setup.memory_mb)])
}

fn run_trials(plan: &Plan, report: &mut Report, peaks: &mut Peaks) {
    for trial in TRIALS.iter().filter(|trial| plan.includes(trial.entry)) {
        for contender in &plan.contenders {
            let name = &contender.name;
            let result = plan
                .start(contender, trial.setup)
                .and_then(|server| Ok(((trial.run)(&server)?, weigh(&server, trial.setup)?)));
            if let Some((values, peak)) = report.attempt(trial.entry.name, name, result) {
                report.add(trial.section, trial.entry, name, &values);
                peaks.push((trial.entry.into(), name.clone(), peak));
            }
        }
    }
}

/// A replay is one round trip after another, which is quickest when client and server share a
/// core. Nothing here is timed, so the servers replay side by side on a core each.
fn replay(plan: &Plan, trace: &Trace, report: &mut Report, peaks: &mut Peaks) {
    const SETUP: Setup = setup(64, 1);
    report.progress(&format!("replaying {}", trace.label.title));
    let cpus = plan.cores.for_server(usize::MAX);
    let replay_on = |contender, cpu| {
        process::pin_thread(&[cpu])?;
        let server = Server::start(contender, SETUP, &[cpu])?;
        Ok((
            trace.miss_share(&mut server.client()?)?,
            weigh(&server, SETUP)?,
        ))
    };
    for group in plan.contenders.chunks(cpus.len()) {
        std::thread::scope(|scope| {
            let threads: Vec<_> = (group.iter().zip(&cpus))
                .map(|(contender, &cpu)| scope.spawn(move || replay_on(contender, cpu)))
                .collect();
            for (Contender { name, .. }, thread) in group.iter().zip(threads) {
                let result = thread.join().expect("a replay panicked");
                if let Some((misses, peak)) = report.attempt(&trace.label.name, name, result) {
                    report.add(&MISSES, trace.label.clone(), name, &[misses]);
                    peaks.push((trace.label.clone(), name.clone(), peak));
                }
            }
        });
    }
}

fn summarise_traces(plan: &Plan, traces: &[Trace], report: &mut Report) {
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
                Entry::full("geometric-mean", "geometric mean"),
                name,
                &[mean],
            );
        }
    }
}
