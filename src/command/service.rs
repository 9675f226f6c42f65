//! The state that all commands run against. A server has one [`Service`], which its threads share.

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
    /// The most requested keys, or `None` if `-X` forbids listing keys.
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

    /// Starts to fill the cache from a source. Call this at most once, and before any event loop
    /// starts.
    pub fn begin_fill(&self, supply: SupplyMode) -> &Arc<Fill> {
        assert!(self.fill.get().is_none(), "one fill at most");
        self.fill.get_or_init(|| Arc::new(Fill::new(supply)))
    }

    /// Returns the fill, if one was ever begun, even after it has ended.
    #[inline]
    pub fn fill(&self) -> Option<&Arc<Fill>> {
        self.fill.get()
    }

    /// Returns whether each request must be reported, because `stats detail` is on or a watcher
    /// follows reads, writes or deletes.
    #[inline]
    pub fn is_traced(&self) -> bool {
        let of_requests = (Topics::FETCHERS.union(Topics::MUTATIONS)).union(Topics::DELETIONS);
        self.prefixes.is_enabled() || self.watchers.want(of_requests)
    }

    /// Returns the figures of `stats sizing`, `stats misses` or another such group, or `None` if
    /// `-X` forbids that group.
    pub fn answer(&self, question: Question, now: Now) -> Option<Answer> {
        (self.analysis).answer(question, &self.store, &self.counters, now)
    }

    /// Collects what the event loops have counted and sampled for [`Self::answer`].
    pub fn analyse(&self, now: Now) {
        self.analysis.upkeep(&self.store, &self.counters, now);
    }

    /// Returns whether the server is ready for clients, and if not, why. This takes no lock.
    pub fn readiness(&self, now: Now) -> Readiness {
        Readiness::of(&self.persistence.status(), &self.replication.status(now))
    }
}
