//! Starts and stops the server's background threads.
//!
//! These are the threads of persistence, replication, warming, compression and the flash tier, the
//! thread that faults the memory in, and the thread that analyses the samples for the stats. In the
//! new process of an upgrade, two more threads take the items and the connections from the old
//! process.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};

use super::upgrade::Inheritance;
use super::{flash, process};
use crate::clock::Clock;
use crate::command::Service;
use crate::fill::{Fill, FillEnd, Intake, SupplyMode};
use crate::flash::VolumeLock;
use crate::net::Hub;
use crate::persist::{Continuation, PersistenceTask, StopSignal};
use crate::replication::{Saved, save_position};
use crate::sync::{Wakeup, abort_on_panic};
use crate::trainer::{TrainerThread, estimate_compression};
use crate::warm::Warmer;

/// How many pages are faulted in on one loop's CPUs before the thread moves to the next loop's
/// CPUs.
const PAGES_PER_CORE_TURN: usize = 16;

/// The longest time that the analysis thread sleeps.
const ANALYSIS_INTERVAL: Duration = Duration::from_secs(1);

/// The threads of a server besides its loops.
#[derive(Default)]
pub struct Background {
    file_threads: Vec<JoinHandle<()>>,
    flash_threads: Vec<JoinHandle<()>>,
    flash_locks: Vec<VolumeLock>,
    /// The threads that touch no file, and so may keep running after a hand-over has released the
    /// files.
    threads: Vec<JoinHandle<()>>,
    stop_faulting: Arc<StopSignal>,
    trainer: Arc<TrainerThread>,
    takeover: Option<Takeover>,
    analyst: Option<(JoinHandle<()>, Arc<StopSignal>)>,
}

/// The threads that take the items and the connections of a predecessor.
struct Takeover {
    fill: Arc<Fill>,
    items: JoinHandle<()>,
    connections: JoinHandle<()>,
}

impl Background {
    /// Creates the set with no thread running. `flash_locks` are the locks on the flash tier's
    /// files.
    pub fn new(flash_locks: Vec<VolumeLock>) -> Self {
        Self {
            flash_locks,
            ..Self::default()
        }
    }

    /// Starts the analysis thread. Call it before the store is loaded, so that the loaded items are
    /// sampled too.
    pub fn analyse(&mut self, service: &Arc<Service>, clock: Clock) -> Result<()> {
        let (service, stop) = (Arc::clone(service), Arc::<StopSignal>::default());
        let signal = Arc::clone(&stop);
        let thread = spawn("analyse", move || {
            service.store.key_events().set_reader(thread::current());
            let compressibility = &service.analysis.compressibility;
            compressibility.set_estimator(thread::current());
            let mut estimator = None;
            while !stop.is_raised() {
                service.analyse(clock.now());
                if compressibility.take_order() {
                    estimator = start_estimate(&service, clock);
                }
                thread::park_timeout(ANALYSIS_INTERVAL);
            }
            // The service must not outlive the server, whose memory and files the service holds.
            let _ = estimator.map(JoinHandle::join);
        })?;
        self.analyst = Some((thread, signal));
        Ok(())
    }

    /// Loads the store from its files, and starts the threads of flash, persistence, compression
    /// and replication.
    pub fn start(&mut self, service: &Arc<Service>, clock: Clock) -> Result<()> {
        flash::start(service, clock, &mut self.flash_threads)?;
        let (replication, persistence) = (&service.replication, &service.persistence);
        let saved = Saved::read(replication, persistence)?;
        let tasks = persistence.load(&service.store)?;
        saved.resume(replication, (persistence, &service.store), clock.now());
        self.start_tasks(tasks, service, clock)
    }

    /// Takes the place of [`Self::start`] in the new process of an upgrade, once the old process
    /// has halted.
    ///
    /// Begins a fill, so that requests wait for keys that have not arrived. Fetches the stubs of
    /// the flash tier, and takes over the journal. Then starts the threads that receive the items
    /// and the connections, and the usual background threads.
    pub fn take_over(
        &mut self,
        (inheritance, cache): (Inheritance, Continuation),
        service: &Arc<Service>,
        hub: &Arc<Hub>,
    ) -> Result<()> {
        let (clock, now) = (hub.clock, hub.clock.now());
        let fill = Arc::clone(service.begin_fill(SupplyMode::Moved));
        service.replication.inherit_items(&fill);
        fill.note_flush(cache.flush_due.expiry(now), now);
        flash::start(service, clock, &mut self.flash_threads)?;
        if service.flash.is_some() {
            inheritance.take_stubs(service, clock)?;
        }
        let tasks = service.persistence.inherit(&service.store, cache)?;
        let inheritance = Arc::new(inheritance);
        let (source, receiver, hub) = (
            Arc::clone(&inheritance),
            Arc::clone(service),
            Arc::clone(hub),
        );
        self.takeover = Some(Takeover {
            fill,
            items: spawn("take-items", move || source.take_items(&receiver, clock))?,
            connections: spawn("take-clients", move || inheritance.take_connections(&hub))?,
        });
        self.start_tasks(tasks, service, clock)
    }

    /// Whether items or connections may still come from a predecessor.
    pub fn is_taking_over(&self) -> bool {
        (self.takeover.as_ref())
            .is_some_and(|it| !it.items.is_finished() || !it.connections.is_finished())
    }

    /// Returns a closure that blocks until the predecessor has no more items to give. Without a
    /// predecessor, the closure returns at once.
    fn takeover_barrier(&self) -> impl FnOnce() + use<> {
        let fill = self.takeover.as_ref().map(|it| Arc::clone(&it.fill));
        move || {
            fill.into_iter()
                .for_each(|fill| while fill.sleep(Duration::MAX) == Wakeup::Work {})
        }
    }

    fn start_tasks(
        &mut self,
        tasks: Vec<PersistenceTask>,
        service: &Arc<Service>,
        clock: Clock,
    ) -> Result<()> {
        service.replication.settle_role_file(&service.persistence);
        for task in tasks {
            let (service, wait_for_items) = (Arc::clone(service), self.takeover_barrier());
            self.file_threads.push(spawn(&format!("{task:?}"), move || {
                // Compaction writes a snapshot, which would lack the items that have yet to arrive.
                if let PersistenceTask::Compact = task {
                    wait_for_items();
                }
                service.persistence.run(task, &service.store)
            })?);
        }
        if service.store.dictionaries().is_in_use() {
            let (service, trainer) = (Arc::clone(service), Arc::clone(&self.trainer));
            self.spawn("train", move || trainer.run(&service.store, clock))?;
        }
        if !service.replication.may_follow() {
            return Ok(());
        }
        if service.persistence.has_files() {
            let service = Arc::clone(service);
            let keep_role = move || service.replication.keep_role(&service.persistence);
            self.file_threads.push(spawn("role", keep_role)?);
        }
        service.replication.note_loaded(&service.store, clock.now());
        let service = Arc::clone(service);
        self.spawn("follow", move || {
            service.replication.run_replica(&service.store, clock)
        })
    }

    /// Starts to fill the store from the sources of `--warm-from`. Call it after the load, and
    /// before any loop serves.
    pub fn warm(&mut self, warmer: Warmer, service: &Arc<Service>, clock: Clock) -> Result<()> {
        // There is no record of which keys clients wrote or deleted in the earlier run, so warming
        // again would bring old values back.
        if service.persistence.follows_earlier_run() {
            log::warn!(
                "--warm-from is ignored: an earlier run has used the files of --data-dir or -e, so the \
                 source may have outdated values. To warm again, start without those files"
            );
            return Ok(());
        }
        let (fill, service) = (
            Arc::clone(service.begin_fill(warmer.supply())),
            Arc::clone(service),
        );
        self.spawn("warm", move || {
            warmer.run(Intake::new(
                &fill,
                &service.store,
                service.persistence.log(),
                clock,
            ))
        })
    }

    /// Starts a thread that faults the store's memory in while the server serves. The thread runs
    /// on each loop's CPUs in turn, so that the loops share the cost. That also spreads the memory
    /// over the loops' NUMA nodes where the store cannot be interleaved.
    pub fn fault_in(
        &mut self,
        service: &Arc<Service>,
        cpus_by_loop: Vec<Vec<usize>>,
    ) -> Result<()> {
        let (service, stop) = (Arc::clone(service), Arc::clone(&self.stop_faulting));
        let wait_for_items = self.takeover_barrier();
        self.spawn("fault-in", move || {
            // Until the last item has moved, the predecessor still holds the rest of the memory.
            wait_for_items();
            let mut cpus = cpus_by_loop.iter().cycle();
            let step = |_| service.store.fault_in_step().has_more();
            while !stop.is_raised() && (0..PAGES_PER_CORE_TURN).all(step) {
                // The loops have already logged it if pinning fails.
                let _ = cpus.next().map(|cpus| process::pin_thread(cpus));
            }
        })
    }

    fn spawn(&mut self, name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
        self.threads.push(spawn(name, work)?);
        Ok(())
    }

    /// Ends all background work on the store, syncs the files, and unlocks them for the new process
    /// of an upgrade. Returns the state that the new process needs to continue the cache. Call it
    /// after the loops have halted.
    pub fn retire(&mut self, service: &Service) -> Result<Continuation> {
        self.stop_changes(service)?;
        // If the sync fails, the tier has logged the error, and the unwritten values will be
        // misses.
        let _ = service.store.stubs().sync();
        let continuation = service.persistence.release(&service.store)?;
        (self.flash_locks.iter().try_for_each(VolumeLock::release))
            .context("cannot unlock ext_path")?;
        Ok(continuation)
    }

    /// Ends the background threads, and saves the store unless it has been saved or handed over.
    /// Call it after the loops have ended.
    pub fn finish(&mut self, service: &Service) -> Result<()> {
        // Wait for the items that are still in the predecessor, since they belong in the snapshot
        // too.
        if let Some(takeover) = self
            .takeover
            .take()
            .filter(|_| service.persistence.has_files())
        {
            join(&mut vec![takeover.items])?;
        }
        service.fill().inspect(|fill| fill.end(FillEnd::Stopped));
        let stopped = self.stop_changes(service);
        join(&mut self.threads).and(stopped)?;
        if service.persistence.save(&service.store)?.is_some() {
            save_position(&service.replication, (&service.persistence, &service.store));
        }
        Ok(())
    }

    /// Stops the background work. Once this returns, no background thread changes an item or writes
    /// to a file.
    fn stop_changes(&mut self, service: &Service) -> Result<()> {
        self.stop_faulting.raise();
        self.trainer.stop();
        if let Some((analyst, stop)) = self.analyst.take() {
            stop.raise();
            analyst.thread().unpark();
            self.threads.push(analyst);
        }
        service.replication.stop();
        // Stop the flash tier before persistence, because a flash compaction that is under way must
        // finish, and may need the journal to do so.
        service.flash.iter().for_each(|flash| flash.stop());
        let flash_stopped = join(&mut self.flash_threads);
        service.persistence.stop();
        join(&mut self.file_threads).and(flash_stopped)
    }
}

/// Estimates the gain of `--compress` on a short-lived thread, so that the queues of sampled keys
/// are emptied meanwhile. If no thread can be started, the caller does the work.
fn start_estimate(service: &Arc<Service>, clock: Clock) -> Option<JoinHandle<()>> {
    let service = Arc::clone(service);
    let work = move || {
        let estimate = estimate_compression(&service.store, clock.now());
        (service.analysis.compressibility).deliver(estimate, clock.now());
    };
    spawn("estimate", work.clone()).inspect_err(|_| work()).ok()
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let thread = thread::Builder::new()
        .name(name.to_lowercase())
        .spawn(abort_on_panic(work));
    thread.context("cannot start a thread")
}

/// Waits for the threads to end.
pub fn join(threads: &mut Vec<JoinHandle<()>>) -> Result<()> {
    let failed = threads.drain(..).filter_map(|it| it.join().err()).count();
    anyhow::ensure!(failed == 0, "{failed} threads ended on an internal error");
    Ok(())
}
