//! Simulates many connections to one store, under a driver that delays its IO and splits it into
//! pieces.
//!
//! A seed decides the settings, the requests and the order of events: short reads and writes,
//! stalls, resets, the passing of time, and upkeep. Everything runs on one thread, so the order in
//! which requests run is known, and each reply is checked against a model as soon as it is written.
//! At the end, every client that keeps reading must have all its replies, and no memory may be left
//! pinned.
//!
//! `RINGCACHED_SEEDS` sets how many seeds run, and `RINGCACHED_SEED` sets the first seed. Set only
//! `RINGCACHED_SEED` to replay one seed.

mod client;
mod model;
mod wire;
mod workload;

use std::panic;
use std::sync::LazyLock;

use fastrand::Rng;

use self::client::SimulatedClient;
use self::model::CacheModel;
use self::workload::SimulatedWorkload;
use crate::clock::Expiry;
use crate::compress::test_values::ValueKind;
use crate::connection::harness::{Rig, Setup};
use crate::disk::fake::FakeDisk;
use crate::flash::{FlashEvent, fake};
use crate::stats::Counter;
use crate::store::{Mode, Put, WriteError};
use crate::trainer::Trainer;

const DEFAULT_SEEDS: u64 = 64;
/// The seeds, modulo `DEFAULT_SEEDS`, that have a flash tier.
const FLASH_SEEDS: std::ops::Range<u64> = 40..54;
/// The seeds, modulo `DEFAULT_SEEDS`, that compress values, with dictionaries that keep changing.
const COMPRESSING_SEEDS: std::ops::Range<u64> = 48..64;
const EVENTS: usize = 4000;
/// Time moves in multiples of this, so that requests often come at the exact moment of an expiry.
const TICK_MS: u64 = 100;
const MB: usize = 1 << 20;

/// The bytes from which values that fill the store are cut. They are random, so that they fill the
/// store even with compression.
static INCOMPRESSIBLE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    (0..40)
        .flat_map(|number| ValueKind::Random.value(number))
        .take(15_000)
        .collect()
});

#[test]
fn simulation_agrees_with_the_model_and_every_reader_finishes() {
    let variable = |name| Some(std::env::var(name).ok()?.parse::<u64>().expect(name));
    let first = variable("RINGCACHED_SEED");
    let count = variable("RINGCACHED_SEEDS").unwrap_or(first.map_or(DEFAULT_SEEDS, |_| 1));
    let mut reached = Reached::default();
    for seed in (0..count).map(|n| first.unwrap_or(0).wrapping_add(n)) {
        let Ok(more) = panic::catch_unwind(|| World::new(seed).run()) else {
            panic!("replay with RINGCACHED_SEED={seed} cargo test --lib simulation");
        };
        reached.resize(more.len(), ("", 0));
        for (total, (name, count)) in reached.iter_mut().zip(more) {
            *total = (name, total.1 + count);
        }
    }
    println!("{count} seeds: {reached:?}");
    let all_reached = reached.iter().all(|&(_, count)| count > 0);
    assert!(
        all_reached || count < DEFAULT_SEEDS,
        "a rare path never ran"
    );
}

/// How often the simulation has taken each of the rare paths that it is meant to cover.
type Reached = Vec<(&'static str, u64)>;

struct World {
    rng: Rng,
    rig: Rig,
    model: CacheModel,
    workload: SimulatedWorkload,
    clients: Vec<SimulatedClient>,
    /// The highest that the limit on memory in transfer has been.
    share_bytes: usize,
    dead_events: u64,
    tight_events: u64,
    kicks: u64,
    freed_dictionaries: u64,
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut setup = Setup::default();
        let options = &mut setup.options;
        options.hash_seed = seed;
        options.threads = rng.usize(1..=3);
        options.memory_bytes = (pick(&mut rng, &[4, 8, 12, 64]) * MB) as u64;
        options.ceiling_bytes = 96 * MB as u64;
        options.max_value_bytes = pick(&mut rng, &[20_000, 100_000, 400_000]);
        options.growth_factor = pick(&mut rng, &[1.08, 1.5, 4.0]);
        options.evictions = rng.u8(..6) > 0;
        options.policy.segmented = rng.bool();
        options.policy.automove = rng.u8(..=2);
        options.compress = COMPRESSING_SEEDS.contains(&(seed % DEFAULT_SEEDS));
        let has_flash = FLASH_SEEDS.contains(&(seed % DEFAULT_SEEDS));
        if has_flash {
            options.memory_bytes = 4 * MB as u64;
            (options.evictions, options.policy.flash.min_value_bytes) =
                (true, pick(&mut rng, &[0, 512]));
        }
        setup.network.requests_per_turn = pick(&mut rng, &[1, 5, 200]);
        setup.buffer_bytes = pick(&mut rng, &[MB / 8, MB, 64 * MB]);
        Self {
            model: CacheModel::new(&setup.options),
            workload: SimulatedWorkload::new(rng.fork(), &setup.options),
            share_bytes: 0,
            dead_events: 0,
            rig: match has_flash {
                true => Rig::on_flash(setup, fake::file_on(&FakeDisk::default()).unwrap(), 16),
                false => Rig::new(setup),
            },
            clients: Vec::new(),
            tight_events: 0,
            kicks: 0,
            freed_dictionaries: 0,
            rng,
        }
    }

    fn run(mut self) -> Reached {
        let crowd = self.rng.usize(2..24);
        for _ in 0..EVENTS {
            if self.clients.len() < crowd {
                let (rng, workload) = (self.rng.fork(), &mut self.workload);
                self.clients
                    .push(SimulatedClient::new(rng, &self.rig, workload));
            }
            self.event();
            self.check_transfers();
            self.tight_events += u64::from(self.rig.service.budget.is_tight());
        }
        self.finish_readers();
        for client in self.clients.drain(..) {
            client.close(&mut self.rig);
        }
        // Let time pass, so that values which were read from flash but never used are dropped.
        self.rig.advance(2000);
        self.rig.load();
        self.rig.check_at_rest();
        self.reached()
    }

    /// Checks that uploads stay within the limit on memory in transfer, and that a client holds
    /// every byte that is counted against the limit.
    fn check_transfers(&mut self) {
        let transfers = self.rig.service.store.transfers();
        self.share_bytes = self.share_bytes.max(transfers.share_bytes());
        let uploads: usize = self.clients.iter().map(SimulatedClient::upload_bytes).sum();
        let dead: usize = self.clients.iter().map(SimulatedClient::dead_bytes).sum();
        assert!(uploads <= self.share_bytes);
        // Several readers may hold the same removed item, so `dead` can count an item twice.
        assert!((uploads..=uploads + dead).contains(&transfers.bytes()));
        self.dead_events += u64::from(dead > 0);
    }

    fn event(&mut self) {
        let (rng, rig) = (&mut self.rng, &mut self.rig);
        let number = rng.usize(..self.clients.len());
        match rng.u32(..2000) {
            0 => rig.service.store.check_integrity(rig.now()),
            1..=2 => self.crowd_the_store(),
            3..=10 => self.clients.swap_remove(number).close(rig),
            11..=20 => _ = self.kick_stalled(),
            21..=50 => rig.advance(TICK_MS * rng.u64(1..=5)),
            51..=150 => _ = rig.upkeep(),
            151..=500 => rig.turn(),
            501..=700 if rig.service.flash.is_some() => self.flash_event(),
            701..=740 if rig.service.store.options().compress => {
                let dictionaries = rig.service.store.dictionaries();
                let before = dictionaries.installed().len();
                Trainer::stir(&rig.service.store, rng, rig.now());
                self.freed_dictionaries +=
                    before.saturating_sub(dictionaries.installed().len()) as u64;
            }
            _ => {
                self.clients[number].step(rig, &mut self.model);
                if self.clients[number].is_finished() {
                    self.clients.swap_remove(number).close(rig);
                }
            }
        }
    }

    /// Runs one step of the disk or of the flash tier's threads, or makes writes that push the
    /// clients' values out to flash.
    fn flash_event(&mut self) {
        let (rig, choice) = (&mut self.rig, self.rng.u32(..100));
        let (store, flash) = (&rig.service.store, rig.service.flash.as_ref().unwrap());
        match choice {
            0..3 => {
                store.admin().set_limit(8 * MB as u64).unwrap();
                let put = Put::new(Mode::Set, &[0; 19_000], 0, Expiry::NEVER);
                for _ in 0..500 {
                    let key = [self.rng.u8(0x80..0x87), self.rng.u8(0x80..0xe4)];
                    if store.put(store.key(&key), &put, rig.now()).is_err() {
                        rig.settle_flash();
                    }
                    rig.upkeep();
                }
            }
            3..20 => _ = flash.write_next(),
            20..30 => _ = flash.clean(store, &|| rig.now()),
            _ => _ = rig.load(),
        }
    }

    /// Writes keys that no client reads, so that classes fill and the index grows.
    fn crowd_the_store(&mut self) {
        let (store, now) = (&self.rig.service.store, self.rig.now());
        let value = &INCOMPRESSIBLE[..pick(&mut self.rng, &[10, 900, 15_000])];
        let put = Put::new(
            Mode::Set,
            value,
            0,
            Expiry::from_exptime(self.rng.i64(0..3), now),
        );
        for _ in 0..(3 * MB / value.len()).min(4000) {
            let key = self.rng.u64(..).to_be_bytes().map(|byte| byte | 0x80);
            let stored = store.put(store.key(&key), &put, now);
            let waits = stored == Err(WriteError::FlashBusy) && self.rig.settle_flash();
            assert!(stored.is_ok() || !store.options().evictions || waits);
        }
        // Fill a small store that cannot evict completely, so that it refuses the clients' writes
        // too.
        if !store.options().evictions && store.options().memory_bytes <= 12 * MB as u64 {
            let value = &INCOMPRESSIBLE[..];
            for number in 0..12 * MB / value.len() {
                let key = number.to_be_bytes().map(|byte| byte | 0x80);
                _ = store.put(store.key(&key), &Put { value, ..put }, now);
            }
        }
    }

    /// Closes a stalled client that holds memory which others need, as the network layer would.
    /// Returns whether there was such a client.
    fn kick_stalled(&mut self) -> bool {
        let tight = self.rig.service.budget.is_tight();
        let short = self.clients.iter().any(SimulatedClient::waits_for_memory);
        let number = (self.clients.iter()).position(|c| c.is_in_the_way(tight, short));
        self.kicks += u64::from(number.is_some());
        number.is_some_and(|number| {
            self.clients.swap_remove(number).close(&mut self.rig);
            true
        })
    }

    /// Lets one waiting upload exceed the limit on memory in transfer, if that limit has been
    /// lowered. Only then can uploads wait for each other for ever.
    fn admit_past_a_lowered_share(&mut self) -> bool {
        let is_lowered = self.rig.service.store.transfers().share_bytes() < self.share_bytes;
        let waiter = self
            .clients
            .iter_mut()
            .find(|c| is_lowered && c.waits_for_memory());
        waiter.map(SimulatedClient::admit_upload).is_some()
    }

    /// Serves everyone fairly, until all but the stalled clients are done.
    fn finish_readers(&mut self) {
        while let Some(waiting) = self.clients.iter().position(|client| !client.is_stalled()) {
            self.rig.turn();
            let mut moved = self.rig.load() | self.rig.settle_flash();
            for client in &mut self.clients {
                moved |= client.hurry(&mut self.rig, &mut self.model);
            }
            let stuck = !moved && !self.clients.iter().any(SimulatedClient::is_finished);
            if stuck && !self.kick_stalled() && !self.admit_past_a_lowered_share() {
                panic!("nothing moves: {}", self.clients[waiting].describe());
            }
            for client in self.clients.extract_if(.., |client| client.is_finished()) {
                client.close(&mut self.rig);
            }
        }
    }

    fn reached(&self) -> Reached {
        let report = self.rig.service.store.report(self.rig.now());
        let totals = self.rig.service.counters.totals();
        let evictions = report.class_events().evicted;
        let losses = self.model.losses;
        assert!(losses <= evictions, "{losses} lost, {evictions} evicted");
        let flash = |event| {
            (self.rig.service.flash.as_ref()).map_or(0, |it| it.status().counters.get(event))
        };
        let expanding_ns = self
            .rig
            .service
            .store
            .dictionaries()
            .work()
            .expand_time
            .as_nanos() as u64;
        vec![
            ("requests", self.model.requests),
            ("values read", self.model.values_read),
            ("evictions", evictions),
            ("pages moved", report.events.pages_moved),
            ("items rescued", report.events.items_rescued),
            ("no memory", totals.get(Counter::store_no_memory)),
            ("flushes", totals.get(Counter::cmd_flush)),
            ("extents rescued", report.events.extents_rescued),
            ("events with a dead item pinned", self.dead_events),
            ("waits for memory", totals.get(Counter::buffer_waits)),
            ("events while tight", self.tight_events),
            ("stalled clients closed", self.kicks),
            ("hits from flash", flash(FlashEvent::Hit)),
            ("values back from flash", flash(FlashEvent::Recache)),
            ("reads overtaken", flash(FlashEvent::AbandonedRead)),
            ("values compacted", flash(FlashEvent::ValueRescued)),
            ("waits for flash", flash(FlashEvent::WriteWait)),
            ("nanoseconds of expanding", expanding_ns),
            (
                "hits from flash while compressing",
                flash(FlashEvent::Hit) * u64::from(expanding_ns > 0),
            ),
            ("dictionaries freed", self.freed_dictionaries),
        ]
    }
}
