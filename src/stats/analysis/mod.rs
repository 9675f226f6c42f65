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

mod allowance;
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

use self::allowance::{Allowance, Spending};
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

/// The allowance of the sample for the sizing. Replaying an event on four miniatures takes about a
/// microsecond.
const REPLAYS_PER_SECOND: u64 = 5000;
const BURST_REPLAYS: u64 = 500_000;
/// The allowance of the sample for the fates, whose events take a fraction of that time.
const FATES_PER_SECOND: u64 = 50_000;
const BURST_FATES: u64 = 2_000_000;
/// How many events ahead the fate of an event's key is prefetched.
const EVENTS_AHEAD: usize = 8;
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
    sizing_allowance: Allowance,
    fates_allowance: Allowance,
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
            sizing_allowance: Allowance::new(REPLAYS_PER_SECOND, BURST_REPLAYS),
            fates_allowance: Allowance::new(FATES_PER_SECOND, BURST_FATES),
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

    /// For the instruction counts, which cannot run for long enough: puts the sizing into the state
    /// that it reaches under a lasting load, with its sample halved so many times.
    #[cfg(feature = "internals")]
    pub fn skip_to_lasting_load(&self, store: &Store, halvings: u32, now: Now) {
        let mut gathered = lock(&self.gathered);
        gathered.sizing.skip_early_lessons();
        (0..halvings).for_each(|_| gathered.sizing.thin_out());
        gathered.take_events(store, now);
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
        let (taken, mut replays, mut fates) = (events.len() as u64, 0, 0);
        for (number, event) in events.iter().enumerate() {
            (events.get(number + EVENTS_AHEAD)).inspect(|later| self.fates.prefetch(later.hash));
            replays += u64::from(self.sizing.add_event(event, store, now));
            fates += u64::from(self.concerns_fates(event));
            self.add_event(event, now);
        }
        events.clear();
        self.events = events;
        // The events that full queues have dropped are taken to be like those that were kept.
        let with_dropped = |count: u64| count * (taken + dropped) / taken.max(1);
        if self.sizing_allowance.spend(with_dropped(replays), now) == Spending::Excessive {
            self.sizing.thin_out();
        }
        if self.fates_allowance.spend(with_dropped(fates), now) == Spending::Excessive {
            self.fates.thin_out();
        }
        self.sizing.follow_settings(store, now);
        self.choose_sample(store);
    }

    /// Returns whether the event was reported because its key is in the sample of the fates.
    fn concerns_fates(&self, event: &KeyEvent) -> bool {
        let has_other_reason = matches!(event.what, Happening::Hit(_) | Happening::Picked { .. });
        !has_other_reason && u64::from(event.hash.halves().0) < self.fates.threshold()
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
