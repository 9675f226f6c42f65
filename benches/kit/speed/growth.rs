//! Grows one server from a million keys to ten million. It measures the CPU time per key at both
//! sizes, and the pauses that the growth and the heavy commands cause.
//!
//! A server takes gigabytes here, so only one server runs at a time.

use std::ops::Range;

use anyhow::Result;

use super::loads::{MULTIGET, PIPELINED, VAST};
use super::{SpeedBench, pause};
use crate::client::KitClient;
use crate::contender::{Contender, ContenderKind};
use crate::generator::Pace;
use crate::item::KitItem;
use crate::load_entry::LoadEntry;
use crate::report::{Column, KitReport, ReportSection, Unit};
use crate::server::MeasuredServer;
use crate::workload::Workload;

pub const SCALE: LoadEntry = LoadEntry::full("scale", "the cost of a key at 1 M and at 10 M keys");
pub const PAUSES: LoadEntry = LoadEntry::full(
    "pauses",
    "pauses from index growth, a dump, page moves and a flush",
);

static COST: ReportSection = ReportSection {
    id: "scale",
    title: "Server CPU a key",
    columns: &[
        Column::plain("nanos_at_1m", "at 1 M keys", Unit::Decimal("ns")),
        Column::plain("nanos_at_10m", "at 10 M keys", Unit::Decimal("ns")).less_is_better(),
        Column::plain("growth", "10 M / 1 M", Unit::Ratio),
    ],
};

const WORKLOADS: [(LoadEntry, Workload); 2] = [
    (
        LoadEntry::full("scale-pipelined", "16 pipelined"),
        PIPELINED,
    ),
    (
        LoadEntry::full("scale-multiget", "gets of 100 keys"),
        MULTIGET,
    ),
];
const SMALL: u32 = 1_000_000;
const LARGE: u32 = 10_000_000;
/// The number of sets in a batch. It is small, so that the probe's wait behind one batch does not
/// look like a pause.
const SETS_AT_ONCE: usize = 100;

pub fn run(bench: &SpeedBench, report: &mut KitReport) {
    if bench.plan.includes(SCALE) || bench.plan.includes(PAUSES) {
        for contender in bench.plan.local_caches() {
            report.progress(&format!("growing {} to 10 M keys", contender.name));
            let result = grow(bench, contender, report);
            report.attempt("growth", &contender.name, result);
        }
    }
}

fn grow(bench: &SpeedBench, contender: &Contender, report: &mut KitReport) -> Result<()> {
    let name = &contender.name;
    let server = bench.plan.start(contender, VAST)?;
    let watch = |report: &mut KitReport, entry: LoadEntry, action: &pause::Action| {
        if bench.plan.includes(PAUSES) {
            let result = pause::watch(&server, action);
            if let Some(values) = report.attempt(entry.name, name, result) {
                report.add(&pause::SECTION, entry, name, &values);
            }
        }
    };
    // pogocache has no dump and no slabs. It also does not answer a flush of 10 M keys while the
    // probe runs.
    let takes_commands = contender.kind != ContenderKind::Pogocache;

    write(&mut server.client()?, 0..SMALL)?;
    let small = nanos_per_key(bench, &server, SMALL)?;
    watch(report, pause::IDLE, &pause::idle);
    if takes_commands {
        watch(report, pause::DUMP, &|client| pause::dump(client, SMALL));
    }
    if bench.plan.includes(PAUSES) {
        watch(report, pause::GROWTH, &|client| write(client, SMALL..LARGE));
    } else {
        write(&mut server.client()?, SMALL..LARGE)?;
    }
    let large = nanos_per_key(bench, &server, LARGE)?;
    for ((entry, small), (_, large)) in small.into_iter().zip(large) {
        report.add(&COST, entry, name, &[small, large, large / small]);
    }
    // Page moves and the flush come last, because they may drop items.
    if takes_commands {
        watch(report, pause::MOVE, &pause::move_pages);
        watch(report, pause::FLUSH, &pause::flush);
    }
    Ok(())
}

fn write(client: &mut KitClient, ids: Range<u32>) -> Result<()> {
    let mut items = ids.map(|id| KitItem::new(id, PIPELINED.value_bytes));
    while items.len() > 0 {
        client
            .set_all(items.by_ref().take(SETS_AT_ONCE))?
            .require_all_served()?;
    }
    Ok(())
}

/// Returns the server's CPU nanoseconds per key, for each round and workload. The list is empty if
/// the run does not include the `scale` load.
fn nanos_per_key(
    bench: &SpeedBench,
    server: &MeasuredServer,
    keys: u32,
) -> Result<Vec<(LoadEntry, f64)>> {
    let rounds = if bench.plan.includes(SCALE) {
        bench.plan.rounds
    } else {
        0
    };
    let turns = std::iter::repeat_n(WORKLOADS, rounds).flatten();
    turns
        .map(|(entry, workload)| {
            let measurement = bench.measure(server, Workload { keys, ..workload }, Pace::Closed)?;
            Ok((entry, 1e9 / measurement.cpu_rate()))
        })
        .collect()
}
