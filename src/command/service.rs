//! What commands run against, once in the process.

use std::sync::Arc;

use super::logins::Logins;
use super::runtime::Runtime;
use crate::budget::Budget;
use crate::clock::Now;
use crate::config::DEFAULT_PREFIX_DELIMITER;
use crate::flash::Flash;
use crate::persist::Persistence;
use crate::protocol::Topics;
use crate::replication::{Readiness, Replication};
use crate::stats::{Counters, HotKeys, Prefixes, Watchers};
use crate::store::Store;

/// What clients may do, and how much at a time.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    /// Requests that one connection may run before the others have their turn.
    pub requests_per_turn: usize,
    pub max_connections: usize,
    pub flush: bool,
    pub dump: bool,
    pub watch: bool,
    /// What ends the prefix of a key, if `stats detail` is on from the start.
    pub prefix_delimiter: Option<u8>,
    pub shutdown: bool,
}

/// Everything that the threads share.
pub struct Service {
    pub store: Store,
    pub flash: Option<Arc<Flash>>,
    pub persistence: Persistence,
    pub replication: Replication,
    pub rules: Rules,
    pub logins: Logins,
    pub budget: Budget,
    pub counters: Counters,
    /// `None` where keys may not be listed.
    pub hot_keys: Option<HotKeys>,
    pub watchers: Arc<Watchers>,
    pub prefixes: Prefixes,
    pub runtime: Runtime,
}

impl Service {
    /// Joins the parts that all threads share.
    pub fn new(
        (store, flash): (Store, Option<Arc<Flash>>),
        persistence: Persistence,
        replication: Replication,
        rules: Rules,
        logins: Logins,
        budget: Budget,
        runtime: Runtime,
    ) -> Arc<Self> {
        Arc::new(Self {
            counters: Counters::new(store.options().threads),
            hot_keys: rules.dump.then(|| HotKeys::new(store.options().threads)),
            watchers: Watchers::new(store.evictions()),
            prefixes: Prefixes::new(
                store.options().threads,
                rules.prefix_delimiter.unwrap_or(DEFAULT_PREFIX_DELIMITER),
                rules.prefix_delimiter.is_some() && rules.dump,
            ),
            store,
            flash,
            persistence,
            replication,
            rules,
            logins,
            budget,
            runtime,
        })
    }

    /// Whether anybody wants to hear of each request.
    #[inline]
    pub fn is_traced(&self) -> bool {
        let of_requests = (Topics::FETCHERS.union(Topics::MUTATIONS)).union(Topics::DELETIONS);
        self.prefixes.is_enabled() || self.watchers.want(of_requests)
    }

    /// Whether the server is fit to be given clients, or why not. It takes no lock.
    pub fn readiness(&self, now: Now) -> Readiness {
        Readiness::of(&self.persistence.status(), &self.replication.status(now))
    }
}
