//! The move mode: what clients notice when a new server takes over from a warm memcached.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use crate::client::KitClient;
use crate::contender::{Contender, ContenderKind, ServerSetup};
use crate::item::KitItem;
use crate::load_entry::LoadEntry;
use crate::options::CommonOptions;
use crate::plan::{ModeMenu, Plan};
use crate::report::{Column, ReportSection, Unit};
use crate::server::MeasuredServer;

const WARM: LoadEntry = LoadEntry::quick("warm", "with --warm-from");
const COLD: LoadEntry = LoadEntry::full("cold", "starting empty");
const FIRST_REPLY: LoadEntry = LoadEntry::quick("first-reply", "a start with -m 4096");

/// The setup of both servers. memcached holds about two thirds of the keys in this much memory, so
/// some gets miss even before the move.
const SETUP: ServerSetup = ServerSetup {
    for_speed: false,
    ..ServerSetup::new(128, 1)
};
const KEYS: u32 = 1_000_000;
const VALUE_BYTES: u32 = 100;
const GETS_PER_SECOND: u32 = 5000;
const SECONDS_BEFORE: usize = 4;
const SECONDS_AFTER: usize = 12;
/// A move with `--warm-from` fails if any second has this many times the usual number of misses.
const MAX_RISE: f64 = 2.0;
const MILLISECONDS: Unit = Unit::Decimal("ms");

static MOVE: ReportSection = ReportSection {
    id: "move",
    title: "Taking over from a warm memcached under a Zipf load",
    columns: &[
        Column::plain("usual_misses", "misses a second before", Unit::Count),
        Column::plain("worst_rise", "worst second after", Unit::Ratio),
        Column::plain("last_rise", "last second", Unit::Ratio),
        Column::plain("longest_wait_ms", "longest wait", MILLISECONDS),
    ],
};
static START: ReportSection = ReportSection {
    id: "start",
    title: "From the start of the process to its first reply",
    columns: &[Column::plain("first_reply_ms", "time", MILLISECONDS).less_is_better()],
};

/// What the application has seen in one second's worth of gets.
struct Second {
    misses: f64,
    longest_wait: Duration,
}

pub fn run(options: &CommonOptions) -> Result<()> {
    let offer = ModeMenu {
        mode: "move",
        loads: &[WARM, COLD, FIRST_REPLY],
        servers: &["ringcached", "memcached"],
        rounds: 1,
    };
    Plan::carry_out(options, &offer, |plan, report| {
        for contender in (0..plan.rounds).flat_map(|_| plan.local_caches()) {
            let can_warm = matches!(contender.kind, ContenderKind::Ringcached { .. });
            for (load, warms) in [(WARM, true), (COLD, false)] {
                if plan.includes(load) && can_warm {
                    let result = take_over(plan, contender, warms);
                    if let Some(values) = report.attempt(load.name, &contender.name, result) {
                        report.add(&MOVE, load, &contender.name, &values);
                    }
                }
            }
            if plan.includes(FIRST_REPLY) {
                let result = first_reply_ms(plan, contender);
                if let Some(ms) = report.attempt(FIRST_REPLY.name, &contender.name, result) {
                    report.add(&START, FIRST_REPLY, &contender.name, &[ms]);
                }
            }
        }
        Ok(())
    })
}

fn first_reply_ms(plan: &Plan, contender: &Contender) -> Result<f64> {
    let setup = ServerSetup {
        memory_mb: 4096,
        ..SETUP
    };
    let started = Instant::now();
    let _server = MeasuredServer::start(contender, setup, &plan.cores.for_server(setup.threads))?;
    Ok(started.elapsed().as_secs_f64() * 1000.0)
}

/// Warms a memcached, moves its client to `contender`, and returns the columns of [`MOVE`].
fn take_over(plan: &Plan, contender: &Contender, warms: bool) -> Result<[f64; 4]> {
    let memcached = (plan.contenders.iter()).find(|it| it.kind == ContenderKind::Memcached);
    let old = plan.start(memcached.context("no memcached to move from")?, SETUP)?;
    let (mut client, mut rng) = (old.client()?, Rng::with_seed(1));
    // The most popular keys are written last, so that memcached does not evict them.
    client.set_all((1..=KEYS).rev().map(|rank| KitItem::new(rank, VALUE_BYTES)))?;
    let before = load(&mut client, &mut rng, SECONDS_BEFORE)?;
    let usual = before.iter().map(|it| it.misses).sum::<f64>() / before.len() as f64;

    let source = warms.then(|| format!("--warm-from={}", old.endpoint.address));
    let contender = contender.with_arguments(source);
    let new = MeasuredServer::start(&contender, SETUP, &plan.cores.for_server(SETUP.threads))?;
    let after = load(&mut new.client()?, &mut rng, SECONDS_AFTER)?;

    let worst_rise = after.iter().map(|it| it.misses).fold(0.0, f64::max) / usual;
    if warms {
        let is_done = new.client()?.stats("stats")?.number("warming")? == 0.0;
        ensure!(is_done, "the copy has not ended after {SECONDS_AFTER} s");
        ensure!(worst_rise < MAX_RISE, "misses rose {worst_rise:.1}-fold");
    }
    let longest_wait = after.iter().map(|it| it.longest_wait).max();
    Ok([
        usual,
        worst_rise,
        after[SECONDS_AFTER - 1].misses / usual,
        longest_wait.unwrap_or_default().as_secs_f64() * 1000.0,
    ])
}

/// Acts as an application does: gets keys at a fixed rate, and sets each one that is missing.
fn load(client: &mut KitClient, rng: &mut Rng, seconds: usize) -> Result<Vec<Second>> {
    let mut due = Instant::now();
    let mut second = |_| {
        let (mut misses, mut longest_wait) = (0.0, Duration::ZERO);
        for _ in 0..GETS_PER_SECOND {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            due += Duration::from_secs(1) / GETS_PER_SECOND;
            // The key of rank n is chosen in proportion to about 1/n.
            let item = KitItem::new(f64::from(KEYS + 1).powf(rng.f64()) as u32, VALUE_BYTES);
            let asked = Instant::now();
            let is_miss = client.get_all([item])?.misses > 0;
            longest_wait = longest_wait.max(asked.elapsed());
            if is_miss {
                misses += 1.0;
                client.set_all([item])?;
            }
        }
        Ok(Second {
            misses,
            longest_wait,
        })
    };
    (0..seconds).map(&mut second).collect()
}
