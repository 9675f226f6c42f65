//! [`Config`]: what the options come to, and what they come to when none is given.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;

use super::auth_file::Credential;
use super::flash::FlashSettings;
use super::policy::Policy;
use super::values::MB;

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
    /// The `SO_MARK` of the cache's network sockets.
    pub(crate) socket_mark: Option<NonZeroU32>,
    pub(crate) max_connections: usize,
    pub(crate) idle_timeout: Option<Duration>,
    pub(crate) requests_per_turn: usize,
    /// The budget that all connection buffers share.
    pub(crate) buffer_bytes: usize,
    pub(crate) threads: usize,
    /// Whether each thread keeps to one core, where there is one for each.
    pub(crate) pin_threads: bool,
    pub(crate) io: IoChoice,
    pub(crate) metrics: Option<SocketAddr>,
    /// The file that lists the nodes for `config get cluster`.
    pub(crate) cluster_nodes: Option<PathBuf>,

    /// A whole number of megabytes, at least two.
    pub(crate) memory_bytes: usize,
    pub(crate) lazy_memory: bool,
    pub(crate) max_item_bytes: usize,
    pub(crate) growth_factor: f64,
    pub(crate) min_chunk_bytes: usize,
    pub(crate) evictions: bool,
    pub(crate) track_sizes: bool,
    pub(crate) policy: Policy,
    pub(crate) flash: FlashSettings,

    pub(crate) cas_enabled: bool,
    pub(crate) flush_enabled: bool,
    pub(crate) dump_enabled: bool,
    pub(crate) watch_enabled: bool,
    /// Set if `stats detail` is on from the start.
    pub(crate) prefix_delimiter: Option<u8>,
    pub(crate) shutdown_enabled: bool,
    pub(crate) auth_file: Option<PathBuf>,
    /// The password file that the environment names for `-S`.
    pub(crate) sasl_file: Option<PathBuf>,
    /// The logins of `-Y` and `-S` at start, in file order. Empty exactly when no login is needed.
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
    /// In place of the user's primary group.
    pub(crate) group: Option<String>,
    pub(crate) core_dumps: bool,
    pub(crate) lock_memory: bool,

    /// What to tell the operator at start, each thing once.
    pub(crate) warnings: Vec<String>,
}

impl Config {
    /// The defaults, before any option is applied. Help and the manual take theirs from here.
    pub(crate) fn initial() -> Self {
        Self {
            listeners: Vec::new(),
            udp_addresses: Vec::new(),
            default_listen: false,
            unix_socket: None,
            unix_mode: 0o700,
            protocol: Protocol::Auto,
            backlog: 1024,
            socket_mark: None,
            max_connections: 1024,
            idle_timeout: None,
            requests_per_turn: 200,
            buffer_bytes: 64 * MB,
            threads: 1,
            pin_threads: true,
            io: IoChoice::Auto,
            metrics: None,
            cluster_nodes: None,
            memory_bytes: 64 * MB,
            lazy_memory: false,
            max_item_bytes: MB,
            growth_factor: 1.08,
            min_chunk_bytes: 16,
            evictions: true,
            track_sizes: false,
            policy: Policy::default(),
            flash: FlashSettings::default(),
            cas_enabled: true,
            flush_enabled: true,
            dump_enabled: true,
            watch_enabled: true,
            prefix_delimiter: None,
            shutdown_enabled: false,
            auth_file: None,
            sasl_file: None,
            credentials: Vec::new(),
            tls: None,
            data_dir: None,
            memory_file: None,
            journal: None,
            allow_replicas: false,
            replica_of: None,
            daemon: false,
            pid_file: None,
            log_file: None,
            verbosity: 0,
            user: None,
            group: None,
            core_dumps: false,
            lock_memory: false,
            warnings: Vec::new(),
        }
    }

    /// Keeps `warning` for the operator, unless it is there already.
    pub(super) fn warn(&mut self, warning: impl Into<String>) {
        let warning = warning.into();
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }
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

/// What a socket speaks. `Ascii` includes the meta commands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Protocol {
    Auto,
    Ascii,
    Binary,
}

/// The driver that `--io` asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum IoChoice {
    Auto,
    Uring,
    Epoll,
}

/// When the journal is synced to disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum JournalSync {
    #[default]
    Second,
    Always,
}

/// The files and limits of `-Z`.
#[derive(Clone, Debug, PartialEq)]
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

impl Default for Tls {
    /// Without files: an empty path stands for one that no option has named yet.
    fn default() -> Self {
        Self {
            chain_cert: PathBuf::new(),
            key: PathBuf::new(),
            ca_cert: None,
            verify_mode: 0,
            min_version: TlsVersion::V1_2,
            handshake_timeout: Duration::from_secs(10),
        }
    }
}

/// The oldest version of TLS that is spoken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TlsVersion {
    V1_2,
    V1_3,
}

/// What ends the prefix of a key for `stats detail`, unless `-D` says otherwise.
pub(crate) const DEFAULT_PREFIX_DELIMITER: u8 = b':';
