//! The memtier mode runs memtier_benchmark, the usual load generator for memcached, as a
//! cross-check of the kit's own generator.
//!
//! Keys are counted from the server's `stats`, so that a multi-get counts the same here as in the
//! speed mode.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::contender::{Contender, ContenderKind, ServerSetup, find_program};
use crate::load_entry::LoadEntry;
use crate::options::Memtier;
use crate::plan::{ModeMenu, Plan};
use crate::report::{Column, KitReport, ReportSection};
use crate::server::MeasuredServer;
use crate::speed::{CLIENT_BUSY, CPU_RATE, MICROS, SERVER_BUSY, WALL_RATE};
use crate::sys::process;

const HOME: &str = "https://github.com/RedisLabs/memtier_benchmark";

/// The arguments for a million 20-byte keys with 100-byte values, as in the speed mode.
const DATA: &str = "--key-prefix memtier-keys- --key-minimum 1000000 --key-maximum 1999999 -d 100";
const FILL: &str =
    "-P memcache_text -t 1 -c 1 --ratio 1:0 --key-pattern P:P -n allkeys --pipeline 100";

/// Each load's name, its number of connections, and the other arguments of memtier_benchmark.
const LOADS: [(LoadEntry, usize, &str); 5] = [
    (
        LoadEntry::quick("text", "text, one request at a time"),
        200,
        "-P memcache_text --ratio 1:10",
    ),
    (
        LoadEntry::quick("text-pipelined", "text, 16 pipelined"),
        64,
        "-P memcache_text --ratio 1:10 --pipeline 16",
    ),
    (
        LoadEntry::full("binary", "binary, one request at a time"),
        200,
        "-P memcache_binary --ratio 1:10",
    ),
    (
        LoadEntry::quick("binary-pipelined", "binary, 16 pipelined"),
        64,
        "-P memcache_binary --ratio 1:10 --pipeline 16",
    ),
    (
        LoadEntry::quick("multiget", "text, gets of 100 keys"),
        32,
        "-P memcache_text --ratio 0:100 --multi-key-get 100",
    ),
];

static RESULTS: ReportSection = ReportSection {
    id: "memtier",
    title: "memtier_benchmark",
    columns: &[
        CPU_RATE,
        WALL_RATE,
        SERVER_BUSY,
        CLIENT_BUSY,
        Column::plain("p99_micros", "p99", MICROS),
    ],
};

/// A client or a server that is busy for this share of the time counts as saturated.
const SATURATED: f64 = 0.9;

pub fn run(options: &Memtier) -> Result<()> {
    let offer = ModeMenu {
        mode: "memtier",
        loads: &LOADS.map(|(entry, ..)| entry),
        servers: &["ringcached", "memcached"],
        rounds: 3,
    };
    Plan::carry_out(&options.common, &offer, |plan, report| {
        let tool = Tool {
            program: find_program(
                "memtier_benchmark",
                options.memtier_benchmark.as_deref(),
                HOME,
            )?,
            cpus: &plan.cores.client,
            seconds: options
                .seconds
                .unwrap_or(if options.common.quick { 1 } else { 3 }),
        };
        report.fact("seconds a turn", tool.seconds);
        let mut field = Vec::new();
        for contender in &plan.contenders {
            let name = &contender.name;
            let unfit = matches!(
                contender.kind,
                ContenderKind::Floor | ContenderKind::Pogocache
            );
            ensure!(
                !unfit,
                "{name} lacks the protocols and stats that these loads need"
            );
            report.progress(&format!("starting and filling {name}"));
            let server = plan.start(contender, ServerSetup::new(512, 1))?;
            tool.run(&server, FILL)
                .with_context(|| format!("filling {name}"))?;
            field.push((name, server));
        }
        for _ in 0..plan.rounds {
            for (entry, connections, arguments) in LOADS.into_iter().filter(|l| plan.includes(l.0))
            {
                for (name, server) in &field {
                    let result = tool.measure(server, connections, arguments);
                    if let Some(values) = report.attempt(entry.name, name, result) {
                        report.add(&RESULTS, entry, name, &values);
                    }
                }
            }
            field.rotate_left(1);
        }
        note_bottlenecks(plan, report);
        Ok(())
    })
}

fn note_bottlenecks(plan: &Plan, report: &mut KitReport) {
    for (entry, ..) in LOADS {
        for Contender { name, .. } in &plan.contenders {
            let median = |column| report.median(&RESULTS, entry.name, name, column);
            if let (Some(server), Some(client)) = (median(&SERVER_BUSY), median(&CLIENT_BUSY))
                && server < SATURATED
            {
                let cause = if client >= SATURATED {
                    "The client was the bottleneck"
                } else {
                    "Neither side was saturated"
                };
                report.note(format!(
                    "{cause} in \"{}\" on {name}: keys/s is not that server's limit.",
                    entry.title
                ));
            }
        }
    }
}

struct Tool<'a> {
    program: PathBuf,
    cpus: &'a [usize],
    seconds: u32,
}

impl Tool<'_> {
    /// Returns the columns of [`RESULTS`].
    fn measure(
        &self,
        server: &MeasuredServer,
        connections: usize,
        arguments: &str,
    ) -> Result<[f64; 5]> {
        let threads = self.cpus.len();
        let arguments = format!(
            "{arguments} -t {threads} -c {} --test-time {} --distinct-client-seed --randomize",
            connections.div_ceil(threads),
            self.seconds
        );
        let read_counters = || -> Result<[f64; 4]> {
            let stats = server.client()?.stats("stats")?;
            Ok([
                stats.number("get_hits")? + stats.number("cmd_set")?,
                stats.number("get_misses")?,
                server.cpu_time()?.as_secs_f64(),
                process::children_cpu_time()?.as_secs_f64(),
            ])
        };
        let before = read_counters()?;
        let start = Instant::now();
        let results = self.run(server, &arguments)?;
        let elapsed = start.elapsed().as_secs_f64();
        let after = read_counters()?;
        let [keys, misses, server_cpu, client_cpu] = std::array::from_fn(|i| after[i] - before[i]);
        ensure!(
            keys > 0.0 && misses == 0.0,
            "{keys} keys were served, and {misses} missed"
        );

        let number = |pointer| {
            let number = results.pointer(pointer).and_then(Value::as_f64);
            number.with_context(|| format!("memtier_benchmark's results lack {pointer}"))
        };
        // memtier_benchmark runs for up to a second longer than its load. Counting that time would
        // make the busy shares too low.
        let loaded = elapsed.min(number("/ALL STATS/Runtime/Total duration")? / 1e3);
        Ok([
            keys / server_cpu,
            keys / loaded,
            server_cpu / loaded / server.threads as f64,
            // The client's CPU time includes its start-up and its report, which are outside the
            // load, so the share is capped at 1.
            (client_cpu / loaded / threads as f64).min(1.0),
            number("/ALL STATS/Totals/Percentile Latencies/p99.00")? * 1e3,
        ])
    }

    fn run(&self, server: &MeasuredServer, arguments: &str) -> Result<Value> {
        let results = tempfile::NamedTempFile::new()?;
        let mut command = Command::new(&self.program);
        command.args(["-s", &server.endpoint.address.ip().to_string()]);
        command.args(["-p", &server.endpoint.address.port().to_string()]);
        command.args(DATA.split(' ').chain(arguments.split(' ')));
        command
            .args(["--hide-histogram", "--json-out-file"])
            .arg(results.path());
        process::confine(&mut command, self.cpus);
        let output = command
            .output()
            .with_context(|| format!("cannot run {command:?}"))?;
        // It reports a server's errors on stderr, and still exits with success.
        let log = String::from_utf8_lossy(&output.stderr);
        let error = log.split(['\r', '\n']).find(|line| line.contains("error"));
        ensure!(
            output.status.success() && error.is_none(),
            "memtier_benchmark failed ({}): {}",
            output.status,
            error.or(log.lines().last()).unwrap_or_default()
        );
        read_json(results.path()).context("cannot read memtier_benchmark's results")
    }
}

fn read_json(path: &Path) -> Result<Value> {
    Ok(serde_json::from_slice(&std::fs::read(path)?)?)
}
