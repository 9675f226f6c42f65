//! A server with a journal, replication and a flash tier, whose loops run on the caller's threads.
//!
//! The files are real. There are no background threads, so the caller decides when the files are
//! written.

use std::fs::File;
use std::sync::Arc;
use std::task::Waker;

use super::{Rig, START_UNIX_SECONDS, runtime};
use crate::budget::Budget;
use crate::clock::{Clock, Now};
use crate::command::{Logins, Service};
use crate::config::{Config, Rules};
use crate::flash::fake::attach;
use crate::persist::{Committer, Persistence};
use crate::protocol::Dialect;
use crate::replication::{self, Replication};
use crate::store::{Options, Store};
use crate::sync::enter_loop;

/// What the loops of one process share.
pub struct Host {
    service: Arc<Service>,
    allows_replicas: bool,
    /// Does the work of the journal's thread, if there is a journal.
    journal_writer: Option<Committer>,
}

impl Host {
    /// Builds the server, and creates the files that the settings name. The server samples no hot
    /// keys, because the sampling depends on the clock.
    pub fn new(config: &Config) -> Self {
        fastrand::seed(0);
        let options = Options {
            hash_seed: 0,
            ..config.store.clone()
        };
        let store = Store::new(options).expect("address space for the store");
        let flash = config.flash.files.first().map(|it| {
            let file = File::create_new(&it.path).expect("a new file for the flash tier");
            file.set_len(it.bytes).expect("the file can grow");
            attach(&store, Arc::new(file), it.bytes >> 20, &config.flash)
        });
        let persistence = Persistence::open(&config.persistence, Clock::start());
        let persistence = persistence.expect("the data directory can be made");
        let roles = replication::RoleOptions::load(config).expect("the roles need no file");
        let replication = Replication::new(roles, persistence.log(), &store);
        (persistence.lock().and_then(|()| persistence.load(&store)))
            .expect("an empty directory loads");
        let rules = Rules {
            dump: false,
            ..config.rules
        };
        let service = Service::new(
            (store, flash),
            persistence,
            replication,
            (rules, config.network.clone()),
            Logins::new(std::iter::empty()),
            Budget::new(config.memory.buffer_bytes),
            runtime(config.store.threads),
        );
        let writer = |_| Committer::new(service.persistence.log(), Waker::noop().clone());
        Self {
            journal_writer: config.persistence.journal.and_then(writer),
            allows_replicas: config.persistence.allow_replicas,
            service,
        }
    }

    /// Returns the numbers of threads and of shards that the settings lead to.
    pub fn shape(config: &Config) -> (usize, usize) {
        (config.store.threads, Store::shards_for(&config.store))
    }

    pub fn store(&self) -> &Store {
        &self.service.store
    }

    pub fn allows_replicas(&self) -> bool {
        self.allows_replicas
    }

    /// Returns the time at which each loop starts.
    pub fn now(&self) -> Now {
        Now::new(0, START_UNIX_SECONDS * 1000)
    }

    /// Makes the calling thread the loop with this number, and returns a rig with that one worker.
    pub fn enter_loop(&self, number: usize) -> Rig {
        fastrand::seed(number as u64);
        enter_loop(number);
        Rig::around(
            Arc::clone(&self.service),
            number..number + 1,
            Dialect::Either,
        )
    }

    /// Returns a loop's handle to the group commit. `None` if there is no journal and replicas are
    /// not allowed.
    pub fn committer(&self) -> Option<Committer> {
        Committer::new(self.service.persistence.log(), Waker::noop().clone())
    }

    /// Does the pending work of the threads that would write the journal and the flash tier.
    pub fn write_files(&self) {
        self.journal_writer.iter().for_each(Committer::finish);
        while self
            .service
            .flash
            .as_ref()
            .is_some_and(|it| it.write_next())
        {}
    }
}
