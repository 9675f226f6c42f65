//! The speed mode: throughput for each second of server CPU, and latency at a fixed rate.
//!
//! The servers are started and filled once for all the loads with the same setup, and then take
//! turns. Each round runs all those loads, and a different server goes first in each round, so that
//! drift in the machine's pace affects all servers alike.

pub mod compression;
mod extras;
mod footprint;
mod growth;
mod loads;
mod pause;
pub mod scaling;

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::contender::{Contender, ServerSetup};
use crate::generator::{Generator, LoadResult, Pace};
use crate::load_entry::LoadEntry;
use crate::options::Speed;
use crate::plan::{ModeMenu, Plan};
use crate::report::{Column, KitReport, Label, ReportSection, Unit};
use crate::server::MeasuredServer;
use crate::workload::Workload;
use loads::{FULL, LOADS, ROOMY, SINGLE, SpeedLoad};

pub const CPU_RATE: Column =
    Column::plain("keys_per_cpu_second", "keys/s of server CPU", Unit::Rate).more_is_better();
pub const WALL_RATE: Column = Column::plain("keys_per_second", "keys/s", Unit::Rate);
pub const SERVER_BUSY: Column = Column::plain("server_busy", "server busy", Unit::Share);
pub const CLIENT_BUSY: Column = Column::plain("client_busy", "client busy", Unit::Share);
pub const MICROS: Unit = Unit::Decimal("µs");

static THROUGHPUT: ReportSection = ReportSection {
    id: "throughput",
    title: "Throughput",
    columns: &[CPU_RATE, WALL_RATE, SERVER_BUSY, CLIENT_BUSY],
};
static RELATIVE: ReportSection = ReportSection {
    id: "relative",
    title: "One load against another, on the same server",
    columns: &[Column::plain(
        "relative_rate",
        "keys/s of server CPU",
        Unit::Ratio,
    )],
};
static LATENCIES: ReportSection = ReportSection {
    id: "latency",
    title: "Latency",
    columns: &[
        Column::plain("p50_micros", "p50", MICROS).less_is_better(),
        Column::plain("p99_micros", "p99", MICROS).less_is_better(),
        Column::plain("p999_micros", "p99.9", MICROS).less_is_better(),
        WALL_RATE,
        SERVER_BUSY,
    ],
};

const LATENCY: LoadEntry = LoadEntry::quick("latency", "one request at a time, at a fixed rate");
const WARM_UP: Duration = Duration::from_millis(100);

pub fn run(options: &Speed) -> Result<()> {
    let others = [
        LATENCY,
        extras::TRACING,
        extras::APPENDS,
        footprint::LOAD,
        growth::SCALE,
        growth::PAUSES,
    ];
    let entries: Vec<_> = LOADS.iter().map(|load| load.entry).chain(others).collect();
    let offer = ModeMenu {
        mode: "speed",
        loads: &entries,
        servers: &[
            "ringcached",
            "ringcached-epoll",
            "memcached",
            "pogocache",
            "floor",
        ],
        rounds: 3,
    };
    let usual = Duration::from_millis(if options.common.quick { 500 } else { 1000 });
    Plan::carry_out(&options.common, &offer, |plan, report| {
        let bench = SpeedBench {
            plan,
            turn: options.seconds.unwrap_or(usual),
        };
        report.fact("seconds a turn", bench.turn.as_secs_f64());
        for group in LOADS.chunk_by(|a, b| a.setup == b.setup) {
            bench.run_group(group, options.rate, report);
        }
        extras::run(&bench, report);
        footprint::run(&bench, report);
        growth::run(&bench, report);
        compare_loads(plan, report);
        Ok(())
    })
}

struct SpeedBench<'a> {
    plan: &'a Plan,
    turn: Duration,
}

struct Measurement {
    outcome: LoadResult,
    server_cpu: Duration,
    server_threads: usize,
}

impl Measurement {
    fn cpu_rate(&self) -> f64 {
        self.outcome.keys as f64 / self.server_cpu.as_secs_f64()
    }

    fn wall_rate(&self) -> f64 {
        self.outcome.keys as f64 / self.outcome.elapsed.as_secs_f64()
    }

    fn server_busy(&self) -> f64 {
        self.server_cpu.div_duration_f64(self.outcome.elapsed) / self.server_threads as f64
    }
}

type RunningServers<'a> = Vec<(&'a Contender, MeasuredServer)>;

impl SpeedBench<'_> {
    fn run_group(&self, group: &[SpeedLoad], rate: Option<u32>, report: &mut KitReport) {
        let setup = group[0].setup;
        let loads: Vec<_> = group
            .iter()
            .filter(|l| self.plan.includes(l.entry))
            .collect();
        let latency = setup == ROOMY && self.plan.includes(LATENCY);
        let mut workloads: Vec<_> = loads.iter().map(|load| load.workload).collect();
        workloads.extend(latency.then_some(SINGLE));
        if workloads.is_empty() || !self.has_files_for(setup, report) {
            return;
        }
        if self.plan.cores.are_shared(setup.threads) {
            report.note("With two server threads, the generator shares a core with one.".into());
        }
        let mut field = self.start_field(setup, &workloads, report);
        if field.is_empty() {
            return;
        }
        for round in (1..=self.plan.rounds).filter(|_| !loads.is_empty()) {
            report.progress(&format!("round {round} of {}", self.plan.rounds));
            for load in &loads {
                self.take_turns(&mut field, load.entry, load.workload, Pace::Closed, report);
            }
            rotate(&mut field);
        }
        if setup == FULL {
            require_evictions(&field, loads[0], report);
        }
        if latency && let Some(rate) = self.offered_rate(rate, &field, report) {
            report.fact("requests a second offered for latency", rate.round());
            for _ in 0..self.plan.rounds {
                self.take_turns(&mut field, LATENCY, SINGLE, Pace::Open(rate), report);
                rotate(&mut field);
            }
        }
    }

    fn has_files_for(&self, setup: ServerSetup, report: &mut KitReport) -> bool {
        let needed = setup.max_connections + 100;
        if self.plan.open_file_limit < needed {
            report.note(format!(
                "Loads that need `ulimit -Hn` of {needed} are left out."
            ));
        }
        self.plan.open_file_limit >= needed
    }

    fn start_field(
        &self,
        setup: ServerSetup,
        workloads: &[Workload],
        report: &mut KitReport,
    ) -> RunningServers<'_> {
        let mut distinct = workloads.to_vec();
        distinct.sort_by_key(|workload| workload.value_bytes);
        distinct.dedup_by_key(|workload| (workload.value_bytes, workload.keys));
        let mut field = Vec::new();
        for contender in &self.plan.contenders {
            let name = &contender.name;
            if contender.is_remote() && setup != ROOMY {
                report.note(format!(
                    "{name} is left out of loads that need their own flags."
                ));
                continue;
            }
            if setup.tls
                && let Some(reason) = contender.tls_obstacle()
            {
                report.note(format!("{name} is left out of the TLS loads: {reason}."));
                continue;
            }
            report.progress(&format!("starting and filling {name}"));
            let started = self.plan.start(contender, setup).and_then(|server| {
                let items = distinct.iter().flat_map(Workload::items);
                server.client()?.set_all(items)?.require_all_served()?;
                Ok((contender, server))
            });
            field.extend(report.attempt("filling", name, started));
        }
        field
    }

    fn take_turns(
        &self,
        field: &mut RunningServers,
        entry: LoadEntry,
        workload: Workload,
        pace: Pace,
        report: &mut KitReport,
    ) {
        field.retain_mut(|(contender, server)| {
            let name = &contender.name;
            if !contender.speaks(workload.protocol) {
                report.note(format!("{name} speaks only the text protocol."));
                return true;
            }
            let result = self.measure(server, workload, pace);
            if let Some(m) = report.attempt(entry.name, name, result) {
                let (wall, busy) = (m.wall_rate(), m.server_busy());
                let micros = |q| m.outcome.latency_nanos.value_at_quantile(q) as f64 / 1e3;
                let (section, values) = match pace {
                    Pace::Closed => (&THROUGHPUT, vec![m.cpu_rate(), wall, busy, m.outcome.busy]),
                    Pace::Open(_) => (
                        &LATENCIES,
                        vec![micros(0.5), micros(0.99), micros(0.999), wall, busy],
                    ),
                };
                report.add(section, entry, name, &values);
            }
            report
                .attempt(entry.name, name, server.require_alive())
                .is_some()
        });
    }

    fn offered_rate(
        &self,
        given: Option<u32>,
        field: &RunningServers,
        report: &mut KitReport,
    ) -> Option<f64> {
        if let Some(rate) = given {
            return Some(rate.into());
        }
        let name = report.baseline().to_owned();
        let peak = report
            .median(&THROUGHPUT, "single", &name, &WALL_RATE)
            .or_else(|| {
                let (_, server) = field.iter().find(|(contender, _)| contender.name == name)?;
                let peak = self.measure(server, SINGLE, Pace::Closed);
                Some(report.attempt(LATENCY.name, &name, peak)?.wall_rate())
            });
        peak.map(|peak| peak / 2.0)
    }

    fn connect(&self, server: &MeasuredServer, workload: Workload) -> Result<Generator> {
        let cores = &self.plan.cores;
        let spin = !server.is_local() || !cores.are_shared(server.threads);
        let mut generator = Generator::connect(&server.endpoint, workload, &cores.client, spin)?;
        // The warm-up gets a reply on every connection, so no part of a TLS handshake is left for
        // the measured turn.
        generator.run(Pace::Closed, WARM_UP)?;
        Ok(generator)
    }

    fn measure(
        &self,
        server: &MeasuredServer,
        workload: Workload,
        pace: Pace,
    ) -> Result<Measurement> {
        let mut generator = self.connect(server, workload)?;
        let duration = match pace {
            Pace::Closed => self.turn,
            // A p99.9 needs more requests than a mean does.
            Pace::Open(_) => 2 * self.turn,
        };
        let cpu_before = server.cpu_time()?;
        let outcome = generator.run(pace, duration)?;
        Ok(Measurement {
            outcome,
            server_cpu: server.cpu_time()?.saturating_sub(cpu_before),
            server_threads: server.threads,
        })
    }
}

/// Records a failure for each server that has evicted nothing. Such a server has outgrown its
/// memory limit, and has not done the work that the load is meant to measure.
fn require_evictions(field: &RunningServers, load: &SpeedLoad, report: &mut KitReport) {
    for (contender, server) in field.iter().filter(|(c, _)| c.is_local_cache()) {
        let result = server.client().and_then(|mut client| {
            let sample = client.get_all(load.workload.items().step_by(100))?;
            ensure!(sample.misses > 0, "the server evicted nothing");
            Ok(())
        });
        report.attempt(load.entry.name, &contender.name, result);
    }
}

/// Moves the first server to the end, so that each round starts with another server.
pub fn rotate<T>(field: &mut [T]) {
    field.rotate_left(field.len().min(1));
}

fn compare_loads(plan: &Plan, report: &mut KitReport) {
    for load in LOADS {
        let Some(reference) = load.reference else {
            continue;
        };
        let label = Label {
            name: load.entry.name.to_owned(),
            title: format!("{} / {reference}", load.entry.name),
            point: None,
        };
        for Contender { name, .. } in &plan.contenders {
            let rate = |load| report.median(&THROUGHPUT, load, name, &CPU_RATE);
            if let (Some(rate), Some(base)) = (rate(load.entry.name), rate(reference)) {
                report.add(&RELATIVE, label.clone(), name, &[rate / base]);
            }
        }
    }
}
