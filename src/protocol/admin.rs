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
    /// From any class if `from` is `None`, and to the pool if `to` is.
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

/// What `stats detail` is told to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    On,
    Off,
    Dump,
}

impl Detail {
    /// From the word after `stats detail`.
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
    /// With what should be the primary's `HOST:PORT`.
    Follow(&'a [u8]),
    Resync,
    /// From a replica: send what follows this offset in that run of the primary, or else everything.
    Sync {
        run_id: u64,
        offset: u64,
        /// The newest format that it reads.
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

/// The groups of `stats` that answer an operator's question, and cover a window of recent traffic.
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

    /// Whether the answer has parts of keys, addresses or logins, which are guarded as the hot keys are.
    pub fn lists_names(self) -> bool {
        matches!(self, Self::Prefixes | Self::Clients)
    }
}

/// The command that a dump answers, which decides its lines.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DumpFormat {
    Cachedump,
    Metadump,
    Mgdump,
}

/// Some of the size classes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClassSet(u64);

impl ClassSet {
    /// No class.
    pub(super) const NONE: Self = Self(0);
    /// Every class.
    pub(super) const ALL: Self = Self(u64::MAX);

    /// With one more class.
    pub(super) fn with(self, class: ClassId) -> Self {
        Self(self.0 | Self::of(class).0)
    }

    /// Whether `class` is among them.
    pub fn contains(self, class: ClassId) -> bool {
        self.0 & Self::of(class).0 != 0
    }

    /// One class alone.
    pub(super) fn of(class: ClassId) -> Self {
        Self(1 << class.index())
    }
}

impl StatsGroup {
    /// From the word after `stats`.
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

/// When a flush with this delay is due.
pub fn flush_time(delay: i64, now: Now) -> Expiry {
    match delay {
        0 => Expiry::PASSED,
        _ => Expiry::from_exptime(delay, now),
    }
}
