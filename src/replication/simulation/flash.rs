//! Simulates crashes of a server that has a journal, a flash tier and more data than memory. The
//! stubs in a snapshot must stay valid while the flash log wraps around, whenever the process is
//! killed or the power is cut.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool,
    Ordering::{Acquire, Release},
};
use std::task::Waker;
use std::thread;

use fastrand::Rng;

use crate::clock::{Clock, Expiry};
use crate::config::SyncPolicy;
use crate::disk::fake::{FakeDisk, SyncOf};
use crate::flash::{Flash, FlashEvent, fake};
use crate::persist::{Committer, Persistence};
use crate::store::{self, Delete, FoundStub, Loss, Mode, Put, ScanCursor, Store, WriteError};

const KEYS: usize = 450;
const MAX_VALUE_BYTES: usize = 40_000;
const FLASH_MEGABYTES: u64 = 14;
const STARTS: usize = 4;
const STEPS: usize = 1200;

/// The length and the checksum of a key's value, or `None` if the key is absent.
type ValueDigest = Option<(usize, u32)>;

struct SimulatedFlashServer {
    store: Store,
    flash: Arc<Flash>,
    persistence: Persistence,
    clock: Clock,
}

impl SimulatedFlashServer {
    fn start(disk: &FakeDisk, clock: Clock) -> Self {
        let store = Store::new(store::Options {
            memory_bytes: 4 << 20,
            max_value_bytes: 2 * MAX_VALUE_BYTES,
            hash_seed: 0,
            ..Default::default()
        })
        .unwrap();
        let file = fake::file_on(disk).unwrap();
        file.truncate(FLASH_MEGABYTES << 20).unwrap();
        let flash = fake::attach(&store, file, FLASH_MEGABYTES, &fake::settings());
        let persistence = Persistence::on(disk, Some(SyncPolicy::EverySecond), clock).unwrap();
        let server = Self {
            store,
            flash,
            persistence,
            clock,
        };
        let is_loaded = AtomicBool::new(false);
        // A compaction of flash that is still running after the load may wait for the journal, so
        // do the work of the journal's threads here.
        let now = || {
            if is_loaded.load(Acquire) {
                server.relieve_journal();
            }
            clock.now()
        };
        thread::scope(|scope| {
            scope.spawn(|| {
                while !is_loaded.load(Acquire) {
                    if !server.flash.write_next()
                        && !server.flash.clean(&server.store, &now).has_more()
                    {
                        thread::yield_now();
                    }
                }
            });
            let loaded = server.persistence.load(&server.store);
            is_loaded.store(true, Release);
            loaded.unwrap();
        });
        server
    }

    fn state(&self, key: usize) -> ValueDigest {
        let found = self
            .store
            .get(self.store.key(key.to_string().as_bytes()), self.clock.now());
        found
            .ok()
            .map(|(_, value)| (value.len(), crc32fast::hash(&value)))
    }

    fn commit(&self) {
        Committer::new(self.persistence.log(), Waker::noop().clone())
            .unwrap()
            .finish();
    }

    /// Does what the journal's threads would do for a waiting writer: compacts the journal if it is
    /// congested, and commits.
    fn relieve_journal(&self) {
        if self.persistence.log().is_congested() {
            self.persistence.compact_now(&self.store, || {});
        }
        self.commit();
    }

    fn clean(&self) -> bool {
        self.flash
            .clean(&self.store, &|| {
                self.relieve_journal();
                self.clock.now()
            })
            .has_more()
    }

    /// Makes a random change to a random key, and returns that key. The store may have put the
    /// change off because it was busy.
    fn write(&self, rng: &mut Rng) -> usize {
        self.write_among(0..KEYS, rng)
    }

    fn write_among(&self, keys: Range<usize>, rng: &mut Rng) -> usize {
        let (number, store, now) = (rng.usize(keys), &self.store, self.clock.now());
        let (name, value) = (
            number.to_string(),
            vec![rng.u8(..); rng.usize(600..MAX_VALUE_BYTES)],
        );
        let key = store.key(name.as_bytes());
        let put = |mode, value| {
            store
                .put(key, &Put::new(mode, value, 0, Expiry::NEVER), now)
                .map(drop)
        };
        let recache = || match (store.stubs().find(key, now), store.get(key, now)) {
            (Some(FoundStub { stub, .. }), Ok((_, value))) => {
                store.stubs().recache(key, (stub, &value), now)
            }
            _ => Ok(()),
        };
        let outcome = match rng.u8(..20) {
            0..2 => store
                .delete(
                    key,
                    &Delete {
                        invalidate: rng.bool(),
                        ..Delete::default()
                    },
                    now,
                )
                .map(drop),
            2..4 => recache(),
            4..7 => recache().and_then(|()| put(Mode::Append, b"more")),
            _ => put(Mode::Set, &value),
        };
        if outcome == Err(WriteError::FlashBusy) {
            self.flash.write_next();
        }
        number
    }
}

/// For each key, the states that it has had since the last sync, and the index of the last
/// acknowledged state.
struct KeyHistories(Vec<(Vec<ValueDigest>, usize)>);

impl KeyHistories {
    fn write(&mut self, server: &SimulatedFlashServer, rng: &mut Rng) {
        let key = server.write(rng);
        self.0[key].0.push(server.state(key));
    }

    fn acknowledge(&mut self) {
        (self.0.iter_mut()).for_each(|(states, acknowledged)| *acknowledged = states.len() - 1);
    }

    fn sync(&mut self) {
        for (states, acknowledged) in &mut self.0 {
            states.drain(..std::mem::take(acknowledged));
        }
    }
}

/// Runs the simulation with one seed, and returns the number of values that flash compaction has
/// moved.
fn simulate(seed: u64, skipped: Option<SyncOf>) -> Result<u64, String> {
    let (mut rng, disk, clock) = (
        Rng::with_seed(seed),
        FakeDisk::skipping(skipped),
        Clock::start(),
    );
    let (model, mut moved) = (RefCell::new(KeyHistories(vec![(vec![None], 0); KEYS])), 0);
    for start in 0..=STARTS {
        let server = SimulatedFlashServer::start(&disk, clock);
        for (key, (states, acknowledged)) in model.borrow_mut().0.iter_mut().enumerate() {
            let found = server.state(key);
            if !states[*acknowledged..].contains(&found) {
                let events = [
                    FlashEvent::RefusedSpill,
                    FlashEvent::ValueEvicted,
                    FlashEvent::RescueFailed,
                    FlashEvent::BadChecksum,
                ];
                let events = events.map(|it| (it, server.flash.status().counters.get(it)));
                return Err(format!(
                    "{key} is {found:?}, and not one of {states:?}, after {events:?}"
                ));
            }
            (*states, *acknowledged) = (vec![found], 0);
        }
        for _ in 0..STEPS * usize::from(start < STARTS) {
            match rng.u32(..1000) {
                0..4 => server.persistence.compact_now(&server.store, || {
                    model.borrow_mut().write(&server, &mut rng)
                }),
                4..8 => {
                    server.relieve_journal();
                    server.persistence.sync();
                    model.borrow_mut().acknowledge();
                    model.borrow_mut().sync();
                }
                8..100 => {
                    server.relieve_journal();
                    model.borrow_mut().acknowledge();
                }
                100..150 => _ = server.flash.write_next(),
                150..200 => _ = server.clean(),
                _ => model.borrow_mut().write(&server, &mut rng),
            }
        }
        assert_eq!(server.store.report(clock.now()).class_events().evicted, 0);
        moved += server.flash.status().counters.get(FlashEvent::ValueRescued);
        if rng.u8(..4) == 0 {
            server.persistence.save(&server.store).unwrap();
            model.borrow_mut().acknowledge();
            model.borrow_mut().sync();
        }
        drop(server);
        if rng.bool() {
            disk.cut_power(&mut rng);
            (model.borrow_mut().0.iter_mut()).for_each(|(_, acknowledged)| *acknowledged = 0);
        }
    }
    Ok(moved)
}

#[test]
fn no_crash_loses_a_value_on_flash_or_brings_back_an_older_one() {
    let seeds = std::env::var("RINGCACHED_SEEDS").map_or(60, |text| text.parse().unwrap()) / 15 + 1;
    let moved = (0..seeds)
        .map(|seed| simulate(seed, None).unwrap_or_else(|error| panic!("seed {seed}: {error}")));
    assert!(moved.sum::<u64>() > 0);
}

#[test]
fn a_missing_sync_of_the_flash_file_is_caught() {
    let failure = (0..20).find_map(|seed| simulate(seed, Some(SyncOf::Flash)).err());
    println!("{}", failure.expect("it went unnoticed"));
}

#[test]
fn a_value_that_moves_during_a_prefix_flush_and_is_then_lost_does_not_outlast_it() {
    for loss in [Loss::Evicted, Loss::Damaged] {
        let (disk, clock) = (FakeDisk::default(), Clock::start());
        let (server, mut rng, now) = (
            SimulatedFlashServer::start(&disk, clock),
            Rng::with_seed(1),
            clock.now(),
        );
        let (store, key) = (&server.store, server.store.key(b"7"));
        let mut spill = |written_keys: Range<usize>| loop {
            match store.stubs().find(key, now) {
                Some(found) => break found.stub,
                None => server.write_among(written_keys.clone(), &mut rng),
            };
            server.relieve_journal();
            server.flash.settle(store, now);
        };
        let (stub, value) = (spill(0..KEYS), store.get(key, now).unwrap().1);
        let mut cursor = ScanCursor::default();
        let mut step = || store.walks().flush_prefix(&mut cursor, b"7", now);
        assert!(step().has_more());
        store.stubs().recache(key, (stub, &value), now).unwrap();
        let stub = spill(8..KEYS);
        assert!(store.get(key, now).unwrap().1 == value, "it was rewritten");
        store.stubs().remove(key, stub, loss, now).unwrap();
        while step().has_more() {}
        server.commit();
        drop((cursor, server));
        assert_eq!(
            SimulatedFlashServer::start(&disk, clock).state(7),
            None,
            "{loss:?}"
        );
    }
}
