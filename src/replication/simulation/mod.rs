//! Simulates the journal, snapshots and replication on a fake disk, with all steps in an order that
//! a seed determines.
//!
//! A server starts, takes writes, compacts and feeds a replica. Then it is stopped, is killed or
//! loses power, which can happen at any disk operation. Each start is checked against what the
//! previous server had promised to keep. `RINGCACHED_SEEDS` sets the number of seeds, and
//! `RINGCACHED_SEED` the first seed.

mod flash;
mod link;
mod model;

use std::task::Waker;

use fastrand::Rng;

use self::link::Follower;
use self::model::{Promise, StoreHistory, contents};
use super::{Replication, RoleOptions, Saved, save_position};
use crate::clock::Clock;
use crate::config::SyncPolicy;
use crate::disk::fake::{FakeDisk, Faults, SyncOf};
use crate::persist::{Committer, Persistence};
use crate::store::{self, Store};
use crate::trainer::Trainer;

const STARTS: usize = 8;
const MAX_STEPS: usize = 120;
/// The disk space that the journal sets aside for deletes when the limit is `MEMORY_BYTES`.
const REMOVAL_ROOM_BYTES: usize = 4 << 20;
const MEMORY_BYTES: u64 = 64 << 20;

fn new_store(compress: bool) -> Store {
    Store::new(store::Options {
        memory_bytes: MEMORY_BYTES,
        threads: 1,
        hash_seed: 0,
        compress,
        ..Default::default()
    })
    .unwrap()
}

struct SimulatedServer {
    store: Store,
    persistence: Persistence,
    replication: Replication,
    committer: Committer,
    policy: Option<SyncPolicy>,
}

impl SimulatedServer {
    fn start(
        disk: &FakeDisk,
        policy: Option<SyncPolicy>,
        compress: bool,
        clock: Clock,
    ) -> anyhow::Result<Self> {
        let (store, persistence) = (new_store(compress), Persistence::on(disk, policy, clock)?);
        let options = RoleOptions {
            allow_replicas: true,
            ..RoleOptions::default()
        };
        let replication = Replication::new(options, persistence.log(), &store);
        let saved = Saved::read(&replication, &persistence)?;
        persistence.load(&store)?;
        saved.resume(&replication, (&persistence, &store), clock.now());
        let committer = Committer::new(persistence.log(), Waker::noop().clone()).unwrap();
        Ok(Self {
            store,
            persistence,
            replication,
            committer,
            policy,
        })
    }
}

/// Counts how often the simulation has reached each of the situations that it is meant to test.
#[derive(Debug, Default)]
struct Coverage {
    power_cuts: u32,
    interrupted_starts: u32,
    compactions: u64,
    refusals: u32,
    /// The compressed items that starts have loaded.
    blocks_loaded: u64,
    /// The compressed items that the replica has held when its primary stopped.
    blocks_replicated: u64,
    divergences: u32,
    resumed_restarts: u32,
}

struct ReplicationRun {
    rng: Rng,
    disk: FakeDisk,
    clock: Clock,
    follower: Follower,
    model: StoreHistory,
    promise: Promise,
    /// Whether items may be missing, because a server without a journal has used the files since
    /// they were last complete.
    may_be_dropped: bool,
}

impl ReplicationRun {
    /// Starts a server, and checks what it has loaded.
    fn start(&mut self, coverage: &mut Coverage) -> Result<SimulatedServer, String> {
        let policies = [
            None,
            Some(SyncPolicy::EverySecond),
            Some(SyncPolicy::Always),
        ];
        let server = loop {
            let policy = policies[self.rng.usize(..5).div_ceil(2)];
            let operations_left = (self.rng.u8(..4) == 0).then(|| self.rng.u32(..60));
            self.disk.change_faults(|faults| {
                *faults = Faults {
                    operations_left,
                    ..Faults::default()
                }
            });
            match SimulatedServer::start(&self.disk, policy, self.rng.bool(), self.clock) {
                _ if self.disk.has_stopped() => {
                    coverage.interrupted_starts += 1;
                    self.may_be_dropped |= policy.is_none();
                    self.crash(coverage);
                }
                Ok(server) => break server,
                Err(error) => return Err(format!("it does not start: {error:#}")),
            }
        };
        let now = self.clock.now();
        coverage.blocks_loaded += server.store.dictionaries().totals().items();
        (self.model).check(
            &contents(&server.store, now),
            self.promise,
            self.may_be_dropped,
        )?;
        if server.store.copier().cas_floor(now) <= self.model.highest_cas() {
            return Err("CAS values may repeat".to_owned());
        }
        self.model = StoreHistory::new(&server.store, now);
        (self.promise, self.may_be_dropped) = (Promise::Acknowledged, server.policy.is_none());
        Ok(server)
    }

    /// Simulates a power cut after half of the stops. In the other half, only the process has
    /// ended.
    fn crash(&mut self, coverage: &mut Coverage) {
        if self.rng.bool() {
            self.disk.cut_power(&mut self.rng);
            self.promise = Promise::Synced;
            coverage.power_cuts += 1;
        }
    }

    fn plan_fault(&mut self) {
        let (rng, used_bytes) = (&mut self.rng, self.disk.used_bytes());
        self.disk.change_faults(|faults| match rng.u8(..6) {
            0 => faults.operations_left = faults.operations_left.or(Some(rng.u32(..30))),
            1 => faults.failing_syncs = rng.u32(1..3),
            2 => faults.capacity_bytes = Some(used_bytes + rng.usize(..50_000)),
            3 => faults.capacity_bytes = Some(REMOVAL_ROOM_BYTES + rng.usize(..400_000)),
            _ => faults.capacity_bytes = None,
        });
    }

    fn step(&mut self, server: &mut SimulatedServer) -> Result<(), String> {
        let (store, persistence, now) = (&server.store, &server.persistence, self.clock.now());
        let (rng, model, primary) = (&mut self.rng, &mut self.model, (&server.replication, store));
        let stir = |rng: &mut Rng| {
            if store.dictionaries().is_enabled() && rng.u8(..6) == 0 {
                Trainer::stir(store, rng, now);
            }
        };
        stir(rng);
        match rng.u32(..100) {
            0..45 => model.write(store, persistence.log(), rng, now),
            45..65 => server.committer.finish(),
            65..70 => {
                persistence.sync();
                if !persistence.status().journal.is_some_and(|it| it.failing) {
                    model.note_sync();
                }
            }
            70..75 => persistence.compact_now(store, || {
                for _ in 0..rng.u8(..3) {
                    stir(rng);
                    model.write(store, persistence.log(), rng, now);
                }
                if rng.bool() {
                    server.committer.finish();
                }
            }),
            75..78 => persistence.review_now(store),
            78..85 => _ = self.follower.send(primary, rng, now),
            85..92 => self.follower.receive(rng.usize(..6), now),
            92..94 => self.follower.disconnect(),
            94..96 => {
                server.committer.finish();
                self.follower.catch_up(primary, rng, now);
                if contents(&self.follower.store, now) != contents(store, now) {
                    return Err("the replica differs".to_owned());
                }
            }
            _ => self.plan_fault(),
        }
        self.model.answer(&mut server.committer);
        if server.policy != Some(SyncPolicy::EverySecond) {
            self.model.note_sync();
        }
        Ok(())
    }
}

fn simulate(seed: u64, skipped: Option<SyncOf>, coverage: &mut Coverage) -> Result<(), String> {
    let (clock, disk, follower) = (
        Clock::start(),
        FakeDisk::skipping(skipped),
        Follower::new(new_store(seed % 2 == 1)),
    );
    let model = StoreHistory::new(&follower.store, clock.now());
    let mut run = ReplicationRun {
        rng: Rng::with_seed(seed),
        disk,
        clock,
        follower,
        model,
        promise: Promise::Acknowledged,
        may_be_dropped: false,
    };
    for _ in 0..STARTS {
        let mut server = run.start(coverage)?;
        for _ in 0..run.rng.usize(..MAX_STEPS) {
            if !run.disk.has_stopped() {
                run.step(&mut server)?;
            }
        }
        coverage.compactions += server
            .persistence
            .status()
            .journal
            .map_or(0, |it| it.compactions);
        coverage.blocks_replicated += run.follower.store.dictionaries().totals().items();
        coverage.refusals += run.model.refusals;
        if run.rng.u8(..3) == 0 && server.persistence.save(&server.store).is_ok() {
            save_position(&server.replication, (&server.persistence, &server.store));
            run.model.note_save();
            run.may_be_dropped = false;
        }
        run.follower.disconnect();
        drop(server);
        run.crash(coverage);
    }
    coverage.divergences += run.follower.divergences;
    coverage.resumed_restarts += run.follower.resumed_restarts;
    Ok(())
}

#[test]
fn no_crash_or_fault_of_the_disk_breaks_a_promise() {
    let variable = |name| Some(std::env::var(name).ok()?.parse::<u64>().expect(name));
    let first = variable("RINGCACHED_SEED").unwrap_or(0);
    let mut coverage = Coverage::default();
    for seed in (0..variable("RINGCACHED_SEEDS").unwrap_or(60)).map(|n| first.wrapping_add(n)) {
        assert_eq!(simulate(seed, None, &mut coverage), Ok(()), "seed {seed}");
    }
    println!("{coverage:?}");
    let Coverage {
        power_cuts,
        interrupted_starts,
        compactions,
        refusals,
        divergences,
        resumed_restarts,
        blocks_loaded,
        blocks_replicated,
    } = coverage;
    assert!(blocks_loaded > 0 && blocks_replicated > 0);
    assert!(
        compactions > 0
            && ![
                power_cuts,
                interrupted_starts,
                refusals,
                divergences,
                resumed_restarts
            ]
            .contains(&0)
    );
}

#[test]
fn a_missing_sync_of_any_kind_is_caught() {
    for skipped in [SyncOf::Journal, SyncOf::Draft, SyncOf::Directory] {
        let failure =
            (0..60).find_map(|seed| simulate(seed, Some(skipped), &mut Coverage::default()).err());
        println!(
            "without the sync of {skipped:?}: {}",
            failure.expect("it went unnoticed")
        );
    }
}
