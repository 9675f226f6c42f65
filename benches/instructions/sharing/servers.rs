//! The servers that are simulated, and the loads on each.

/// The most event loops that get a thread. If a server has more loops, each thread does the upkeep
/// of several.
pub const LOOPS: usize = 64;

/// The flags of a server, and its loads in their order.
pub struct ServerSpec {
    pub name: &'static str,
    pub flags: &'static str,
    pub loads: &'static [SharingLoad],
}

pub struct SharingLoad {
    pub name: &'static str,
    pub work: TurnLoad,
    pub value_bytes: usize,
    /// The number of measured rounds. Every loop has one turn in each round.
    pub rounds: usize,
}

/// What a loop does in its turn.
#[derive(Clone, Copy, PartialEq)]
pub enum TurnLoad {
    /// Gets a stored key.
    Get,
    /// Gets the one key that all loops get.
    GetHot,
    /// Gets a key whose value is on flash.
    GetFromFlash,
    /// Sets a stored key.
    Set,
    /// Sets a new key in a full store.
    SetNew,
    /// Runs one step of upkeep. The counts of this load are per shard, not per request.
    Upkeep,
    /// Takes one lock and adds to one counter, which shows that the tracer sees both.
    Control,
}

const fn load(
    name: &'static str,
    work: TurnLoad,
    value_bytes: usize,
    rounds: usize,
) -> SharingLoad {
    SharingLoad {
        name,
        work,
        value_bytes,
        rounds,
    }
}

const LARGE_BYTES: usize = 30_000;

pub const SERVERS: &[ServerSpec] = &[
    ServerSpec {
        name: "plain",
        flags: "-t 64 -m 16G",
        loads: &[
            load("control", TurnLoad::Control, 0, 10),
            load("get", TurnLoad::Get, 100, 40),
            load("get-hot-key", TurnLoad::GetHot, 100, 10),
            load("set", TurnLoad::Set, 100, 40),
            load("get-large", TurnLoad::Get, LARGE_BYTES, 20),
            load("set-large", TurnLoad::Set, LARGE_BYTES, 20),
        ],
    },
    ServerSpec {
        name: "journal",
        flags: "-t 64 -m 16G --data-dir data --journal",
        loads: &[load("set-journal", TurnLoad::Set, 100, 40)],
    },
    ServerSpec {
        name: "replicas",
        flags: "-t 64 -m 16G --allow-replicas",
        loads: &[load("set-replica", TurnLoad::Set, 100, 40)],
    },
    ServerSpec {
        name: "flash",
        flags: "-t 64 -m 256 -o ext_path=flash:1G",
        loads: &[
            load("set-flash", TurnLoad::SetNew, 2000, 100),
            load("get-flash", TurnLoad::GetFromFlash, 2000, 20),
        ],
    },
    ServerSpec {
        name: "small",
        flags: "-t 64 -m 64",
        loads: &[load("set-small-cache", TurnLoad::SetNew, 400, 40)],
    },
    ServerSpec {
        name: "4-shards",
        flags: "-t 4 -m 128",
        loads: &[load("upkeep-4-shards", TurnLoad::Upkeep, 100, 10)],
    },
    ServerSpec {
        name: "1024-shards",
        flags: "-t 1024 -m 32G",
        loads: &[load("upkeep-1024-shards", TurnLoad::Upkeep, 100, 10)],
    },
];
