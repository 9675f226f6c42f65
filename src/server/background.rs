//! The background threads of persistence, replication, warming and the flash tier, and the thread
//! that faults the memory in.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};

use super::{flash, process};
use crate::clock::Clock;
use crate::command::Service;
use crate::fill::{Ending, Intake};
use crate::persist::StopSignal;
use crate::warm::Warmer;

/// The pages that are faulted in on one core before the next core has its turn.
const PAGES_PER_CORE_TURN: usize = 16;

/// The threads that write the files and follow the primary.
#[derive(Default)]
pub struct Background {
    threads: Vec<JoinHandle<()>>,
    flash_threads: Vec<JoinHandle<()>>,
    stop_faulting: Arc<StopSignal>,
}

impl Background {
    /// Loads the store, and then starts the threads.
    pub fn start(&mut self, service: &Arc<Service>, clock: Clock) -> Result<()> {
        flash::start(service, clock, &mut self.flash_threads)?;
        for task in service.persistence.load(&service.store)? {
            let service = Arc::clone(service);
            self.spawn(&format!("{task:?}"), move || {
                service.persistence.run(task, &service.store)
            })?;
        }
        if service.replication.has_upstream() {
            let service = Arc::clone(service);
            self.spawn("follow", move || {
                service.replication.follow(&service.store, clock)
            })?;
        }
        Ok(())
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

    /// Starts to fault the store's memory in, behind the traffic. The thread takes turns on the
    /// `pinned_cpus` of the loops, so that they share the cost, and their NUMA nodes share the memory.
    pub fn fault_in(&mut self, service: &Arc<Service>, pinned_cpus: Vec<usize>) -> Result<()> {
        let (service, stop) = (Arc::clone(service), Arc::clone(&self.stop_faulting));
        self.spawn("fault-in", move || {
            let mut cpus = pinned_cpus.into_iter().cycle();
            let step = |_| service.store.fault_in_step().has_more();
            while !stop.is_raised() && (0..PAGES_PER_CORE_TURN).all(step) {
                // The loops have already logged it if pinning fails.
                let _ = cpus.next().map(process::pin_thread);
            }
        })
    }

    fn spawn(&mut self, name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
        let thread = thread::Builder::new().name(name.to_lowercase()).spawn(work);
        self.threads.push(thread.context("cannot start a thread")?);
        Ok(())
    }

    /// Once the loops have ended: ends the threads, and saves the store if that has not been done.
    pub fn finish(&mut self, service: &Service) -> Result<()> {
        self.stop_faulting.raise();
        service.fill().inspect(|fill| fill.end(Ending::Stopped));
        service.replication.stop();
        // A compaction that is under way ends first, and may need the journal for that.
        service.flash.iter().for_each(|flash| flash.stop());
        let flash_stopped = join(&mut self.flash_threads);
        service.persistence.stop();
        join(&mut self.threads).and(flash_stopped)?;
        service.persistence.save(&service.store)
    }
}

/// Waits for the threads to end.
pub fn join(threads: &mut Vec<JoinHandle<()>>) -> Result<()> {
    let failed = threads.drain(..).filter_map(|it| it.join().err()).count();
    anyhow::ensure!(failed == 0, "{failed} threads ended on an internal error");
    Ok(())
}
