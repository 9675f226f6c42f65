//! Answers an operator's first questions about the cache, from samples and in bounded memory.
//!
//! | part | answers | from |
//! | --- | --- | --- |
//! | `sizing` | would more or less memory change the hits? | simulations on sampled keys |
//! | `compressibility` | would `--compress` pay? | a sample of the values, on request |
//! | `misses` | why do we miss? | the `fates` of sampled keys |
//! | `prefixes` | whose memory is it? | a survey of the items, and sampled reads and evictions |
//! | `clients` | who is asking? | an account for each client on each loop |
//! | `latency` | is it the server or the network? | histograms of each loop |
//!
//! A request writes only to counts and queues that its own loop owns. One background thread gathers
//! those into windows of recent traffic, under a lock that no request for a key ever takes.
//! Gathering the loops' counts is called a *harvest*. Before a question is answered, whatever is
//! still outstanding is gathered.

mod clients;
mod compressibility;
mod fates;
mod figure;
mod latency;
mod misses;
mod prefixes;
mod sizing;
mod window;

use std::sync::{Mutex, MutexGuard};

use self::clients::{Accounts, RecentClients};
pub use self::clients::{ClientAccount, ClientAddress, Use};
use self::compressibility::Compressibility;
pub use self::compressibility::CompressionEstimate;
use self::fates::{Fate, Fates};
pub use self::figure::Answer;
use self::latency::{Latency, RecentLatency};
pub use self::latency::{Path, Timer};
use self::misses::Misses;
use self::prefixes::PrefixTraffic;
use self::sizing::Sizing;
use super::counters::Counters;
use crate::clock::Now;
use crate::protocol::Question;
use crate::store::{Happening, KeyEvent, Store, Thresholds};
use crate::sync::lock;

/// If the sampled keys bring more events a second than this, and the allowance of `BURST_EVENTS` is
/// used up, a sample is halved. That keeps the work on the events to a small part of one core.
const EVENTS_PER_SECOND: u64 = 50_000;
const BURST_EVENTS: u64 = 2_000_000;
/// How often the loops' counts of requests are gathered.
const HARVEST_INTERVAL_MS: u64 = 1000;

/// The counts that the loops keep for the answers, and the windows that have been gathered from
/// those counts.
pub struct Analysis {
    pub latency: Latency,
    pub compressibility: Compressibility,
    /// The counts of each client, or `None` under `-X`.
    pub accounts: Option<Accounts>,
    gathered: Mutex<Gathered>,
}

struct Gathered {
    sizing: Sizing,
    fates: Fates,
    misses: Misses,
    /// The traffic of each prefix, or `None` under `-X`.
    prefixes: Option<PrefixTraffic>,
    clients: RecentClients,
    latency: RecentLatency,
    /// A buffer for the store's events, which is kept to reuse its allocation.
    events: Vec<KeyEvent>,
    /// A token bucket: the number of events that may still come before a sample is halved.
    allowance: u64,
    /// The uptime at which `allowance` was last topped up.
    allowed_at_ms: u64,
    /// The total hits and misses since the start, as of the last harvest.
    reads: [u64; 2],
    harvested_at_ms: u64,
}

impl Analysis {
    /// Creates the analysis, and makes the store begin to report events of its sampled keys. If
    /// `delimiter` is `None`, prefixes and clients are not counted.
    pub fn new(store: &Store, delimiter: Option<u8>) -> Self {
        let options = store.options();
        let gathered = Gathered {
            sizing: Sizing::new(store),
            fates: Fates::new(options.memory_bytes),
            misses: Misses::default(),
            prefixes: delimiter.map(PrefixTraffic::new),
            clients: RecentClients::default(),
            latency: RecentLatency::default(),
            events: Vec::new(),
            allowance: BURST_EVENTS,
            allowed_at_ms: 0,
            reads: [0; 2],
            harvested_at_ms: 0,
        };
        gathered.choose_sample(store);
        Self {
            latency: Latency::new(options.threads),
            compressibility: Compressibility::default(),
            accounts: delimiter.map(|_| Accounts::new(options.threads)),
            gathered: Mutex::new(gathered),
        }
    }

    /// Processes the store's events, and harvests the loops' counts if that is due. Call this about
    /// once a second, and whenever the store's events are piling up.
    pub fn upkeep(&self, store: &Store, counters: &Counters, now: Now) {
        let mut gathered = lock(&self.gathered);
        gathered.take_events(store, now);
        if now.uptime_ms() >= gathered.harvested_at_ms + HARVEST_INTERVAL_MS {
            self.harvest(&mut gathered, counters, now);
        }
    }

    fn harvest(&self, gathered: &mut Gathered, counters: &Counters, now: Now) {
        let reads = counters.hits_and_misses();
        let [hits, misses] = [0, 1].map(|it| reads[it] - gathered.reads[it]);
        (gathered.reads, gathered.harvested_at_ms) = (reads, now.uptime_ms());
        gathered.sizing.add_totals(hits, misses, now);
        gathered.misses.add_total(misses, now);
        gathered.latency.harvest(&self.latency, now);
        (self.accounts.iter()).for_each(|accounts| gathered.clients.harvest(accounts, now));
    }

    fn up_to_date(&self, store: &Store, counters: &Counters, now: Now) -> MutexGuard<'_, Gathered> {
        let mut gathered = lock(&self.gathered);
        gathered.take_events(store, now);
        self.harvest(&mut gathered, counters, now);
        gathered
    }

    /// Returns an up-to-date answer to the question. Under `-X`, returns `None` for the prefixes
    /// and for the clients.
    pub fn answer(
        &self,
        question: Question,
        store: &Store,
        counters: &Counters,
        now: Now,
    ) -> Option<Answer> {
        let gathered = self.up_to_date(store, counters, now);
        Some(match question {
            Question::Sizing => {
                let mut answer = gathered.sizing.answer(store, now);
                self.compressibility.add_lines(&mut answer, now);
                answer
            }
            Question::Misses => gathered.misses.answer(now),
            Question::Prefixes => {
                let traffic = gathered.prefixes.as_ref()?.recent(now);
                drop(gathered);
                traffic.answer(store, now)
            }
            Question::Clients => self
                .accounts
                .as_ref()
                .map(|_| gathered.clients.answer(now))?,
            Question::Latency => gathered.latency.answer(&self.latency, now),
        })
    }

    /// Empties the windows, for `stats reset`. The state of the sampled keys is kept.
    pub fn reset(&self, store: &Store, counters: &Counters, now: Now) {
        let mut gathered = self.up_to_date(store, counters, now);
        gathered.sizing.reset(now);
        gathered.misses.reset(now);
        gathered.prefixes.iter_mut().for_each(|it| it.reset(now));
        gathered.clients.reset(now);
        gathered.latency.reset(&self.latency, now);
    }
}

impl Gathered {
    fn choose_sample(&self, store: &Store) {
        store.key_events().set_thresholds(Thresholds {
            uniform: self.fates.threshold(),
            by_size: self.sizing.thresholds(),
        });
    }

    fn take_events(&mut self, store: &Store, now: Now) {
        let mut events = std::mem::take(&mut self.events);
        let dropped = store.key_events().take(&mut events);
        self.spend(&events, dropped, now);
        for event in events.drain(..) {
            self.sizing.add_event(&event, store, now);
            self.add_event(&event, now);
        }
        self.events = events;
        self.sizing.follow_settings(store, now);
        self.choose_sample(store);
    }

    /// Charges the events to the allowance. If the allowance is used up, halves whichever sample
    /// has brought more of the events: that of the fates or that of the sizing.
    fn spend(&mut self, events: &[KeyEvent], dropped: u64, now: Now) {
        let passed_ms = now.uptime_ms().saturating_sub(self.allowed_at_ms);
        self.allowed_at_ms += passed_ms;
        self.allowance = (self.allowance + passed_ms * EVENTS_PER_SECOND / 1000).min(BURST_EVENTS);
        // `Picked` events are not charged. Each loop picks a bounded number of requests a second,
        // whichever keys are sampled.
        let of_keys = || (events.iter()).filter(|it| !matches!(it.what, Happening::Picked { .. }));
        let count = of_keys().count();
        self.allowance =
            (self.allowance.checked_sub(count as u64 + dropped)).unwrap_or_else(|| {
                let is_uniform = |it: &&KeyEvent| {
                    !matches!(it.what, Happening::Hit(_)) && self.fates.of(it.hash).is_some()
                };
                match 2 * of_keys().filter(is_uniform).count() > count {
                    true => self.fates.thin_out(),
                    false => self.sizing.thin_out(),
                }
                BURST_EVENTS / 4
            });
    }

    fn add_event(&mut self, &KeyEvent { hash, ref what, .. }: &KeyEvent, now: Now) {
        match what {
            Happening::Hit(_) | Happening::Touched(_) | Happening::DeletedInVain => {}
            Happening::Missed => {
                if let Some(fate) = self.fates.of(hash) {
                    self.misses.add_sample(hash, fate, self.fates.weight(), now);
                }
            }
            Happening::Stored(_) => self.fates.set(hash, Fate::Cached),
            Happening::Deleted => self.fates.set(hash, Fate::Deleted),
            Happening::Expired => self.fates.set(hash, Fate::Expired),
            Happening::FlushedByPrefix => self.fates.set(hash, Fate::Flushed),
            Happening::Flushed => self.fates.flush(),
            Happening::Evicted(key, weight) => {
                self.fates.set(hash, Fate::Evicted);
                (self.prefixes.iter_mut())
                    .for_each(|it| it.add_eviction(key, (*weight).into(), now));
            }
            Happening::Picked { key, is_hit, reads } => (self.prefixes.iter_mut())
                .for_each(|it| it.add_read(key, *is_hit, (*reads).into(), now)),
        }
    }
}
