//! Measures the rate of hits from flash, and the latency of hits in memory while the disk is busy.

use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::disk::{Fio, uncached};
use super::throttle::Throttle;
use super::{MB, USUAL};
use crate::contender::Contender;
use crate::generator::{Generator, Pace};
use crate::load_entry::LoadEntry;
use crate::plan::Plan;
use crate::report::{Column, KitReport, ReportSection, Unit};
use crate::server::MeasuredServer;
use crate::speed::{MICROS, SERVER_BUSY, rotate};
use crate::sys::process;
use crate::wire::KitProtocol;
use crate::workload::{KeyDistribution, Workload};

const DATA_BYTES: u32 = 10 * USUAL.memory_mb * MB;
/// The length of the first part of the flash file, which every server has filled. fio reads only
/// this part.
const FILLED_BYTES: u64 = 512 << 20;
const WARM_UP: Duration = Duration::from_millis(100);
const PROBES_PER_SECOND: f64 = 2000.0;

pub struct FlashLoad {
    pub entry: LoadEntry,
    workload: Workload,
}

const fn gets(value_kb: u32, connections: usize, keys_per_get: usize) -> Workload {
    Workload {
        list: None,
        protocol: KitProtocol::Text,
        connections,
        pipeline: 1,
        keys_per_get,
        set_percent: 0,
        keys: DATA_BYTES / (value_kb << 10),
        value_bytes: value_kb << 10,
        popularity: KeyDistribution::Uniform,
        reconnect: false,
    }
}

/// The throughput loads. Loads with the same value size are adjacent, so that they share servers.
pub const LOADS: &[FlashLoad] = &[
    FlashLoad {
        entry: LoadEntry::quick("4k", "4 KB values, 64 clients"),
        workload: gets(4, 64, 1),
    },
    FlashLoad {
        entry: LoadEntry::full("4k-multiget", "4 KB values, 8 gets of 16 keys"),
        workload: gets(4, 8, 16),
    },
    FlashLoad {
        entry: LoadEntry::quick("100k", "100 KB values, 32 clients"),
        workload: LARGE,
    },
];
pub const LATENCY: LoadEntry =
    LoadEntry::full("latency", "hits in memory beside 100 KB values on flash");

const LARGE: Workload = gets(100, 32, 1);
const PROBE: Workload = Workload {
    keys: 1000,
    value_bytes: 100,
    ..gets(1, 16, 1)
};

/// What keeps the disk saturated during the latency load, apart from the server's own reads.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pressure {
    None,
    Fio,
    /// The disk is limited to this many megabytes a second, so the server's own reads saturate it.
    Throttle(u64),
}

/// The conditions of the latency load, each with the number of clients that read from flash. The
/// condition with no such clients is a control.
const BUSY_DISKS: &[(LoadEntry, usize, Pressure)] = &[
    (
        LoadEntry::full("disk-20", "32 clients wait for a disk of 20 MB/s"),
        LARGE.connections,
        Pressure::Throttle(20),
    ),
    (
        LoadEntry::full("disk-200", "the same at 200 MB/s"),
        LARGE.connections,
        Pressure::Throttle(200),
    ),
    (
        LoadEntry::full("fio-alone", "fio alone fills the disk's queue"),
        0,
        Pressure::Fio,
    ),
    (
        LoadEntry::full("behind-fio", "4 clients' reads queue behind it"),
        4,
        Pressure::Fio,
    ),
    (
        LoadEntry::full("own-reads", "32 clients fill it by themselves"),
        LARGE.connections,
        Pressure::None,
    ),
];

static HITS: ReportSection = ReportSection {
    id: "hits",
    title: "Hits from flash at -m 64 -t 1",
    columns: &[
        Column::plain("hits_per_cpu_second", "hits/s of server CPU", Unit::Rate).more_is_better(),
        Column::plain("hits_per_second", "hits/s", Unit::Rate).more_is_better(),
        SERVER_BUSY,
    ],
};
static AGAINST_FIO: ReportSection = ReportSection {
    id: "fio",
    title: "Against fio on the same file, at the same size and depth",
    columns: &[
        Column::plain("fio_reads_per_second", "fio's reads/s", Unit::Rate),
        Column::plain("share_of_fio", "hits/s as a share", Unit::Share),
    ],
};
static LATENCIES: ReportSection = ReportSection {
    id: "latency",
    title: "p99 of hits in memory",
    columns: &[
        Column::plain("idle_micros", "idle", MICROS),
        Column::plain("busy_micros", "with the disk busy", MICROS).less_is_better(),
        Column::plain("busy_to_idle", "busy / idle", Unit::Ratio),
        Column::plain("timer_micros", "a bare timer meanwhile", MICROS),
    ],
};

pub struct FlashBench<'a> {
    pub plan: &'a Plan,
    pub turn: Duration,
    pub fio: Option<PathBuf>,
}

impl FlashBench<'_> {
    pub fn run(&self, report: &mut KitReport) {
        for group in LOADS.chunk_by(|a, b| a.workload.value_bytes == b.workload.value_bytes) {
            let loads: Vec<_> = group
                .iter()
                .filter(|it| self.plan.includes(it.entry))
                .collect();
            let probes =
                group[0].workload.value_bytes == LARGE.value_bytes && self.plan.includes(LATENCY);
            if loads.is_empty() && !probes {
                continue;
            }
            let start =
                |contender| Some((contender, self.start(contender, group[0].workload, report)?));
            let mut field: Vec<_> = self.plan.contenders.iter().filter_map(start).collect();
            for _ in 0..self.plan.rounds {
                for (Contender { name, .. }, server) in &field {
                    for load in &loads {
                        let measured = self.measure(load, (name, server), report);
                        report.attempt(load.entry.name, name, measured);
                    }
                    if probes {
                        let probed = self.probe((name, server), report);
                        report.attempt(LATENCY.name, name, probed);
                    }
                }
                rotate(&mut field);
            }
        }
    }

    /// Starts and fills a server. The writes are slow enough for any server to keep up, and items
    /// that the server has lost anyway are written a second time.
    fn start(
        &self,
        contender: &Contender,
        workload: Workload,
        report: &mut KitReport,
    ) -> Option<MeasuredServer> {
        report.progress(&format!("starting and filling {}", contender.name));
        let started = self.plan.start(contender, USUAL).and_then(|server| {
            let (mut client, items) = (server.client()?, Vec::from_iter(workload.items()));
            client.set_all(PROBE.items())?;
            for items in items.chunks((MB / workload.value_bytes) as usize) {
                client.set_all(items.iter().copied())?;
                thread::sleep(Duration::from_millis(2));
            }
            if client.stats("stats")?.number("evictions")? > 0.0 {
                for item in items.into_iter().chain(PROBE.items()) {
                    let lost = client.get_all([item])?.misses > 0;
                    client.set_all(lost.then_some(item))?;
                }
            }
            Ok(server)
        });
        report.attempt("filling", &contender.name, started)
    }

    fn connect(&self, server: &MeasuredServer, workload: Workload) -> Result<Generator> {
        // In a virtual machine, the disk needs the CPU time that spinning would take.
        let spin = false;
        let mut generator =
            Generator::connect(&server.endpoint, workload, &self.plan.cores.client, spin)?;
        generator.allow_misses();
        generator.run(Pace::Closed, WARM_UP)?;
        Ok(generator)
    }

    fn run_fio(
        &self,
        server: &MeasuredServer,
        (read_bytes, depth): (u32, usize),
        cpus: &[usize],
        duration: Duration,
    ) -> Result<Option<f64>> {
        let file = &server.flash_file()?;
        let fio = |program| Fio {
            program,
            file,
            file_bytes: FILLED_BYTES,
            read_bytes,
            depth,
            cpus,
        };
        (self.fio.as_deref().map(|it| fio(it).run(duration))).transpose()
    }

    fn measure(
        &self,
        load: &FlashLoad,
        (name, server): (&str, &MeasuredServer),
        report: &mut KitReport,
    ) -> Result<()> {
        let workload = load.workload;
        let (hits, cpu, elapsed) = uncached(&server.flash_file()?, || {
            let mut generator = self.connect(server, workload)?;
            let from_flash = || server.client()?.stats("stats")?.number("get_extstore");
            let (hits, cpu) = (from_flash()?, server.cpu_time()?);
            let elapsed = generator.run(Pace::Closed, self.turn)?.elapsed;
            let cpu = server.cpu_time()?.saturating_sub(cpu);
            Ok((
                from_flash()? - hits,
                cpu.as_secs_f64(),
                elapsed.as_secs_f64(),
            ))
        })?;
        report.add(
            &HITS,
            load.entry,
            name,
            &[hits / cpu, hits / elapsed, cpu / elapsed],
        );
        let shape = (
            workload.value_bytes,
            workload.connections * workload.keys_per_get,
        );
        if let Some(rate) =
            self.run_fio(server, shape, &self.plan.cores.for_server(1), self.turn)?
        {
            report.add(
                &AGAINST_FIO,
                load.entry,
                name,
                &[rate, hits / elapsed / rate],
            );
        }
        Ok(())
    }

    /// Measures the p99 of hits in memory on an idle server, and then under each of `BUSY_DISKS`.
    fn probe(&self, (name, server): (&str, &MeasuredServer), report: &mut KitReport) -> Result<()> {
        let p99 = || {
            let outcome = self
                .connect(server, PROBE)?
                .run(Pace::Open(PROBES_PER_SECOND), self.turn)?;
            anyhow::Ok(outcome.latency_nanos.value_at_quantile(0.99) as f64 / 1e3)
        };
        let (idle, longer) = (p99()?, self.turn + 7 * WARM_UP);
        for &(entry, connections, pressure) in BUSY_DISKS {
            let with_fio = pressure == Pressure::Fio;
            if with_fio && self.fio.is_none() {
                continue;
            }
            let file = server.flash_file()?;
            let throttle = match pressure {
                Pressure::Throttle(megabytes) => {
                    Some(Throttle::new(server.pid()?, &file, megabytes << 20))
                }
                Pressure::None | Pressure::Fio => None,
            };
            let _throttle = match throttle.transpose() {
                Ok(throttle) => throttle,
                Err(error) => {
                    report.note(format!("The throttled disk is left out: {error:#}."));
                    continue;
                }
            };
            let read = || {
                process::give_way()?;
                let mut readers = self.connect(
                    server,
                    Workload {
                        connections,
                        ..LARGE
                    },
                )?;
                readers.run(Pace::Closed, longer).map(drop)
            };
            let fio = || {
                process::give_way()?;
                let shape = (LARGE.value_bytes, LARGE.connections);
                self.run_fio(server, shape, &self.plan.cores.client, longer)
                    .map(drop)
            };
            let (busy, timer) = uncached(&file, || {
                thread::scope(|scope| {
                    let loads = [
                        (connections > 0).then(|| scope.spawn(read)),
                        with_fio.then(|| scope.spawn(fio)),
                    ];
                    thread::sleep(4 * WARM_UP);
                    let timer = scope.spawn(|| timer_p99_micros(self.turn));
                    let busy =
                        p99().map(|busy| (busy, timer.join().expect("the timer has panicked")));
                    (loads.into_iter().flatten())
                        .try_for_each(|it| it.join().expect("a load has panicked"))?;
                    busy
                })
            })?;
            report.add(&LATENCIES, entry, name, &[idle, busy, busy / idle, timer]);
        }
        Ok(())
    }
}

/// Returns the p99 of how late a sleeping thread is woken, in microseconds. This shows the
/// machine's own stalls, which delay every server too.
fn timer_p99_micros(duration: Duration) -> f64 {
    let (start, interval) = (Instant::now(), Duration::from_millis(1));
    let lateness = |tick| {
        let due = start + interval * tick;
        thread::sleep(due.saturating_duration_since(Instant::now()));
        due.elapsed()
    };
    let mut all: Vec<_> = (1..=duration.as_millis() as u32).map(lateness).collect();
    all.sort_unstable();
    all[all.len() * 99 / 100].as_secs_f64() * 1e6
}
