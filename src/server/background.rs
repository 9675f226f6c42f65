//! The background threads of persistence, replication, warming, compression and the flash tier, the thread
//! that faults the memory in, and the one that analyses the samples for the stats.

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
use crate::trainer::TrainerThread;
use crate::warm::Warmer;

/// The pages that are faulted in on one core before the next core has its turn.
const PAGES_PER_CORE_TURN: usize = 16;

/// The longest that the thread of the analysis sleeps.
const ANALYSIS_INTERVAL: Duration = Duration::from_secs(1);

/// The threads of a server besides its loops.
#[derive(Default)]
pub struct Background {
    file_threads: Vec<JoinHandle<()>>,
    flash_threads: Vec<JoinHandle<()>>,
    flash_locks: Vec<VolumeLock>,
    /// The threads that touch no file, and so may outlast a hand-over.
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
    /// With no thread yet. `flash_locks` are those of the flash tier's files.
    pub fn new(flash_locks: Vec<VolumeLock>) -> Self {
        Self {
            flash_locks,
            ..Self::default()
        }
    }

    /// Starts the thread of the analysis. It comes before the load, whose items belong in the samples.
    pub fn analyse(&mut self, service: &Arc<Service>, clock: Clock) -> Result<()> {
        let (service, stop) = (Arc::clone(service), Arc::<StopSignal>::default());
        let signal = Arc::clone(&stop);
        let thread = spawn("analyse", move || {
            service.store.key_events().set_reader(thread::current());
            while !stop.is_raised() {
                service.analyse(clock.now());
                thread::park_timeout(ANALYSIS_INTERVAL);
            }
        })?;
        self.analyst = Some((thread, signal));
        Ok(())
    }

    /// Loads the store, and then starts the threads.
    pub fn start(&mut self, service: &Arc<Service>, clock: Clock) -> Result<()> {
        flash::start(service, clock, &mut self.flash_threads)?;
        let (replication, persistence) = (&service.replication, &service.persistence);
        let saved = Saved::read(replication, persistence)?;
        let tasks = persistence.load(&service.store)?;
        saved.resume(replication, (persistence, &service.store), clock.now());
        self.start_tasks(tasks, service, clock)
    }

    /// In place of [`Self::start`]: begins to fill the store from the process that has just halted.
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

    /// Returns a call that waits until a predecessor, if there is one, has no more items to give.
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
                // A snapshot would lack the items that have yet to come.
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
        let service = Arc::clone(service);
        self.spawn("follow", move || {
            service.replication.run_replica(&service.store, clock)
        })
    }

    /// Starts to fill the store from the sources of `--warm-from`, after the load and before any loop.
    pub fn warm(&mut self, warmer: Warmer, service: &Arc<Service>, clock: Clock) -> Result<()> {
        // What clients wrote and deleted in that run is not on record, so old values would come back.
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

    /// Starts to fault the store's memory in, behind the traffic. The thread takes turns on the CPUs of
    /// the loops, so that they share the cost. Where the store cannot be interleaved, their NUMA nodes
    /// so still share the memory.
    pub fn fault_in(
        &mut self,
        service: &Arc<Service>,
        cpus_by_loop: Vec<Vec<usize>>,
    ) -> Result<()> {
        let (service, stop) = (Arc::clone(service), Arc::clone(&self.stop_faulting));
        let wait_for_items = self.takeover_barrier();
        self.spawn("fault-in", move || {
            // Until then the predecessor holds the rest of the memory.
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

    /// Once the loops have halted for a hand-over: ends all work on the store and gives the files up.
    pub fn retire(&mut self, service: &Service) -> Result<Continuation> {
        self.stop_changes(service)?;
        // If this fails, the tier has said so, and those values will be misses.
        let _ = service.store.stubs().sync();
        let continuation = service.persistence.release(&service.store)?;
        (self.flash_locks.iter().try_for_each(VolumeLock::release))
            .context("cannot unlock ext_path")?;
        Ok(continuation)
    }

    /// Once the loops have ended: ends the threads, and saves the store if that has not been done.
    pub fn finish(&mut self, service: &Service) -> Result<()> {
        // The items that are still in the predecessor belong in the snapshot too.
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

    /// When this returns, no background thread changes an item or writes to a file.
    fn stop_changes(&mut self, service: &Service) -> Result<()> {
        self.stop_faulting.raise();
        self.trainer.stop();
        if let Some((analyst, stop)) = self.analyst.take() {
            stop.raise();
            analyst.thread().unpark();
            self.threads.push(analyst);
        }
        service.replication.stop();
        // A compaction that is under way ends first, and may need the journal for that.
        service.flash.iter().for_each(|flash| flash.stop());
        let flash_stopped = join(&mut self.flash_threads);
        service.persistence.stop();
        join(&mut self.file_threads).and(flash_stopped)
    }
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
