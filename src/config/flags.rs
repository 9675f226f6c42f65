//! The command line. Each flag is declared here once; help, the man page, completions and the
//! config file's syntax all follow from this declaration.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::{ArgAction, Parser, ValueHint};

use super::extended::{Choice, ChoiceParser};
use super::generate::Artifact;
use super::listen::{self, ListenSpec};
use super::values::{self, factor_above, integer, megabytes};
use super::{IoChoice, JournalSync, Protocol};

const NETWORK: &str = "Network";
const MEMORY: &str = "Memory";
const ACCESS: &str = "Access";
const PERSISTENCE: &str = "Persistence and replication";
const PROCESS: &str = "Process";
const COMPATIBILITY: &str = "Accepted from memcached, with no effect";

/// A drop-in replacement for memcached on Linux
#[derive(Debug, Parser)]
// memcached's getopt takes any unambiguous start of a long name, and the last of a repeated flag.
#[command(
    name = "ringcached",
    bin_name = "ringcached",
    version,
    no_binary_name = true
)]
#[command(
    infer_long_args = true,
    args_override_self = true,
    max_term_width = 100
)]
pub(super) struct Flags {
    /// Read options from a file in the format of /etc/memcached.conf or /etc/sysconfig/memcached;
    /// flags override it
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Check the options, print the effective settings and exit
    #[arg(long)]
    pub check_config: bool,
    /// Extended options, separated by commas; may be repeated
    #[arg(short = 'o', long, value_name = "NAME[=VALUE]")]
    #[arg(value_delimiter = ',', value_parser = ChoiceParser)]
    pub extended: Vec<Choice>,
    /// Print the man page or shell completions and exit
    #[arg(long, value_name = "WHAT")]
    generate: Option<Artifact>,
    /// Print the licence and exit
    #[arg(short = 'i', long)]
    license: bool,

    /// Addresses to listen on, separated by commas; may be repeated [default: 127.0.0.1]
    ///
    /// Each is an IP address, a host name or * for every interface, with an optional port as in
    /// host:11211 or [::1]:11211. Port 0 takes a free port. The prefixes notls:, btls: (no client
    /// certificate), mtls: (client certificate required), proto[ascii]: and proto[binary]: apply to
    /// one address.
    #[allow(rustdoc::broken_intra_doc_links)]
    #[arg(short, long, value_name = "ADDR", help_heading = NETWORK)]
    #[arg(value_delimiter = ',', value_parser = ListenSpec::parse)]
    pub listen: Vec<ListenSpec>,
    /// TCP port; 0 turns TCP off [default: 11211]
    #[arg(short, long, help_heading = NETWORK)]
    pub port: Option<u16>,
    /// UDP port; 0 is off
    #[arg(short = 'U', long, value_name = "PORT", default_value_t = 0, help_heading = NETWORK)]
    pub udp_port: u16,
    /// Unix socket to listen on; turns the network off unless -l or -p is given too
    #[arg(short = 's', long, value_name = "FILE", help_heading = NETWORK)]
    pub unix_socket: Option<PathBuf>,
    /// Permissions of the Unix socket, in octal
    #[arg(short = 'a', long, value_name = "MODE", default_value = "700", help_heading = NETWORK)]
    #[arg(value_parser = values::file_mode)]
    pub unix_mask: u32,
    /// Protocol to speak; auto tells them apart by a connection's first byte
    #[arg(short = 'B', long, value_name = "NAME", default_value = "auto", help_heading = NETWORK)]
    pub protocol: Protocol,
    /// Most connections at one time
    #[arg(short, long, value_name = "N", default_value_t = 1024, help_heading = NETWORK)]
    #[arg(value_parser = |text: &str| integer(text, 1..=1usize << 24))]
    pub conn_limit: usize,
    /// Length of each listener's queue of connections not yet accepted
    #[arg(short = 'b', long, value_name = "N", default_value_t = 1024, help_heading = NETWORK)]
    #[arg(value_parser = |text: &str| integer(text, 0..=i32::MAX))]
    pub listen_backlog: i32,
    /// Requests that a connection may run before the others get their turn
    #[arg(short = 'R', long, value_name = "N", default_value_t = 200, help_heading = NETWORK)]
    #[arg(value_parser = |text: &str| integer(text, 1..=i32::MAX as usize))]
    pub max_reqs_per_event: usize,
    /// Threads that serve requests [default: the cores that the process may use]
    #[arg(short, long, value_name = "N", help_heading = NETWORK)]
    #[arg(value_parser = |text: &str| integer(text, 1..=1024usize))]
    pub threads: Option<usize>,
    /// How to wait for sockets; auto takes io_uring where it is allowed, and epoll elsewhere
    #[arg(long, value_name = "DRIVER", default_value = "auto", help_heading = NETWORK)]
    pub io: IoChoice,
    /// Serve /metrics, /healthz and a status page over HTTP on host:port; a bare port is on loopback
    #[arg(long, value_name = "ADDR", value_parser = listen::metrics_address, help_heading = NETWORK)]
    pub metrics: Option<SocketAddr>,

    /// Memory for items and their index, in megabytes or with a unit as in 4G
    #[arg(short, long, value_name = "SIZE", default_value = "64", help_heading = MEMORY)]
    #[arg(value_parser = |text: &str| megabytes(text, 2))]
    pub memory_limit: usize,
    /// Take memory as it is needed instead of all at start
    #[arg(long, help_heading = MEMORY)]
    pub lazy_memory: bool,
    /// Memory that all connection buffers share, in megabytes or with a unit [default: 64]
    #[arg(long, value_name = "SIZE", help_heading = MEMORY)]
    #[arg(value_parser = |text: &str| megabytes(text, 1))]
    pub buffer_memory: Option<usize>,
    /// Largest item, from 1k to 1024m and at most half of -m
    #[arg(short = 'I', long, value_name = "SIZE", default_value = "1m", help_heading = MEMORY)]
    #[arg(value_parser = values::item_size)]
    pub max_item_size: usize,
    /// Refuse writes when memory is full instead of evicting
    #[arg(short = 'M', long, help_heading = MEMORY)]
    pub disable_evictions: bool,
    /// Ratio between neighbouring size classes, above 1 [default: chosen by the store]
    #[arg(short = 'f', long, value_name = "FACTOR", help_heading = MEMORY)]
    #[arg(value_parser = |text: &str| factor_above(text, 1.0))]
    pub slab_growth_factor: Option<f64>,
    /// Room for key, value and flags in the smallest size class [default: chosen by the store]
    #[arg(short = 'n', long, value_name = "BYTES", help_heading = MEMORY)]
    #[arg(value_parser = |text: &str| integer(text, 1..=values::MB / 2))]
    pub slab_min_size: Option<usize>,
    /// Keep the process out of swap
    #[arg(short = 'k', long, help_heading = MEMORY)]
    pub lock_memory: bool,

    /// Require a login from this file of user:password lines
    #[arg(short = 'Y', long, value_name = "FILE", help_heading = ACCESS)]
    pub auth_file: Option<PathBuf>,
    /// Speak TLS; needs -o ssl_chain_cert
    #[arg(short = 'Z', long, help_heading = ACCESS)]
    pub enable_ssl: bool,
    /// Allow the shutdown command
    #[arg(short = 'A', long, help_heading = ACCESS)]
    pub enable_shutdown: bool,
    /// Refuse flush_all and flush_prefix
    #[arg(short = 'F', long, help_heading = ACCESS)]
    pub disable_flush_all: bool,
    /// Refuse the commands that list keys
    #[arg(short = 'X', long, help_heading = ACCESS)]
    pub disable_dumping: bool,
    /// Turn compare-and-swap off
    #[arg(short = 'C', long, help_heading = ACCESS)]
    pub disable_cas: bool,

    /// Save the cache in this directory at a clean stop, and load it at the next start
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath, help_heading = PERSISTENCE)]
    pub data_dir: Option<PathBuf>,
    /// Save the cache in this file at a clean stop, and load it at the next start
    #[arg(short = 'e', long, value_name = "FILE", help_heading = PERSISTENCE)]
    pub memory_file: Option<PathBuf>,
    /// Write every change to --data-dir before its reply, so that the cache survives a crash
    #[arg(long, help_heading = PERSISTENCE)]
    pub journal: bool,
    /// When the journal is synced to disk: each second, or before every reply [default: second]
    #[arg(long, value_name = "WHEN", help_heading = PERSISTENCE)]
    pub journal_sync: Option<JournalSync>,
    /// Let replicas copy this server
    #[arg(long, help_heading = PERSISTENCE)]
    pub allow_replicas: bool,
    /// Run as a read-only replica of this primary
    #[arg(long, value_name = "HOST:PORT", help_heading = PERSISTENCE)]
    #[arg(value_parser = listen::primary_address)]
    pub replica_of: Option<String>,

    /// Run in the background; the command returns once the server is ready, or with its error
    #[arg(short, long, help_heading = PROCESS)]
    pub daemon: bool,
    /// Write the process id to this file
    #[arg(short = 'P', long, value_name = "FILE", help_heading = PROCESS)]
    pub pidfile: Option<PathBuf>,
    /// Append the log to this file instead of standard error
    #[arg(long, value_name = "FILE", help_heading = PROCESS)]
    pub logfile: Option<PathBuf>,
    /// Leave -d, -P and logfile to a supervisor such as systemd: ignore them wherever they are given
    #[arg(long, help_heading = PROCESS)]
    pub supervised: bool,
    /// When started as root, become this user once the ports are bound
    #[arg(short, long, value_hint = ValueHint::Username, help_heading = PROCESS)]
    pub user: Option<String>,
    /// Allow core dumps of the largest size permitted
    #[arg(short = 'r', long, help_heading = PROCESS)]
    pub enable_coredumps: bool,
    /// Log more; -vv also prints the size classes
    #[arg(short, long, action = ArgAction::Count, help_heading = PROCESS)]
    pub verbose: u8,

    /// Huge pages are always requested
    #[arg(short = 'L', long, help_heading = COMPATIBILITY)]
    enable_largepages: bool,
    /// There is no watch command to disable
    #[arg(short = 'W', long, help_heading = COMPATIBILITY)]
    disable_watch: bool,
    /// Connections are spread over threads by load
    // memcached's help and its parser spell this name differently.
    #[arg(short = 'N', long, alias = "napi_ids", value_name = "N", help_heading = COMPATIBILITY)]
    napi_ids: Option<u32>,

    #[arg(short = 'S', long, hide = true)]
    enable_sasl: bool,
    #[arg(short = 'D', hide = true, allow_hyphen_values = true)]
    prefix_delimiter: Option<String>,
}

/// What a well-formed list of arguments turns out to be.
pub(super) enum Parsed {
    Flags(Box<Flags>),
    /// The answer to a flag such as `--help`.
    Text(String),
}

impl Flags {
    /// Checks each argument by itself. How they fit together is for `validate`.
    pub(super) fn read(args: &[OsString]) -> Result<Parsed> {
        let flags = match Self::try_parse_from(args) {
            Ok(flags) => flags,
            Err(answer) if !answer.use_stderr() => return Ok(Parsed::Text(answer.to_string())),
            Err(error) => bail!(complaint(&error)),
        };
        ensure!(
            !flags.enable_sasl,
            "-S (--enable-sasl) is not supported: use -Y FILE, whose logins also serve SASL PLAIN"
        );
        ensure!(
            flags.prefix_delimiter.is_none(),
            "-D is not supported: there are no statistics by key prefix"
        );
        Ok(match flags.generate {
            Some(artifact) => Parsed::Text(artifact.render()?),
            None if flags.license => Parsed::Text(include_str!("../../LICENSE").to_owned()),
            None => Parsed::Flags(Box::new(flags)),
        })
    }

    /// One warning for each flag given that has no effect.
    pub(super) fn idle_flag_warnings(&self) -> Vec<String> {
        [
            (
                self.enable_largepages,
                "-L",
                "huge pages are always requested",
            ),
            (
                self.disable_watch,
                "-W",
                "there is no watch command to disable",
            ),
            (
                self.napi_ids.is_some(),
                "-N",
                "connections are spread over threads by load",
            ),
        ]
        .into_iter()
        .filter(|(given, ..)| *given)
        .map(|(_, flag, reason)| format!("{flag} has no effect: {reason}"))
        .collect()
    }
}

/// Clap's message and tips on one line, without the usage text, which says nothing here.
fn complaint(error: &clap::Error) -> String {
    let text = error.to_string();
    let lines = text
        .trim_start_matches("error: ")
        .lines()
        .map(str::trim)
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"))
        .filter(|line| !line.is_empty());
    lines.collect::<Vec<_>>().join(" ").replace(" tip: ", "; ")
}
