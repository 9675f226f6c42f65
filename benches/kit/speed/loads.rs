//! The throughput loads. Unless a load says otherwise, it uses the text protocol, a million 20-byte
//! keys chosen uniformly, 100-byte values, and one server thread.

use crate::contender::ServerSetup;
use crate::load_entry::LoadEntry;
use crate::wire::KitProtocol::{Binary, Meta, QuietBinary, Text};
use crate::workload::KeyDistribution::{AlwaysNew, OneKey, Uniform, Zipf};
use crate::workload::Workload;

pub struct SpeedLoad {
    pub entry: LoadEntry,
    pub setup: ServerSetup,
    pub workload: Workload,
    /// The load that differs from this one in a single respect, and is compared with it.
    pub reference: Option<&'static str>,
}

/// A server that holds the items of all its loads at once.
pub const ROOMY: ServerSetup = ServerSetup::new(1024, 1);
/// A server that is too small for a million items, so it is full once they have been written.
pub const FULL: ServerSetup = ServerSetup::new(64, 1);
const TWO_THREADS: ServerSetup = ServerSetup::new(512, 2);
/// A server with the default memory size. The size matters because a server may derive its number
/// of locks from it.
const TWO_THREADS_SMALL: ServerSetup = ServerSetup::new(64, 2);
/// A server that holds ten million items.
pub const VAST: ServerSetup = ServerSetup::new(2560, 1);
/// A server that holds the large values of all three sizes at once, with room for the memory that
/// size classes waste.
const LARGE_VALUES: ServerSetup = ServerSetup::new(1536, 1);
const TLS: ServerSetup = ServerSetup { tls: true, ..ROOMY };
pub const CROWDED: ServerSetup = ServerSetup {
    max_connections: 16_000,
    ..ServerSetup::new(512, 1)
};

pub const SINGLE: Workload = Workload {
    protocol: Text,
    connections: 256,
    pipeline: 1,
    keys_per_get: 1,
    set_percent: 10,
    keys: 1_000_000,
    value_bytes: 100,
    list: None,
    popularity: Uniform,
    reconnect: false,
};
pub const PIPELINED: Workload = Workload {
    connections: 64,
    pipeline: 16,
    ..SINGLE
};
pub const MULTIGET: Workload = Workload {
    connections: 32,
    keys_per_get: 100,
    set_percent: 0,
    ..SINGLE
};
pub const CROWD: Workload = Workload {
    connections: 15_000,
    ..SINGLE
};
pub const GETS: Workload = Workload {
    set_percent: 0,
    ..PIPELINED
};
pub const SETS: Workload = Workload {
    set_percent: 100,
    ..PIPELINED
};
pub const HOT: Workload = Workload {
    popularity: OneKey,
    ..PIPELINED
};
const VALUES_100K: Workload = Workload {
    connections: 32,
    keys: 2000,
    value_bytes: 102_400,
    ..SINGLE
};

impl SpeedLoad {
    pub const fn new(entry: LoadEntry, workload: Workload) -> Self {
        Self {
            entry,
            setup: ROOMY,
            workload,
            reference: None,
        }
    }

    /// Returns a load that sends the commands of `mix` one at a time, on 300 MB of values that are
    /// `value_kb` KB each.
    const fn large(name: &'static str, title: &'static str, value_kb: u32, mix: Workload) -> Self {
        let workload = Workload {
            connections: 16,
            pipeline: 1,
            keys: 300 * 1024 / value_kb,
            value_bytes: value_kb * 1024,
            ..mix
        };
        Self::new(LoadEntry::full(name, title), workload).on(LARGE_VALUES)
    }

    const fn on(self, setup: ServerSetup) -> Self {
        Self { setup, ..self }
    }

    const fn beside(self, reference: &'static str) -> Self {
        Self {
            reference: Some(reference),
            ..self
        }
    }
}

/// The throughput loads. Loads with the same setup are adjacent, so that they share servers.
pub const LOADS: &[SpeedLoad] = &[
    SpeedLoad::new(LoadEntry::quick("single", "one request at a time"), SINGLE),
    SpeedLoad::new(LoadEntry::quick("pipelined", "16 pipelined"), PIPELINED),
    SpeedLoad::new(LoadEntry::quick("multiget", "gets of 100 keys"), MULTIGET),
    SpeedLoad::new(LoadEntry::quick("sets", "16 pipelined sets"), SETS),
    SpeedLoad::new(LoadEntry::full("gets", "16 pipelined gets"), GETS),
    SpeedLoad::new(
        LoadEntry::full("meta-gets", "16 pipelined meta gets"),
        Workload {
            protocol: Meta,
            ..GETS
        },
    )
    .beside("gets"),
    SpeedLoad::new(
        LoadEntry::full("binary-gets", "16 pipelined binary gets"),
        Workload {
            protocol: Binary,
            ..GETS
        },
    )
    .beside("gets"),
    SpeedLoad::new(
        LoadEntry::full("meta-sets", "16 pipelined meta sets"),
        Workload {
            protocol: Meta,
            ..SETS
        },
    )
    .beside("sets"),
    SpeedLoad::new(
        LoadEntry::full("binary-sets", "16 pipelined binary sets"),
        Workload {
            protocol: Binary,
            ..SETS
        },
    )
    .beside("sets"),
    SpeedLoad::new(
        LoadEntry::full("meta-multiget", "100 pipelined meta gets"),
        Workload {
            protocol: Meta,
            ..MULTIGET
        },
    )
    .beside("multiget"),
    SpeedLoad::new(
        LoadEntry::full("binary-multiget", "100 quiet binary gets"),
        Workload {
            protocol: QuietBinary,
            ..MULTIGET
        },
    )
    .beside("multiget"),
    SpeedLoad::new(
        LoadEntry::full("4k", "4 KB values, 4 pipelined"),
        Workload {
            pipeline: 4,
            keys: 40_000,
            value_bytes: 4096,
            ..PIPELINED
        },
    ),
    SpeedLoad::new(LoadEntry::full("100k", "100 KB values"), VALUES_100K),
    SpeedLoad::new(
        LoadEntry::full("zipf", "Zipf keys, 16 pipelined"),
        Workload {
            popularity: Zipf,
            ..PIPELINED
        },
    ),
    SpeedLoad::new(LoadEntry::full("hot-key", "one hot key, 16 pipelined"), HOT),
    SpeedLoad::new(
        LoadEntry::full("churn", "a new connection for each request"),
        Workload {
            connections: 32,
            reconnect: true,
            ..SINGLE
        },
    ),
    SpeedLoad::new(
        LoadEntry::full("eviction", "16 pipelined sets that evict"),
        Workload {
            popularity: AlwaysNew,
            ..SETS
        },
    )
    .on(FULL)
    .beside("sets"),
    SpeedLoad::new(LoadEntry::full("connections", "15,000 connections"), CROWD)
        .on(CROWDED)
        .beside("single"),
    SpeedLoad::new(
        LoadEntry::full("two-threads", "two threads, 16 pipelined"),
        PIPELINED,
    )
    .on(TWO_THREADS)
    .beside("pipelined"),
    SpeedLoad::new(
        LoadEntry::full("two-threads-hot", "two threads, one hot key"),
        HOT,
    )
    .on(TWO_THREADS)
    .beside("hot-key"),
    SpeedLoad::new(
        LoadEntry::full(
            "two-threads-hot-multiget",
            "two threads, gets of one hot key 100 times",
        ),
        Workload {
            keys: 1,
            popularity: OneKey,
            ..MULTIGET
        },
    )
    .on(TWO_THREADS_SMALL),
    SpeedLoad::new(
        LoadEntry::full("multiget-10m", "gets of 100 keys, among 10 M"),
        Workload {
            keys: 10_000_000,
            ..MULTIGET
        },
    )
    .on(VAST)
    .beside("multiget"),
    SpeedLoad::large("30k-gets", "gets of 30 KB values", 30, GETS),
    SpeedLoad::large("30k-sets", "sets of 30 KB values", 30, SETS),
    SpeedLoad::large("100k-gets", "gets of 100 KB values", 100, GETS),
    SpeedLoad::large("100k-sets", "sets of 100 KB values", 100, SETS),
    SpeedLoad::large("900k-gets", "gets of 900 KB values", 900, GETS),
    SpeedLoad::large("900k-sets", "sets of 900 KB values", 900, SETS),
    SpeedLoad::new(
        LoadEntry::full("tls-single", "TLS, one request at a time"),
        SINGLE,
    )
    .on(TLS)
    .beside("single"),
    SpeedLoad::new(
        LoadEntry::full("tls-pipelined", "TLS, 16 pipelined"),
        PIPELINED,
    )
    .on(TLS)
    .beside("pipelined"),
    SpeedLoad::new(
        LoadEntry::full("tls-multiget", "TLS, gets of 100 keys"),
        MULTIGET,
    )
    .on(TLS)
    .beside("multiget"),
    SpeedLoad::new(
        LoadEntry::full("tls-100k", "TLS, 100 KB values"),
        VALUES_100K,
    )
    .on(TLS)
    .beside("100k"),
];
