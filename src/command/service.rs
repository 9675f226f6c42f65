//! What commands run against, once in the process.

use std::sync::{Arc, OnceLock};

use super::logins::Logins;
use super::runtime::Runtime;
use crate::budget::Budget;
use crate::clock::Now;
use crate::config::{DEFAULT_PREFIX_DELIMITER, NetworkSettings, Rules};
use crate::fill::{Fill, SupplyMode};
use crate::flash::Flash;
use crate::persist::Persistence;
use crate::protocol::{Question, Topics};
use crate::replication::{Readiness, Replication};
use crate::stats::{Analysis, Answer, Counters, HotKeys, Prefixes, Watchers};
use crate::store::Store;

/// Everything that the threads share.
pub struct Service {
    pub store: Store,
    pub flash: Option<Arc<Flash>>,
    pub persistence: Persistence,
    pub replication: Replication,
    pub rules: Rules,
    pub network: NetworkSettings,
    pub logins: Logins,
    pub budget: Budget,
    pub counters: Counters,
    /// `None` where keys may not be listed.
    pub hot_keys: Option<HotKeys>,
    pub watchers: Arc<Watchers>,
    pub prefixes: Prefixes,
    pub analysis: Analysis,
    pub runtime: Runtime,
    fill: OnceLock<Arc<Fill>>,
}

impl Service {
    /// Joins the parts that all threads share.
    pub fn new(
        (store, flash): (Store, Option<Arc<Flash>>),
        persistence: Persistence,
        replication: Replication,
        (rules, network): (Rules, NetworkSettings),
        logins: Logins,
        budget: Budget,
        runtime: Runtime,
    ) -> Arc<Self> {
        let delimiter = rules.prefix_delimiter.unwrap_or(DEFAULT_PREFIX_DELIMITER);
        Arc::new(Self {
            analysis: Analysis::new(&store, rules.dump.then_some(delimiter)),
            counters: Counters::new(store.options().threads),
            hot_keys: rules.dump.then(|| HotKeys::new(store.options().threads)),
            watchers: Watchers::new(store.evictions()),
            prefixes: Prefixes::new(
                store.options().threads,
                delimiter,
                rules.prefix_delimiter.is_some() && rules.dump,
            ),
            store,
            flash,
            persistence,
            replication,
            rules,
            network,
            logins,
            budget,
            runtime,
            fill: OnceLock::new(),
        })
    }

    /// Has the cache fill from a source. It must come before any loop starts, and at most once.
    pub fn begin_fill(&self, supply: SupplyMode) -> &Arc<Fill> {
        assert!(self.fill.get().is_none(), "one fill at most");
        self.fill.get_or_init(|| Arc::new(Fill::new(supply)))
    }

    /// The fill that has been begun, even if it has ended.
    #[inline]
    pub fn fill(&self) -> Option<&Arc<Fill>> {
        self.fill.get()
    }

    /// Whether anybody wants to hear of each request.
    #[inline]
    pub fn is_traced(&self) -> bool {
        let of_requests = (Topics::FETCHERS.union(Topics::MUTATIONS)).union(Topics::DELETIONS);
        self.prefixes.is_enabled() || self.watchers.want(of_requests)
    }

    /// The answer to an operator's question, unless `-X` forbids it.
    pub fn answer(&self, question: Question, now: Now) -> Option<Answer> {
        (self.analysis).answer(question, &self.store, &self.counters, now)
    }

    /// Gathers what the loops have counted and sampled for those answers.
    pub fn analyse(&self, now: Now) {
        self.analysis.upkeep(&self.store, &self.counters, now);
    }

    /// Whether the server is fit to be given clients, or why not. It takes no lock.
    pub fn readiness(&self, now: Now) -> Readiness {
        Readiness::of(&self.persistence.status(), &self.replication.status(now))
    }
}
