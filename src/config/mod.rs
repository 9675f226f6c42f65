//! The settings of one server: command line and files in, one validated [`Config`] out.
//!
//! Every option of memcached works, is accepted with one warning that it has no effect, or is
//! refused by name. This module imports nothing from the rest of the crate, and a `Config` that
//! exists is consistent, so its readers check nothing again.

mod auth_file;
mod extended;
mod file;
mod flags;
mod generate;
mod listen;
mod settings;
#[cfg(test)]
mod tests;
mod text;
mod validate;
mod values;

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::ValueEnum;

pub(crate) use auth_file::Credential;
use flags::{Flags, Parsed};

/// The validated settings of a server.
#[derive(Clone, Debug)]
pub struct Config {
    /// TCP listeners, in the order given. Port 0 asks for a free port.
    pub(crate) listeners: Vec<Listener>,
    pub(crate) udp_addresses: Vec<SocketAddr>,
    /// No `-l` was given, so the network is served on loopback alone.
    pub(crate) default_listen: bool,
    pub(crate) unix_socket: Option<PathBuf>,
    pub(crate) unix_mode: u32,
    /// What the Unix socket and UDP speak. Each TCP listener names its own protocol.
    pub(crate) protocol: Protocol,
    pub(crate) backlog: i32,
    pub(crate) max_connections: usize,
    pub(crate) idle_timeout: Option<Duration>,
    pub(crate) requests_per_turn: usize,
    /// The budget that all connection buffers share.
    pub(crate) buffer_bytes: usize,
    pub(crate) threads: usize,
    pub(crate) io: IoChoice,
    pub(crate) metrics: Option<SocketAddr>,

    /// A whole number of megabytes, at least two.
    pub(crate) memory_bytes: usize,
    pub(crate) lazy_memory: bool,
    pub(crate) max_item_bytes: usize,
    pub(crate) growth_factor: Option<f64>,
    pub(crate) min_chunk_bytes: Option<usize>,
    pub(crate) evictions: bool,
    pub(crate) upkeep: Upkeep,

    pub(crate) cas_enabled: bool,
    pub(crate) flush_enabled: bool,
    pub(crate) dump_enabled: bool,
    pub(crate) shutdown_enabled: bool,
    /// The logins of `-Y`, in file order. Empty exactly when no login is needed.
    pub(crate) credentials: Vec<Credential>,
    pub(crate) tls: Option<Tls>,

    /// Never set together with `memory_file`.
    pub(crate) data_dir: Option<PathBuf>,
    pub(crate) memory_file: Option<PathBuf>,
    /// Set only together with `data_dir`.
    pub(crate) journal: Option<JournalSync>,
    pub(crate) allow_replicas: bool,
    /// `host:port`, left unresolved so that each reconnection looks the name up again.
    pub(crate) replica_of: Option<String>,

    /// When set, every path in this struct is absolute, since a daemon leaves its directory.
    pub(crate) daemon: bool,
    pub(crate) pid_file: Option<PathBuf>,
    pub(crate) log_file: Option<PathBuf>,
    pub(crate) verbosity: u8,
    pub(crate) user: Option<String>,
    pub(crate) core_dumps: bool,
    pub(crate) lock_memory: bool,

    /// What to tell the operator at start, each thing once.
    pub(crate) warnings: Vec<String>,
}

/// One TCP address and how it is served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Listener {
    pub(crate) address: SocketAddr,
    pub(crate) tls: TlsMode,
    pub(crate) protocol: Protocol,
}

/// Whether a listener speaks TLS, and what it asks of clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TlsMode {
    Off,
    /// Clients are not asked for a certificate.
    ServerOnly,
    /// A client may go without a certificate, but one that it shows must verify.
    RequestClientCert,
    RequireClientCert,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Protocol {
    Auto,
    Ascii,
    Binary,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum IoChoice {
    Auto,
    Uring,
    Epoll,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum JournalSync {
    Second,
    Always,
}

/// The files and limits of `-Z`.
#[derive(Clone, Debug)]
pub(crate) struct Tls {
    pub(crate) chain_cert: PathBuf,
    /// The same file as `chain_cert` unless `ssl_key` names another.
    pub(crate) key: PathBuf,
    /// Present whenever a listener asks clients for certificates.
    pub(crate) ca_cert: Option<PathBuf>,
    /// memcached's number, 0 to 3. Each listener's [`TlsMode`] already reflects it.
    pub(crate) verify_mode: u8,
    pub(crate) min_version: TlsVersion,
    pub(crate) handshake_timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TlsVersion {
    V1_2,
    V1_3,
}

/// Starting values for eviction and background work. `None` leaves the choice to the store.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Upkeep {
    pub(crate) flat_lru: bool,
    pub(crate) hot_lru_pct: Option<u8>,
    pub(crate) warm_lru_pct: Option<u8>,
    pub(crate) hot_max_factor: Option<f64>,
    pub(crate) warm_max_factor: Option<f64>,
    /// In seconds.
    pub(crate) temporary_ttl: Option<u32>,
    pub(crate) slab_automove: Option<u8>,
    pub(crate) crawler_disabled: bool,
    pub(crate) crawler_sleep: Option<Duration>,
    /// Items a class in one crawl; 0 is no limit.
    pub(crate) crawler_tocrawl: u32,
    pub(crate) track_sizes: bool,
}

/// What a command line asks for.
#[derive(Debug)]
pub(crate) enum Invocation {
    Serve(Config),
    /// `--check-config`: print the warnings and [`Config::report`], and exit.
    Check(Config),
    /// Help, the version, the licence or a generated file: print it as it is, and exit.
    Print(String),
}

impl Invocation {
    /// Reads the arguments that follow the program's name, and the files that they name.
    pub(crate) fn from_args(args: impl IntoIterator<Item: Into<OsString>>) -> Result<Self> {
        let args: Vec<OsString> = args.into_iter().map(Into::into).collect();
        let flags = match Flags::read(&args)? {
            Parsed::Flags(flags) => *flags,
            Parsed::Text(text) => return Ok(Self::Print(text)),
        };
        let flags = match flags.config.clone() {
            Some(path) => file::merge(&path, flags, &args)?,
            None => flags,
        };
        let check_only = flags.check_config;
        let config = validate::build(flags)?;
        Ok(if check_only {
            Self::Check(config)
        } else {
            Self::Serve(config)
        })
    }
}

impl Config {
    /// Builds the settings from the flags of the `ringcached` command, without the program's name.
    ///
    /// ```
    /// let config = ringcached::Config::from_args(["-l", "127.0.0.1:0", "-m", "1G"]);
    /// assert!(config.is_ok());
    /// ```
    ///
    /// # Errors
    ///
    /// Fails, with a message for the operator, on an unknown, refused or contradictory flag, on a
    /// config or auth file that cannot be read, and on a flag such as `--help` that starts no server.
    pub fn from_args(args: impl IntoIterator<Item: Into<OsString>>) -> Result<Self> {
        match Invocation::from_args(args)? {
            Invocation::Serve(config) => Ok(config),
            Invocation::Check(_) | Invocation::Print(_) => {
                bail!("these flags ask for text to be printed, not for a server")
            }
        }
    }
}
