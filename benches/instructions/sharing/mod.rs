//! Counts what 64 event loops share: the locks that a request takes, and the cache lines that it
//! writes after another core has written them. `docs/scaling.md` explains the figures.
//!
//! A valgrind tool observes every write that the machine code makes. So the server needs no
//! instrumentation, and a new lock or counter cannot be missed. This module is a part of the
//! `instructions` benchmark so that it needs no separate build.

mod count;
mod run;
mod servers;
mod trace;

use std::fs;

use anyhow::{Context, Result, ensure};
use ringcached::Config;
use ringcached::internals::harness::Host;

use self::count::{Counter, busiest, total};
use self::servers::{SERVERS, ServerSpec, TurnLoad};
use self::trace::Tracer;

const RECORDED: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/benches/instructions/sharing/recorded.txt"
);
/// The names of the counts in `recorded.txt`, in the order of its columns.
const HELD: [&str; 4] = ["locks", "shared lines", "busiest lock", "busiest line"];
/// How far a count may rise above its record: by the factor, and then by the fixed margin of one in
/// 200 requests. The margin matters for counts near 0.
const MAX_RISE: (f64, f64) = (1.1, 0.005);

/// The figures of one load, per request.
struct SharingRow {
    name: &'static str,
    instructions: f64,
    held: [f64; HELD.len()],
    /// The functions that use the busiest lock and the busiest line.
    places: [String; 2],
    serial_ns: f64,
}

/// Runs the loads of the named server. This is the entry point of the traced child process.
pub fn simulate(name: &str) -> Result<()> {
    let server = SERVERS.iter().find(|server| server.name == name);
    run::run(server.context("no such server")?);
    Ok(())
}

/// Measures the servers whose name contains `filter`, and compares or records their counts.
pub fn measure(filter: &str, records: bool) -> Result<()> {
    if std::env::consts::ARCH != "x86_64" {
        println!("Not measured: the tracer knows only the atomic operations of x86_64.");
        return Ok(());
    }
    ensure!(!records || filter.is_empty(), "--record needs all servers");
    let (tracer, mut rows) = (Tracer::build()?, Vec::new());
    let [locks, lines, lock, line] = HELD;
    println!(
        "{:<20}{:>13}{locks:>8}{lines:>14}{lock:>14}{line:>14}{:>14}",
        "", "instructions", "ceiling, M/s"
    );
    for server in SERVERS.iter().filter(|it| it.name.contains(filter)) {
        for row in trace(&tracer, server)? {
            let [locks, lines, lock, line] = row.held;
            println!(
                "{:<20}{:>13.0}{locks:>8.2}{lines:>14.2}{:>13.1}%{:>13.1}%{:>14}",
                row.name,
                row.instructions,
                100.0 * lock,
                100.0 * line,
                ceiling(row.serial_ns),
            );
            rows.push(row);
        }
    }
    ensure!(!rows.is_empty(), "no server has {filter:?} in its name");
    if !filter.is_empty() {
        rows.iter().for_each(|row| println!("{}", row.describe()));
    }
    check_upkeep(&rows)?;
    if records {
        let line = |row: &SharingRow| {
            format!(
                "{} {}\n",
                row.name,
                row.held.map(|it| format!("{it:.4}")).join(" ")
            )
        };
        return Ok(fs::write(
            RECORDED,
            rows.iter().map(line).collect::<String>(),
        )?);
    }
    compare(&rows)
}

/// Formats the highest request rate that any number of cores could serve, in millions a second.
fn ceiling(serial_ns: f64) -> String {
    match 1000.0 / serial_ns {
        1000.0.. => "over 1000".to_owned(),
        millions => format!("{millions:.1}"),
    }
}

impl SharingRow {
    fn describe(&self) -> String {
        let [lock, line] = &self.places;
        format!(
            "{}: the busiest lock is taken in {lock}, and the busiest line written in {line}",
            self.name
        )
    }
}

fn trace(tracer: &Tracer, server: &ServerSpec) -> Result<Vec<SharingRow>> {
    let mut counter = Counter::default();
    let names = tracer.run(&["--sharing", "--case", server.name], |event| {
        counter.add(event)
    })?;
    ensure!(
        counter.phases.len() == 2 * server.loads.len(),
        "the tracer did not find its marks"
    );
    let (threads, shards) = Host::shape(&Config::from_args(server.flags.split(' '))?);
    let mut rows = Vec::new();
    for (load, phase) in server
        .loads
        .iter()
        .zip(counter.phases.iter().skip(1).step_by(2))
    {
        let units = (load.rounds
            * if load.work == TurnLoad::Upkeep {
                shards
            } else {
                threads
            }) as f64;
        let (lock, line) = (busiest(&phase.locks), busiest(&phase.lines));
        let held = [
            total(&phase.locks),
            total(&phase.lines),
            lock.count,
            line.count,
        ]
        .map(|it| it as f64 / units);
        ensure!(
            load.work != TurnLoad::Control || held == [1.0, 2.0, 1.0, 1.0],
            "the tracer counts {held:?} for one lock and one counter"
        );
        rows.push(SharingRow {
            name: load.name,
            instructions: phase.instructions as f64 / units,
            held,
            places: [lock, line]
                .map(|it| names.get(&it.code).cloned().unwrap_or("none".to_owned())),
            serial_ns: phase.serial_ns() / units,
        });
    }
    Ok(rows)
}

fn check_upkeep(rows: &[SharingRow]) -> Result<()> {
    let upkeep: Vec<_> = rows
        .iter()
        .filter(|it| it.name.starts_with("upkeep"))
        .collect();
    if let [few, many] = upkeep[..] {
        let is_level = many.instructions <= few.instructions * MAX_RISE.0;
        ensure!(is_level, "upkeep costs a shard more when there are many");
    }
    Ok(())
}

fn compare(rows: &[SharingRow]) -> Result<()> {
    let (text, mut risen) = (fs::read_to_string(RECORDED)?, Vec::new());
    for row in rows {
        let line = text
            .lines()
            .find_map(|it| it.strip_prefix(row.name)?.strip_prefix(' '));
        let line = line.with_context(|| format!("{} has no recorded counts", row.name))?;
        let recorded = line
            .split(' ')
            .map(str::parse)
            .collect::<Result<Vec<f64>, _>>()?;
        ensure!(
            recorded.len() == HELD.len(),
            "{} lacks a recorded count",
            row.name
        );
        for ((name, counted), before) in HELD.iter().zip(row.held).zip(recorded) {
            if counted > before * MAX_RISE.0 + MAX_RISE.1 {
                risen.push(format!(
                    "{name} rose from {before} to {counted:.4} in {}",
                    row.describe()
                ));
            }
        }
    }
    ensure!(
        risen.is_empty(),
        "{}\nIf that is intended, run this with `-- --sharing --record`",
        risen.join("\n")
    );
    Ok(())
}
