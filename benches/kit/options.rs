//! The kit's command line.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};

use crate::cores::Cores;

/// Measures ringcached beside other servers. Without a mode, measures speed.
#[derive(Parser)]
#[command(
    name = "scripts/bench",
    bin_name = "scripts/bench",
    args_conflicts_with_subcommands = true
)]
pub struct KitOptions {
    #[command(subcommand)]
    pub mode: Option<KitMode>,
    #[command(flatten)]
    pub speed: Speed,
}

#[derive(Subcommand)]
pub enum KitMode {
    /// Keys per second of server CPU, latency and pauses
    Speed(Speed),
    /// Keys a second against the number of server threads, as a table and a chart
    Threads(Threads),
    /// Items held, misses on traces, and peak memory
    Memory(MemoryOptions),
    /// The hit ratios of `stats sizing`, beside those of real servers of each size
    Sizing(MemoryOptions),
    /// Items held and speed with --compress, on values like those of web applications
    Compression(CompressionOptions),
    /// Hits from flash, and values kept, with ten times more data than memory
    Flash(FlashModeOptions),
    /// Misses while taking over from a warm memcached, and the time to the first reply
    Move(CommonOptions),
    /// memtier_benchmark's standard loads, with server CPU
    Memtier(Memtier),
    /// Serve as the floor, which stores nothing
    #[command(hide = true)]
    Floor {
        #[arg(long)]
        port: u16,
        #[arg(long)]
        threads: usize,
    },
}

#[derive(Args, Clone)]
pub struct CommonOptions {
    /// Any of ringcached, ringcached-epoll, ringcached-compress, memcached, pogocache and floor
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    pub servers: Vec<String>,
    /// The loads to run, by name [default: all]
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    pub loads: Vec<String>,
    /// List the loads and stop
    #[arg(long)]
    pub list: bool,
    /// A short run: fewer loads, for less time
    #[arg(long)]
    pub quick: bool,
    /// Turns that each server gets at each load [default: 3; for memory, sizing and move, 1]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    pub rounds: Option<u16>,
    /// The ringcached to measure [default: a build of this checkout]
    #[arg(long, value_name = "PATH")]
    pub ringcached: Option<PathBuf>,
    /// The memcached to measure [default: from PATH]
    #[arg(long, value_name = "PATH")]
    pub memcached: Option<PathBuf>,
    /// The pogocache to measure [default: from PATH]
    #[arg(long, value_name = "PATH")]
    pub pogocache: Option<PathBuf>,
    /// Add a server with its own path or arguments; {dir} in them is a new, empty directory
    #[arg(long, value_name = "'NAME=SERVER[:PATH] [ARGUMENT...]'")]
    pub variant: Vec<String>,
    /// Add a server that is already running; the kit writes about 500 MB to it
    #[arg(long, value_name = "[NAME=]HOST:PORT")]
    pub remote: Vec<String>,
    /// The server that ratios refer to [default: memcached, or else the first]
    #[arg(long, value_name = "NAME")]
    pub baseline: Option<String>,
    /// CPUs for the servers
    #[arg(long, value_delimiter = ',', value_name = "CPUS")]
    pub server_cpus: Vec<usize>,
    /// CPUs for the generator, which runs a thread on each
    #[arg(long, value_delimiter = ',', value_name = "CPUS")]
    pub client_cpus: Vec<usize>,
    /// Where the table, the JSON and the charts go [default: target/bench]
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
}

impl CommonOptions {
    /// Fills in the lists of CPUs that were left empty, so that the run uses all the cores.
    pub fn with_half_of_the_cores_each(mut self) -> Result<Self> {
        Cores::share_out(&mut self.server_cpus, &mut self.client_cpus)?;
        Ok(self)
    }

    /// Returns the path that a flag gave for the program of a standard server.
    pub fn program(&self, server: &str) -> Option<&Path> {
        match server {
            "ringcached" | "ringcached-epoll" | "ringcached-compress" => self.ringcached.as_deref(),
            "memcached" => self.memcached.as_deref(),
            "pogocache" => self.pogocache.as_deref(),
            _ => None,
        }
    }
}

#[derive(Args)]
pub struct Speed {
    #[command(flatten)]
    pub common: CommonOptions,
    /// The length of a turn [default: 1; with --quick, 0.5]
    #[arg(long, value_parser = seconds)]
    pub seconds: Option<Duration>,
    /// Requests a second in the latency load [default: half of the baseline's peak]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    pub rate: Option<u32>,
}

#[derive(Args)]
pub struct Threads {
    #[command(flatten)]
    pub common: CommonOptions,
    /// The numbers of server threads [default: 1, 2, 4 and so on, up to the servers' CPUs]
    #[arg(long, value_delimiter = ',', value_name = "COUNTS", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub threads: Vec<u16>,
    /// The length of a turn [default: 2; with --quick, 0.5]
    #[arg(long, value_parser = seconds)]
    pub seconds: Option<Duration>,
}

#[derive(Args)]
pub struct CompressionOptions {
    #[command(flatten)]
    pub common: CommonOptions,
    /// A file of values, each behind its length as a little-endian u32; may be repeated [default: made-up values]
    #[arg(long, value_name = "FILE")]
    pub values: Vec<PathBuf>,
    /// The length of a turn [default: 0.5]
    #[arg(long, value_parser = seconds)]
    pub seconds: Option<Duration>,
}

#[derive(Args)]
pub struct MemoryOptions {
    #[command(flatten)]
    pub common: CommonOptions,
    /// Replay a trace of one key a line (plain or .xz), with values of this mean size
    #[arg(long, value_name = "FILE:BYTES")]
    pub trace: Vec<String>,
}

#[derive(Args)]
pub struct FlashModeOptions {
    #[command(flatten)]
    pub common: CommonOptions,
    /// The length of a turn
    #[arg(long, value_parser = seconds, default_value = "1")]
    pub seconds: Duration,
    /// The fio to run [default: from PATH]
    #[arg(long, value_name = "PATH")]
    pub fio: Option<PathBuf>,
}

#[derive(Args)]
pub struct Memtier {
    #[command(flatten)]
    pub common: CommonOptions,
    /// The length of a turn [default: 3; with --quick, 1]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    pub seconds: Option<u32>,
    /// The memtier_benchmark to run [default: from PATH]
    #[arg(long, value_name = "PATH")]
    pub memtier_benchmark: Option<PathBuf>,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|s| (0.01..=86_400.0).contains(s));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or("expected seconds, from 0.01 to 86400")
}
