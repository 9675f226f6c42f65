//! Measures the longest wait that one client sees while another gives the server heavy work.
//!
//! The first client, the *probe*, asks for one key again and again. So it has a request waiting
//! whenever the server's loop is held up.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use hdrhistogram::Histogram;

use super::MICROS;
use super::loads::SINGLE;
use crate::client::KitClient;
use crate::endpoint::PATIENCE;
use crate::item::KitItem;
use crate::load_entry::LoadEntry;
use crate::report::{Column, ReportSection, Unit};
use crate::server::MeasuredServer;

pub static SECTION: ReportSection = ReportSection {
    id: "pauses",
    title: "Waits seen by a probing client",
    columns: &[
        Column::plain("longest_micros", "longest", MICROS).less_is_better(),
        Column::plain("p999_micros", "p99.9", MICROS),
        Column::plain("over_1ms", "over 1 ms", Unit::Count),
        Column::plain("probes", "probes", Unit::Count),
    ],
};

pub const IDLE: LoadEntry = LoadEntry::full("pause-idle", "nothing (the machine's own noise)");
pub const DUMP: LoadEntry = LoadEntry::full("pause-dump", "lru_crawler metadump of 1 M keys");
pub const GROWTH: LoadEntry = LoadEntry::full("pause-growth", "growth from 1 M to 10 M keys");
pub const MOVE: LoadEntry = LoadEntry::full("pause-move", "slabs reassign of 8 pages");
pub const FLUSH: LoadEntry = LoadEntry::full("pause-flush", "flush_all of 10 M keys");

const PAGES_MOVED: usize = 8;
/// How long the probe continues after a command whose work may go on in the background.
const AFTERMATH: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(50);

pub type Action = dyn Fn(&mut KitClient) -> Result<()> + Sync;

/// Probes for as long as `action` runs, and returns the columns of [`SECTION`].
pub fn watch(server: &MeasuredServer, action: &Action) -> Result<[f64; 4]> {
    let (mut probe, mut actor) = (server.client()?, server.client()?);
    let item = KitItem::new(0, SINGLE.value_bytes);
    let mut waits = Histogram::<u64>::new(3)?;
    probe.get_all([item])?;
    std::thread::scope(|scope| {
        let actor = scope.spawn(|| action(&mut actor));
        while !actor.is_finished() {
            let start = Instant::now();
            probe.get_all([item])?;
            waits.record(start.elapsed().as_nanos() as u64)?;
        }
        actor.join().expect("the action panicked")
    })?;
    Ok([
        waits.max() as f64 / 1e3,
        waits.value_at_quantile(0.999) as f64 / 1e3,
        (waits.len() - waits.count_between(0, 1_000_000)) as f64,
        waits.len() as f64,
    ])
}

pub fn idle(_: &mut KitClient) -> Result<()> {
    sleep(AFTERMATH);
    Ok(())
}

pub fn dump(client: &mut KitClient, keys: u32) -> Result<()> {
    let first = when_not_busy(client, "lru_crawler metadump all")?;
    // Some versions reply `OK` before they list the keys.
    ensure!(
        first == "OK" || first.starts_with("key="),
        "the dump began with {first:?}"
    );
    let lines = client.skip_to_end()?;
    // A dump may skip items that move while it runs, so half of the keys are enough. A dump that
    // stops earlier would not show the pauses of a whole one.
    ensure!(
        lines >= keys as usize / 2,
        "the dump listed {lines} of {keys} keys"
    );
    Ok(())
}

/// Moves pages from the slab class that holds the load's items to a class that holds a single
/// larger item.
pub fn move_pages(client: &mut KitClient) -> Result<()> {
    client
        .set_all([KitItem::new(0, 1000)])?
        .require_all_served()?;
    let mut classes: Vec<(u64, u32)> = (client.stats("stats slabs")?.0.iter())
        .filter_map(|(name, used)| {
            Some((
                used.parse().ok()?,
                name.strip_suffix(":used_chunks")?.parse().ok()?,
            ))
        })
        .collect();
    classes.sort_unstable();
    let [(_, to), (_, from)] = classes
        .last_chunk()
        .context("`stats slabs` lacks two classes")?;
    for _ in 0..PAGES_MOVED {
        expect_ok(client, &format!("slabs reassign {from} {to}"))?;
        sleep(RETRY);
    }
    idle(client)
}

pub fn flush(client: &mut KitClient) -> Result<()> {
    expect_ok(client, "flush_all")?;
    idle(client)
}

fn expect_ok(client: &mut KitClient, command: &str) -> Result<()> {
    let reply = when_not_busy(client, command)?;
    ensure!(reply == "OK", "`{command}` answered {reply:?}");
    Ok(())
}

fn when_not_busy(client: &mut KitClient, command: &str) -> Result<String> {
    let deadline = Instant::now() + PATIENCE;
    while Instant::now() < deadline {
        match client.command(command)? {
            reply if reply.starts_with("BUSY") => sleep(RETRY),
            reply => return Ok(reply),
        }
    }
    bail!("`{command}` stayed BUSY for {PATIENCE:?}")
}
