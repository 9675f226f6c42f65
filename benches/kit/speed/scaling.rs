//! The threads mode measures keys a second against the number of server threads, on a host with
//! many cores.
//!
//! At each number of threads, every server gets the same cores, and the generator gets the other
//! half of the machine. The measure is keys per second of real time, because waiting for a lock
//! costs no CPU time.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::loads::{HOT, MULTIGET, PIPELINED, SETS, SINGLE, SpeedLoad};
use super::{CLIENT_BUSY, CPU_RATE, SERVER_BUSY, SpeedBench, WALL_RATE, rotate};
use crate::contender::ServerSetup;
use crate::generator::Pace;
use crate::load_entry::LoadEntry;
use crate::options::Threads;
use crate::plan::{ModeMenu, Plan};
use crate::report::{Column, KitReport, Label, ReportSection};
use crate::workload::Workload;

static SCALING: ReportSection = ReportSection {
    id: "threads",
    title: "Throughput against threads",
    columns: &[
        WALL_RATE.more_is_better(),
        Column {
            better: None,
            ..CPU_RATE
        },
        SERVER_BUSY,
        CLIENT_BUSY,
    ],
};

const LOADS: [SpeedLoad; 5] = [
    SpeedLoad::new(LoadEntry::quick("single", "one request at a time"), SINGLE),
    SpeedLoad::new(LoadEntry::quick("pipelined", "16 pipelined"), PIPELINED),
    SpeedLoad::new(LoadEntry::full("multiget", "gets of 100 keys"), MULTIGET),
    SpeedLoad::new(LoadEntry::full("sets", "16 pipelined sets"), SETS),
    SpeedLoad::new(LoadEntry::full("hot-key", "one hot key, 16 pipelined"), HOT),
];

/// The memory grows with the number of threads, because a server may derive its number of locks
/// from its memory size.
const MEMORY_MB_PER_THREAD: u32 = 64;
const MIN_MEMORY_MB: u32 = 1024;
/// A load has at least this many connections for each server thread, so that no thread is idle.
const CONNECTIONS_PER_THREAD: usize = 32;
/// A generator that is busier than this may be what limits the rate.
const MAX_CLIENT_BUSY: f64 = 0.9;

pub fn run(options: &Threads) -> Result<()> {
    let offer = ModeMenu {
        mode: "threads",
        loads: &LOADS.map(|load| load.entry),
        servers: &["ringcached", "memcached"],
        rounds: 3,
    };
    let common = options.common.clone().with_half_of_the_cores_each()?;
    ensure!(
        common.remote.is_empty(),
        "this mode starts its servers itself, so --remote cannot be used"
    );
    let usual = Duration::from_millis(if common.quick { 500 } else { 2000 });
    Plan::carry_out(&common, &offer, |plan, report| {
        let turn = options.seconds.unwrap_or(usual);
        report.fact("seconds a turn", turn.as_secs_f64());
        report.fact("server CPUs", format!("{:?}", common.server_cpus));
        let mut counts: Vec<usize> = options.threads.iter().map(|&it| it.into()).collect();
        if counts.is_empty() {
            let most = common.server_cpus.len();
            counts.extend((0..=most.ilog2()).map(|power| 1 << power).chain([most]));
        }
        counts.sort_unstable();
        counts.dedup();
        for threads in counts {
            measure(&SpeedBench { plan, turn }, threads, report);
        }
        Ok(())
    })
}

fn measure(bench: &SpeedBench, threads: usize, report: &mut KitReport) {
    let connections = CONNECTIONS_PER_THREAD * threads;
    let setup = ServerSetup {
        max_connections: connections + 1024,
        ..ServerSetup::new(
            MIN_MEMORY_MB.max(MEMORY_MB_PER_THREAD * threads as u32),
            threads,
        )
    };
    if !bench.has_files_for(setup, report) {
        return;
    }
    if bench.plan.cores.are_shared(threads) {
        report.note(format!(
            "With {threads} threads the servers share cores with the generator, so those points do not show scaling."
        ));
    }
    let mut field = bench.start_field(setup, &[SINGLE], report);
    for _ in 0..bench.plan.rounds {
        for load in LOADS.iter().filter(|it| bench.plan.includes(it.entry)) {
            let workload = Workload {
                connections: connections.max(load.workload.connections),
                ..load.workload
            };
            let label = Label::at_threads(load.entry, threads);
            for (contender, server) in &field {
                let (name, result) = (
                    &contender.name,
                    bench.measure(server, workload, Pace::Closed),
                );
                let Some(it) = report.attempt(&label.name, name, result) else {
                    continue;
                };
                if it.outcome.busy > MAX_CLIENT_BUSY {
                    report.note(format!(
                        "The generator may be the limit for {name} at {}.",
                        label.name
                    ));
                }
                let values = [
                    it.wall_rate(),
                    it.cpu_rate(),
                    it.server_busy(),
                    it.outcome.busy,
                ];
                report.add(&SCALING, label.clone(), name, &values);
            }
        }
        rotate(&mut field);
    }
}
