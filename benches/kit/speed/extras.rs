//! Two measurements that the generator cannot make alone: how much `stats detail` and `watch` slow
//! reads down, and the rate of small appends to a large value.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};

use anyhow::{Result, ensure};

use super::loads::{GETS, MULTIGET, ROOMY};
use super::{CPU_RATE, RunningServers, SpeedBench, rotate};
use crate::contender::ContenderKind;
use crate::generator::Pace;
use crate::load_entry::LoadEntry;
use crate::report::{Column, KitReport, ReportSection, Unit};
use crate::server::MeasuredServer;
use crate::workload::Workload;

pub const TRACING: LoadEntry = LoadEntry::full("tracing", "gets with `stats detail` or `watch` on");
pub const APPENDS: LoadEntry =
    LoadEntry::full("appends", "3,000 one-byte appends to a 900 KB value");

static SHARES: ReportSection = ReportSection {
    id: "tracing",
    title: "Keys per second of server CPU while tracing, as a share of those without",
    columns: &[
        Column::plain("share_with_detail", "stats detail", Unit::Ratio),
        Column::plain("share_with_watch", "watch", Unit::Ratio),
    ],
};
static APPEND_RATES: ReportSection = ReportSection {
    id: "appends",
    title: "Appends, one at a time",
    columns: &[CPU_RATE],
};

const TRACED_LOADS: [(LoadEntry, Workload); 2] = [
    (LoadEntry::full("tracing-gets", "16 pipelined gets"), GETS),
    (
        LoadEntry::full("tracing-multiget", "gets of 100 keys"),
        MULTIGET,
    ),
];
const APPEND_COUNT: usize = 3000;
const APPENDED_TO_BYTES: usize = 900 << 10;

pub fn run(bench: &SpeedBench, report: &mut KitReport) {
    let plan = bench.plan;
    if !plan.includes(TRACING) && !plan.includes(APPENDS) {
        return;
    }
    let mut field: RunningServers = bench.start_field(ROOMY, &[GETS], report);
    field.retain(|(contender, _)| {
        contender.is_local_cache() && contender.kind != ContenderKind::Pogocache
    });
    for _ in 0..plan.rounds {
        for (contender, server) in &field {
            let name = &contender.name;
            for (entry, workload) in TRACED_LOADS.into_iter().filter(|_| plan.includes(TRACING)) {
                if let Some(shares) =
                    report.attempt(entry.name, name, traced_shares(bench, server, workload))
                {
                    report.add(&SHARES, entry, name, &shares);
                }
            }
            if plan.includes(APPENDS)
                && let Some(rate) = report.attempt(APPENDS.name, name, append_rate(server))
            {
                report.add(&APPEND_RATES, APPENDS, name, &[rate]);
            }
        }
        rotate(&mut field);
    }
}

/// Returns the rate with `stats detail` on, and the rate with a watcher that reads everything it is
/// sent. Both are shares of the rate without tracing.
fn traced_shares(
    bench: &SpeedBench,
    server: &MeasuredServer,
    workload: Workload,
) -> Result<[f64; 2]> {
    let rate = || anyhow::Ok(bench.measure(server, workload, Pace::Closed)?.cpu_rate());
    let (mut client, plain) = (server.client()?, rate()?);
    ensure!(
        client.command("stats detail on")? == "OK",
        "`stats detail` was refused"
    );
    let with_detail = rate()?;
    client.command("stats detail off")?;

    let (mut watcher, mut reply) = (TcpStream::connect(server.endpoint.address)?, [0; 4]);
    watcher.write_all(b"watch fetchers\r\n")?;
    watcher.read_exact(&mut reply)?;
    ensure!(&reply == b"OK\r\n", "`watch` was refused");
    let (with_watch, watched_bytes) = std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            io::copy(
                &mut io::BufReader::with_capacity(1 << 20, &watcher),
                &mut io::sink(),
            )
        });
        let rate = rate();
        // The reader thread ends whether or not the shutdown succeeds.
        let _ = watcher.shutdown(Shutdown::Both);
        (rate, reader.join().expect("the reader does not panic"))
    });
    // A read error is accepted. A line that arrives after the shutdown resets the connection, which
    // also shows that the watcher was sent something.
    ensure!(
        !matches!(watched_bytes, Ok(0)),
        "the watcher was sent nothing"
    );
    Ok([with_detail / plain, with_watch? / plain])
}

fn append_rate(server: &MeasuredServer) -> Result<f64> {
    let mut client = server.client()?;
    let set = format!(
        "set log 0 0 {APPENDED_TO_BYTES}\r\n{}",
        "v".repeat(APPENDED_TO_BYTES)
    );
    ensure!(client.command(&set)? == "STORED", "the value was refused");
    let cpu_before = server.cpu_time()?;
    for _ in 0..APPEND_COUNT {
        ensure!(
            client.command("append log 0 0 1\r\nx")? == "STORED",
            "an append was refused"
        );
    }
    let cpu = server.cpu_time()?.saturating_sub(cpu_before);
    let size = client.command("mg log s")?;
    ensure!(
        size == format!("HD s{}", APPENDED_TO_BYTES + APPEND_COUNT),
        "`mg` answered {size:?}"
    );
    Ok(APPEND_COUNT as f64 / cpu.as_secs_f64())
}
