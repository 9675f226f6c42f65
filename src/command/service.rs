//! What commands run against, once in the process.

use std::sync::Arc;
use std::time::Duration;

use super::login::Logins;
use crate::budget::Budget;
use crate::clock::Now;
use crate::persist::Persistence;
use crate::replication::{Readiness, Replication};
use crate::stats::{Counters, HotKeys, SocketInfo};
use crate::store::Store;

/// What clients may do, and how much at a time.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    /// Requests that one connection may run before the others have their turn.
    pub requests_per_turn: usize,
    pub max_connections: usize,
    pub flush: bool,
    pub dump: bool,
    pub shutdown: bool,
}

/// What commands need from the layers above.
pub trait Host: Send + Sync {
    /// The settings that are fixed at start, under their `stats settings` names.
    fn settings(&self) -> Vec<(&'static str, String)>;
    /// User and system time of the process.
    fn cpu_time(&self) -> (Duration, Duration);
    fn open_connections(&self) -> usize;
    /// Whether every listener is accepting.
    fn is_accepting(&self) -> bool;
    fn connections(&self, now: Now) -> Vec<SocketInfo>;
    fn set_verbosity(&self, level: u32);
    /// On failure, the reason as one line.
    fn refresh_certificates(&self) -> Result<(), String>;
    /// Starts a clean stop.
    fn shut_down(&self);
}

pub struct Service {
    pub store: Store,
    pub persistence: Persistence,
    pub replication: Replication,
    pub rules: Rules,
    pub logins: Logins,
    pub budget: Budget,
    pub counters: Counters,
    /// `None` where keys may not be listed.
    pub hot_keys: Option<HotKeys>,
    pub host: Box<dyn Host>,
}

impl Service {
    pub fn new(
        store: Store,
        persistence: Persistence,
        replication: Replication,
        rules: Rules,
        logins: Logins,
        budget: Budget,
        host: Box<dyn Host>,
    ) -> Arc<Self> {
        Arc::new(Self {
            counters: Counters::new(store.options().threads),
            hot_keys: rules.dump.then(|| HotKeys::new(store.options().threads)),
            store,
            persistence,
            replication,
            rules,
            logins,
            budget,
            host,
        })
    }

    /// Whether the server is fit to be given clients, or why not. It takes no lock.
    #[allow(dead_code)]
    pub fn readiness(&self, now: Now) -> Readiness {
        Readiness::of(&self.persistence.status(), &self.replication.status(now))
    }
}
