//! What a connection costs in process memory.
//!
//! Two fresh processes are compared, one set up for few connections and one for many, so that
//! tables which a server sizes by its connection limit count too.

use anyhow::Result;

use super::SpeedBench;
use super::loads::{CROWD, CROWDED};
use crate::contender::{Contender, ServerSetup};
use crate::load_entry::LoadEntry;
use crate::report::{Column, KitReport, ReportSection, Unit};
use crate::workload::Workload;

pub const LOAD: LoadEntry = LoadEntry::full("connection-memory", "15,000 busy connections");

static FOOTPRINT: ReportSection = ReportSection {
    id: "footprint",
    title: "Process memory",
    columns: &[
        Column::plain("bytes_per_connection", "bytes a connection", Unit::Count).less_is_better(),
    ],
};

const FEW: usize = 16;

pub fn run(bench: &SpeedBench, report: &mut KitReport) {
    if !bench.plan.includes(LOAD) || !bench.has_files_for(CROWDED, report) {
        return;
    }
    for contender in bench.plan.local_caches() {
        let result = bytes_per_connection(bench, contender);
        if let Some(bytes) = report.attempt(LOAD.name, &contender.name, result) {
            report.add(&FOOTPRINT, LOAD, &contender.name, &[bytes]);
        }
    }
}

fn bytes_per_connection(bench: &SpeedBench, contender: &Contender) -> Result<f64> {
    let resident_bytes = |setup, connections| {
        let workload = Workload {
            connections,
            keys: 1000,
            ..CROWD
        };
        let server = bench.plan.start(contender, setup)?;
        server.client()?.set_all(workload.items())?;
        let _still_open = bench.connect(&server, workload)?;
        server.resident_bytes()
    };
    let few = ServerSetup::new(64, 1);
    let many = ServerSetup {
        max_connections: CROWDED.max_connections,
        ..few
    };
    let growth = resident_bytes(many, CROWD.connections)? - resident_bytes(few, FEW)?;
    Ok(growth / (CROWD.connections - FEW) as f64)
}
