//! The background threads of persistence, replication and the flash tier.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};

use super::flash;
use crate::clock::Clock;
use crate::command::Service;

/// The threads that write the files and follow the primary.
#[derive(Default)]
pub struct Background {
    threads: Vec<JoinHandle<()>>,
    flash_threads: Vec<JoinHandle<()>>,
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

    fn spawn(&mut self, name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
        let thread = thread::Builder::new().name(name.to_lowercase()).spawn(work);
        self.threads.push(thread.context("cannot start a thread")?);
        Ok(())
    }

    /// Once the loops have ended: ends the threads, and saves the store if that has not been done.
    pub fn finish(&mut self, service: &Service) -> Result<()> {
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
