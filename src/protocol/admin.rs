//! The commands that concern the server and not a key.

use super::watch::Topics;
use crate::clock::{Expiry, Now};
use crate::store::ClassId;

/// A command that concerns the server rather than one key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AdminCommand<'a> {
    Version,
    Noop,
    Verbosity(u32),
    Flush(Expiry),
    FlushPrefix(&'a [u8]),
    Stats(StatsGroup),
    Detail(Detail),
    Watch(Topics),
    Dump {
        format: DumpFormat,
        classes: ClassSet,
        limit: Option<u32>,
    },
    MemoryLimit {
        megabytes: u32,
    },
    /// `slabs reassign`. The page comes from any class if `from` is `None`, and goes to the pool of
    /// free pages if `to` is `None`.
    Reassign {
        from: Option<ClassId>,
        to: Option<ClassId>,
    },
    Policy(PolicyChange),
    Crawl,
    RefreshCerts,
    /// ElastiCache's `config get cluster`.
    ClusterConfig,
    Shutdown,
    Replica(ReplicaCommand<'a>),
}

/// The subcommand of `stats detail`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    On,
    Off,
    Dump,
}

impl Detail {
    /// Parses the word after `stats detail`.
    pub(super) fn named(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"on" => Self::On,
            b"off" => Self::Off,
            b"dump" => Self::Dump,
            _ => return None,
        })
    }
}

/// A change to how the store evicts, moves pages, sweeps or uses flash.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PolicyChange {
    Automove(u8),
    Tune {
        hot_percent: u32,
        warm_percent: u32,
        hot_max_factor: f64,
        warm_max_factor: f64,
    },
    Segmented(bool),
    TemporaryTtl(Option<u32>),
    Crawler(bool),
    CrawlerSleep(u32),
    CrawlerLimit(u32),
    FlashItemSize(u32),
    RecacheRate(u32),
    CompactUnder(u32),
    MaxLiveRatio(f64),
    DropUnread(bool),
    /// A setting of memcached's extstore or page mover that has no counterpart here.
    NoEffect,
}

/// The commands that control replication.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplicaCommand<'a> {
    Promote,
    /// `replica follow`, with the primary's `HOST:PORT`, which has not been checked yet.
    Follow(&'a [u8]),
    Resync,
    /// A replica's request for the changes after `offset` in the primary's run `run_id`. If the
    /// primary cannot continue from there, it sends a full copy.
    Sync {
        run_id: u64,
        offset: u64,
        /// The newest version of the format that the replica can read.
        version: u64,
    },
}

/// What `stats` is to list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatsGroup {
    General,
    Settings,
    Items,
    Slabs,
    Sizes,
    Connections,
    HotKeys,
    Extstore,
    Replication,
    Answer(Question),
    Reset,
}

/// The groups of `stats` that answer an operator's question, such as why reads miss. They cover a
/// window of recent traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Question {
    Sizing,
    Misses,
    Prefixes,
    Clients,
    Latency,
}

impl Question {
    /// Every question.
    pub const ALL: [Self; 5] = [
        Self::Sizing,
        Self::Misses,
        Self::Prefixes,
        Self::Clients,
        Self::Latency,
    ];

    /// Returns whether the answer contains parts of keys, client addresses or logins. Such answers
    /// are restricted in the same way as the hot keys.
    pub fn lists_names(self) -> bool {
        matches!(self, Self::Prefixes | Self::Clients)
    }
}

/// The command that asked for a dump, which decides the format of the dump's lines.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DumpFormat {
    Cachedump,
    Metadump,
    Mgdump,
}

/// A set of size classes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClassSet(u64);

impl ClassSet {
    /// No class.
    pub(super) const NONE: Self = Self(0);
    /// Every class.
    pub(super) const ALL: Self = Self(u64::MAX);

    /// Returns this set with `class` added.
    pub(super) fn with(self, class: ClassId) -> Self {
        Self(self.0 | Self::of(class).0)
    }

    /// Returns whether `class` is in the set.
    pub fn contains(self, class: ClassId) -> bool {
        self.0 & Self::of(class).0 != 0
    }

    /// Returns the set that contains only `class`.
    pub(super) fn of(class: ClassId) -> Self {
        Self(1 << class.index())
    }
}

impl StatsGroup {
    /// Parses the word after `stats`.
    pub fn named(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"" => Self::General,
            b"settings" => Self::Settings,
            b"items" => Self::Items,
            b"slabs" => Self::Slabs,
            b"sizes" => Self::Sizes,
            b"conns" => Self::Connections,
            b"hotkeys" => Self::HotKeys,
            b"extstore" => Self::Extstore,
            b"replication" => Self::Replication,
            b"sizing" => Self::Answer(Question::Sizing),
            b"misses" => Self::Answer(Question::Misses),
            b"prefixes" => Self::Answer(Question::Prefixes),
            b"clients" => Self::Answer(Question::Clients),
            b"latency" => Self::Answer(Question::Latency),
            b"reset" => Self::Reset,
            _ => return None,
        })
    }
}

/// Returns the time at which a flush with this delay is due. A delay of 0 means at once.
pub fn flush_time(delay: i64, now: Now) -> Expiry {
    match delay {
        0 => Expiry::PASSED,
        _ => Expiry::from_exptime(delay, now),
    }
}
