//! What a connection costs in process memory.
//!
//! Two fresh processes are compared, one set up for few connections and one for many, so that
//! tables which a server sizes by its connection limit count too.

use anyhow::Result;

use super::Bench;
use super::loads::{CROWD, CROWDED};
use crate::contender::{Contender, Setup};
use crate::plan::Entry;
use crate::report::{Column, Report, Section, Unit};
use crate::workload::Workload;

pub const LOAD: Entry = Entry::full("connection-memory", "15,000 busy connections");

static FOOTPRINT: Section = Section {
    id: "footprint",
    title: "Process memory",
    columns: &[
        Column::plain("bytes_per_connection", "bytes a connection", Unit::Count).less_is_better(),
    ],
};

const FEW: usize = 16;

pub fn run(bench: &Bench, report: &mut Report) {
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

fn bytes_per_connection(bench: &Bench, contender: &Contender) -> Result<f64> {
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
    let few = Setup::new(64, 1);
    let many = Setup {
        max_connections: CROWDED.max_connections,
        ..few
    };
    let growth = resident_bytes(many, CROWD.connections)? - resident_bytes(few, FEW)?;
    Ok(growth / (CROWD.connections - FEW) as f64)
}
