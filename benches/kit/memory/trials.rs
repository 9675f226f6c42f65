//! The memory mode's synthetic trials. Each trial gets a fresh server, and returns a value for each
//! column of its section of the report.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::trace::look_aside;
use super::{MB, MEGABYTES, setup};
use crate::contender::ServerSetup;
use crate::item::{KEY_BYTES, KitItem, MAX_VALUE_BYTES};
use crate::load_entry::LoadEntry;
use crate::report::{Column, ReportSection, Unit};
use crate::server::MeasuredServer;

pub struct MemoryTrial {
    pub entry: LoadEntry,
    pub setup: ServerSetup,
    pub section: &'static ReportSection,
    pub run: fn(&MeasuredServer) -> Result<Vec<f64>>,
}

const DENSE: ServerSetup = setup(256, 2);
const SMALL: ServerSetup = setup(64, 2);

pub const TRIALS: &[MemoryTrial] = &[
    MemoryTrial {
        entry: LoadEntry::full("density-32", "values around 32 bytes"),
        setup: DENSE,
        section: &DENSITY,
        run: |server| density(server, 32),
    },
    MemoryTrial {
        entry: LoadEntry::quick("density-100", "values around 100 bytes"),
        setup: DENSE,
        section: &DENSITY,
        run: |server| density(server, 100),
    },
    MemoryTrial {
        entry: LoadEntry::quick("density-1000", "values around 1,000 bytes"),
        setup: DENSE,
        section: &DENSITY,
        run: |server| density(server, 1000),
    },
    MemoryTrial {
        entry: LoadEntry::quick("shift", "from 60-byte to 4 KB values"),
        setup: SMALL,
        section: &SHIFT,
        run: shift,
    },
    MemoryTrial {
        entry: LoadEntry::quick("mixed", "6,000 sets of 1 byte to 1 MB"),
        setup: setup(64, 16),
        section: &MIXED,
        run: mixed,
    },
    MemoryTrial {
        entry: LoadEntry::quick("expiry", "100,000 items that expire unread"),
        setup: SMALL,
        section: &EXPIRY,
        run: expiry,
    },
];

static DENSITY: ReportSection = ReportSection {
    id: "density",
    title: "A full cache at -m 256 -t 2",
    columns: &[
        Column::plain("items_per_mb", "items per MB of peak memory", Unit::Count).more_is_better(),
        Column::plain("items", "items", Unit::Count),
    ],
};
static SHIFT: ReportSection = ReportSection {
    id: "shift",
    title: "A change of sizes at -m 64 -t 2",
    columns: &[Column::plain("hit_share", "hits on the fourth pass", Unit::Share).more_is_better()],
};
static MIXED: ReportSection = ReportSection {
    id: "mixed",
    title: "All sizes at -m 64 -t 16",
    columns: &[
        Column::plain("live_mb", "live values", MEGABYTES).more_is_better(),
        Column::plain("refused", "sets refused", Unit::Count),
    ],
};
static EXPIRY: ReportSection = ReportSection {
    id: "expiry",
    title: "Expiry at -m 64 -t 2",
    columns: &[Column::plain(
        "expired_held",
        "held 3 s after they expire",
        Unit::Count,
    )],
};

/// Returns the number of items whose keys and values alone take a quarter more than the cache's
/// memory.
fn overfill(setup: ServerSetup, value_bytes: u32) -> u32 {
    (1.25 * f64::from(setup.memory_mb) * MB / f64::from(KEY_BYTES as u32 + value_bytes)) as u32
}

fn density(server: &MeasuredServer, mean_bytes: u32) -> Result<Vec<f64>> {
    let items = (0..overfill(DENSE, mean_bytes)).map(|id| KitItem::around(id, mean_bytes));
    let mut client = server.client()?;
    client.set_all(items.clone())?;
    let held = client.get_all(items)?.hits as f64;
    Ok(vec![held / (server.peak_resident_bytes()? / MB), held])
}

fn shift(server: &MeasuredServer) -> Result<Vec<f64>> {
    const LARGE_ITEMS: u32 = (32 << 20) / 4096;
    let mut client = server.client()?;
    client.set_all((0..overfill(SMALL, 60)).map(|id| KitItem::new(id, 60)))?;
    let mut misses = 0;
    for _pass in 1..=4 {
        let items = (0..LARGE_ITEMS).map(|id| KitItem::new(id, 4096));
        misses = look_aside(&mut client, items, LARGE_ITEMS)?;
    }
    Ok(vec![1.0 - misses as f64 / f64::from(LARGE_ITEMS)])
}

fn mixed(server: &MeasuredServer) -> Result<Vec<f64>> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut log_uniform = || f64::from(MAX_VALUE_BYTES).powf(rng.f64()) as u32;
    let items: Vec<_> = (0..6000)
        .map(|id| KitItem::new(id, log_uniform()))
        .collect();
    let mut client = server.client()?;
    let (mut refused, mut live_bytes) = (0, 0);
    // Send one request at a time, so that the peak memory shows the cache and not the buffers of a
    // deep pipeline.
    for &item in &items {
        refused += client.set_all([item])?.refused;
    }
    for &item in &items {
        live_bytes += client.get_all([item])?.hit_bytes;
    }
    Ok(vec![live_bytes as f64 / MB, refused as f64])
}

/// Counts the expired items that the server still holds. Reading an expired item would reclaim it,
/// so this is the only trial that trusts the server's own `curr_items`.
fn expiry(server: &MeasuredServer) -> Result<Vec<f64>> {
    const EACH: u32 = 100_000;
    const EXPIRY_SECONDS: u32 = 2;
    let lasting = (0..EACH).map(|id| KitItem::new(id, 100));
    let mut client = server.client()?;
    for item in lasting.clone() {
        client.queue_set(item, 0)?;
        client.queue_set(KitItem::new(EACH + item.id, 100), EXPIRY_SECONDS)?;
    }
    client.finish()?.require_all_served()?;
    std::thread::sleep(Duration::from_secs(u64::from(EXPIRY_SECONDS) + 3));
    let held = client.stats("stats")?.number("curr_items")?;
    let lost = client.get_all(lasting)?.misses;
    ensure!(lost == 0, "{lost} items without an expiry were lost");
    Ok(vec![held - f64::from(EACH)])
}
