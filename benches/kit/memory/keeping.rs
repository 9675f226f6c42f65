//! Trials of what a cache keeps when a bulk job or stalled readers compete for its memory.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::setup;
use super::trials::MemoryTrial;
use crate::client::KitClient;
use crate::contender::ServerSetup;
use crate::item::{KEY_BYTES, KitItem};
use crate::load_entry::LoadEntry;
use crate::report::{Column, ReportSection, Unit};
use crate::server::MeasuredServer;

const MB: u32 = 1 << 20;
const SMALL: ServerSetup = setup(64, 2);

pub const TRIALS: &[MemoryTrial] = &[
    MemoryTrial {
        entry: LoadEntry::quick("bulk-8k", "300-byte values, then unread ones of 8 KB"),
        setup: SMALL,
        section: &BULK,
        run: |server| bulk_job(server, (20_000, 300), 8 << 10),
    },
    MemoryTrial {
        entry: LoadEntry::full("bulk-100k", "300-byte values, then unread ones of 100 KB"),
        setup: SMALL,
        section: &BULK,
        run: |server| bulk_job(server, (20_000, 300), 100 << 10),
    },
    MemoryTrial {
        entry: LoadEntry::full("bulk-300", "100 KB values, then unread ones of 300 bytes"),
        setup: SMALL,
        section: &BULK,
        run: |server| bulk_job(server, (200, 100 << 10), 300),
    },
    MemoryTrial {
        entry: LoadEntry::full("bulk-flash", "200 KB values, while a flash log wraps"),
        setup: ServerSetup {
            flash_mb: 512,
            ..SMALL
        },
        section: &BULK,
        run: wrapping_log,
    },
    MemoryTrial {
        entry: LoadEntry::full("stalled", "four readers of 17 KB values that stop"),
        setup: SMALL,
        section: &STALLED,
        run: stalled_readers,
    },
];

static BULK: ReportSection = ReportSection {
    id: "bulk",
    title: "Values that are read, beside a bulk job, at -m 64 -t 2",
    columns: &[Column::plain("kept_share", "kept", Unit::Share).more_is_better()],
};
static STALLED: ReportSection = ReportSection {
    id: "stalled",
    title: "Small items after flush_all, at -m 64 -t 2",
    columns: &[
        Column::plain("fit_share", "of those that fit otherwise", Unit::Share).more_is_better(),
    ],
};

/// Returns items whose keys and values add up to `megabytes`, numbered from `first`.
fn megabytes_of(
    megabytes: u32,
    value_bytes: u32,
    first: u32,
) -> impl Iterator<Item = KitItem> + Clone {
    let count = megabytes * MB / (KEY_BYTES as u32 + value_bytes);
    (first..first + count).map(move |id| KitItem::new(id, value_bytes))
}

fn share_held(
    client: &mut KitClient,
    items: impl ExactSizeIterator<Item = KitItem>,
) -> Result<f64> {
    let count = items.len();
    Ok(client.get_all(items)?.hits as f64 / count as f64)
}

fn bulk_job(
    server: &MeasuredServer,
    (count, value_bytes): (u32, u32),
    bulk_bytes: u32,
) -> Result<Vec<f64>> {
    let wanted = (0..count).map(|id| KitItem::new(id, value_bytes));
    let mut client = server.client()?;
    client.set_all(wanted.clone())?;
    client.get_all(wanted.clone().chain(wanted.clone()))?;
    client.set_all(megabytes_of(200, bulk_bytes, count))?;
    Ok(vec![share_held(&mut client, wanted)?])
}

fn wrapping_log(server: &MeasuredServer) -> Result<Vec<f64>> {
    const VALUE_BYTES: u32 = 200 << 10;
    let wanted = (0..400).map(|id| KitItem::new(id, VALUE_BYTES));
    let (mut client, mut kept) = (server.client()?, 0.0);
    client.set_all(wanted.clone())?;
    // Eight rounds of 140 MB are more than twice the size of the flash file.
    for round in 1..=8 {
        client.set_all(megabytes_of(140, VALUE_BYTES, round * 1000))?;
        kept = share_held(&mut client, wanted.clone())?;
    }
    Ok(vec![kept])
}

fn stalled_readers(server: &MeasuredServer) -> Result<Vec<f64>> {
    const PATIENCE: Duration = Duration::from_secs(10);
    let (small, mut client) = (megabytes_of(80, 100, 0), server.client()?);
    let refill = |client: &mut KitClient| -> Result<f64> {
        client.set_all(small.clone())?;
        Ok(client.get_all(small.clone())?.hits as f64)
    };
    let mut large = Vec::from_iter(megabytes_of(56, 17_000, 0));
    client.set_all(large.iter().copied())?;
    fastrand::Rng::with_seed(1).shuffle(&mut large);
    let mut readers = Vec::new();
    for part in large.chunks(large.len().div_ceil(4)) {
        let mut reader = server.client()?;
        part.iter().for_each(|&item| reader.queue_get(item));
        reader.send()?;
        readers.push(reader);
    }
    std::thread::sleep(Duration::from_millis(500));
    client.command("flush_all")?;
    let (start, mut held) = (Instant::now(), 0.0);
    loop {
        let latest = refill(&mut client)?;
        if start.elapsed() > PATIENCE {
            break;
        }
        held = latest;
    }
    drop(readers);
    client.command("flush_all")?;
    refill(&mut client)?;
    Ok(vec![held / refill(&mut client)?])
}
