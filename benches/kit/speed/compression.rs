//! The compression mode: how many items a cache holds, and how fast it is, for each list of values.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::loads::{MULTIGET, PIPELINED, ROOMY, SETS, SINGLE};
use super::{SpeedBench, rotate};
use crate::contender::ServerSetup;
use crate::generator::Pace;
use crate::item::{KEY_BYTES, KitItem};
use crate::load_entry::LoadEntry;
use crate::options::CompressionOptions;
use crate::plan::{ModeMenu, Plan};
use crate::report::{Column, KitReport, ReportSection, Unit};
use crate::server::MeasuredServer;
use crate::values::List;
use crate::workload::Workload;

const MB: usize = 1 << 20;
const DENSITY: LoadEntry = LoadEntry::quick("density", "items that a full cache holds");
const DENSE: ServerSetup = ServerSetup {
    for_speed: false,
    ..ServerSetup::new(128, 2)
};
/// A cache counts as full once the number of items written is this multiple of the number it holds.
const OVERFILL: f64 = 1.5;
/// The writing stops at this multiple of the cache's memory, even if the cache is not yet full.
const MAX_OVERFILL: usize = 100;
/// The uncompressed items of a timed load take at most about this much, so that every server holds
/// them all.
const TIMED_BYTES: usize = 256 * MB;
const LOADS: [(LoadEntry, Workload); 4] = [
    (LoadEntry::full("single", "one request at a time"), SINGLE),
    (LoadEntry::quick("pipelined", "16 pipelined"), PIPELINED),
    (LoadEntry::quick("multiget", "gets of 100 keys"), MULTIGET),
    (LoadEntry::full("sets", "16 pipelined sets"), SETS),
];

static HELD: ReportSection = ReportSection {
    id: "density",
    title: "A full cache at -m 128 -t 2",
    columns: &[
        Column::plain("items_per_mb", "items per MB of peak memory", Unit::Count).more_is_better(),
        Column::plain("items", "items", Unit::Count),
        Column::plain("peak_mb", "peak", Unit::Decimal("MB")),
    ],
};

pub fn run(options: &CompressionOptions) -> Result<()> {
    let offer = ModeMenu {
        mode: "compression",
        loads: &Vec::from_iter([DENSITY].into_iter().chain(LOADS.map(|(entry, _)| entry))),
        servers: &["ringcached-compress", "ringcached", "memcached"],
        rounds: 3,
    };
    Plan::carry_out(&options.common, &offer, |plan, report| {
        ensure!(
            plan.local_caches().count() == plan.contenders.len(),
            "this mode needs caches that the kit can start and weigh"
        );
        let lists = match options.values.as_slice() {
            [] => List::made_up(),
            files => (files.iter().map(|path| List::read(path))).collect::<Result<_>>()?,
        };
        if plan.includes(DENSITY) {
            let mixture = (lists.len() > 1).then(|| List::interleave(&lists));
            (lists.iter().chain(&mixture)).for_each(|&list| compare_density(plan, list, report));
        }
        let turn = options.seconds.unwrap_or(Duration::from_millis(500));
        report.fact("seconds a turn", turn.as_secs_f64());
        (lists.iter()).for_each(|&list| compare_speed(&SpeedBench { plan, turn }, list, report));
        Ok(())
    })
}

fn compare_density(plan: &Plan, list: List, report: &mut KitReport) {
    report.progress(&format!("filling with {}", list.name));
    for contender in &plan.contenders {
        let result = (plan.start(contender, DENSE)).and_then(|server| density(&server, list));
        if let Some(figures) = report.attempt(list.name, &contender.name, result) {
            report.add(
                &HELD,
                LoadEntry::full(list.name, list.name),
                &contender.name,
                &figures,
            );
        }
    }
}

/// Writes until the cache is full, and counts the items that can be read back.
fn density(server: &MeasuredServer, list: List) -> Result<[f64; 3]> {
    let (mut client, mut written) = (server.client()?, 0);
    let step =
        (DENSE.memory_mb as usize * MB / (KEY_BYTES + list.mean_bytes() as usize) / 4) as u32;
    let items = |ids: std::ops::Range<u32>| ids.map(|id| KitItem::from_list(id, list.values));
    for _ in 0..4 * MAX_OVERFILL {
        client.set_all(items(written..written + step))?;
        written += step;
        if f64::from(written) >= OVERFILL * client.stats("stats")?.number("curr_items")? {
            break;
        }
    }
    let held = client.get_all(items(0..written))?.hits as f64;
    let peak_mb = server.peak_resident_bytes()? / MB as f64;
    Ok([held / peak_mb, held, peak_mb])
}

fn compare_speed(bench: &SpeedBench, list: List, report: &mut KitReport) {
    let on_list = |&(entry, workload): &(LoadEntry, Workload)| {
        let entry = LoadEntry::full(
            format!("{}-{}", list.name, entry.name).leak(),
            format!("{}, {}", list.name, entry.title).leak(),
        );
        let workload = Workload {
            keys: (workload.keys)
                .min((TIMED_BYTES / (KEY_BYTES + list.mean_bytes() as usize)) as u32),
            value_bytes: list.mean_bytes(),
            list: Some(list.values),
            ..workload
        };
        (entry, workload)
    };
    let loads = Vec::from_iter(
        LOADS
            .iter()
            .filter(|(entry, _)| bench.plan.includes(*entry))
            .map(on_list),
    );
    let Some(&(_, first)) = loads.first() else {
        return;
    };
    let mut field = bench.start_field(ROOMY, &[first], report);
    // Wait until each server has compressed the values that it was filled with. Otherwise it would
    // serve some of them uncompressed, and the compression would count as CPU time of the load.
    field.retain(|(contender, server)| {
        report
            .attempt("filling", &contender.name, wait_until_idle(server))
            .is_some()
    });
    for round in 1..=bench.plan.rounds {
        report.progress(&format!(
            "{}, round {round} of {}",
            list.name, bench.plan.rounds
        ));
        for &(entry, workload) in &loads {
            bench.take_turns(&mut field, entry, workload, Pace::Closed, report);
        }
        rotate(&mut field);
    }
}

fn wait_until_idle(server: &MeasuredServer) -> Result<()> {
    const LOOK: Duration = Duration::from_millis(300);
    for _ in 0..200 {
        let before = server.cpu_time()?;
        std::thread::sleep(LOOK);
        if server.cpu_time()? - before < LOOK / 10 {
            return Ok(());
        }
    }
    anyhow::bail!("the server is still busy a minute after it was filled")
}
