//! Sockets, connections and threads.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;

use crate::config::Config;
use crate::config::listen::{
    self, DEFAULT_HOST, DEFAULT_PORT, ListenAddress, ListenSpec, PortOption, Protocol, TlsMode,
};
use crate::config::setting::{Setting, extended, flag, long};
use crate::config::show::name_of;
use crate::config::values::{Digits, file_mode};

/// Where the server listens, and the limits on its connections.
#[derive(Clone, Debug)]
pub struct NetworkSettings {
    /// TCP listeners, in the order given. Port 0 asks for a free port.
    pub listeners: Vec<ListenAddress>,
    pub udp_addresses: Vec<SocketAddr>,
    /// Whether no `-l` was given, so that the server listens only on loopback.
    pub default_listen: bool,
    pub unix_socket: Option<PathBuf>,
    pub unix_mode: u32,
    /// The protocol of the Unix socket and of UDP. Each TCP listener has its own protocol.
    pub protocol: Protocol,
    pub backlog: i32,
    /// The `SO_MARK` of the cache's network sockets.
    pub socket_mark: Option<NonZeroU32>,
    pub max_connections: usize,
    pub idle_timeout: Option<Duration>,
    /// Requests that one connection may run before the others have their turn.
    pub requests_per_turn: usize,
    /// Whether each thread is pinned to a core, when there is one thread for each allowed core.
    pub pin_threads: bool,
    /// Whether a connection goes to the thread on the core where its packets arrive.
    pub steer_connections: bool,
    pub io: IoChoice,
    pub metrics: Option<SocketAddr>,
    /// The file that lists the nodes for `config get cluster`.
    pub cluster_nodes: Option<PathBuf>,
}

impl Default for NetworkSettings {
    fn default() -> Self {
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
            pin_threads: true,
            steer_connections: false,
            io: IoChoice::Auto,
            metrics: None,
            cluster_nodes: None,
        }
    }
}

/// The driver that `--io` asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum IoChoice {
    Auto,
    Uring,
    Epoll,
}

/// Returns the rows for listeners and connections.
#[rustfmt::skip]
pub(super) fn settings() -> Vec<Setting> {
    vec![
        flag('l', "listen", "Addresses to listen on, separated by commas; may be repeated. Each is an IP address, a host name or `*`, with an optional `:PORT`, after any of the prefixes `notls:`, `btls:`, `mtls:`, `proto[ascii]:` and `proto[binary]:`")
            .protects()
            .value("ADDR", ListenSpec::parse_list, |to, specs| to.network.listen.extend(specs))
            .adds_up()
            .default(DEFAULT_HOST)
            .shows("inter", listeners),
        flag('p', "port", "TCP port; 0 turns TCP off, and -1 takes a free port")
            .protects()
            .value("PORT", PortOption::parse, |to, port| to.network.port = Some(port))
            .lenient(Digits::Whole)
            .default(DEFAULT_PORT)
            .shows("tcpport", |c| c.network.listeners.first().map_or(0, |listener| listener.address.port())),
        flag('U', "udp-port", "UDP port, on each host of `-l`; 0 is off, and -1 takes a free port. Without `-p` it sets the TCP port too")
            .protects()
            .value("PORT", PortOption::parse, |to, port| to.network.udp_port = port)
            .lenient(Digits::Whole)
            .shows("udpport", |c| c.network.udp_addresses.first().map_or(0, |address| address.port())),
        flag('s', "unix-socket", "Unix socket to listen on; turns the network off unless `-l` or `-p` is given too")
            .protects()
            .path("FILE", |to, path| to.config.network.unix_socket = Some(path))
            .shows("domain_socket", |c| c.network.unix_socket.clone()),
        flag('a', "unix-mask", "Permissions of the Unix socket, in octal")
            .protects()
            .value("MODE", file_mode, |to, mode| to.config.network.unix_mode = mode)
            .shows("umask", |c| format!("{:o}", c.network.unix_mode)),
        flag('B', "protocol", "Protocol to speak; `ascii` includes the meta commands, and `auto` goes by a connection's first byte")
            .protects()
            .choice("NAME", |to, protocol| to.config.network.protocol = protocol)
            .default(name_of(NetworkSettings::default().protocol))
            .shows("binding_protocol", protocol),
        flag('c', "conn-limit", "Most connections at one time")
            .integer("N", 1..=1 << 24, |to, limit| to.config.network.max_connections = limit)
            .lenient(Digits::Whole)
            .shows("maxconns", |c| c.network.max_connections),
        flag('b', "listen-backlog", "Length of each listener's queue of connections not yet accepted; the kernel caps it at `net.core.somaxconn`")
            // The kernel treats a negative length as the maximum.
            .integer("N", i32::MIN..=i32::MAX, |to, length| to.config.network.backlog = length)
            .lenient(Digits::Whole)
            .shows("tcp_backlog", |c| c.network.backlog),
        flag('R', "max-reqs-per-event", "Requests that a connection may run before the others get their turn")
            .integer("N", 1..=i32::MAX as usize, |to, requests| to.config.network.requests_per_turn = requests)
            .lenient(Digits::Whole)
            .shows("reqs_per_event", |c| c.network.requests_per_turn),
        flag('t', "threads", "Threads that serve requests")
            .integer("N", 1..=1024, |to, threads| to.threads = Some(threads))
            .lenient(Digits::Whole)
            .default("the cores that the affinity mask and the cgroup allow")
            .shows("num_threads", |c| c.store.threads),
        long("disable-pinning", "Do not pin threads to cores, for a host that runs other work. By default threads are pinned if there is one for each allowed core, and otherwise each is kept on one NUMA node")
            .switch(|to| to.config.network.pin_threads = false)
            .shows("pin_threads", |c| c.network.pin_threads),
        long("steer-connections", "Serve a TCP connection on the core where its packets arrive (`SO_INCOMING_CPU`), or else on that core's NUMA node, unless that would overload a thread")
            .switch(|to| to.config.network.steer_connections = true)
            .shows("steer_connections", |c| c.network.steer_connections),
        long("io", "How to wait for sockets; `auto` takes io_uring where it is allowed, and logs the cause where it has to take epoll")
            .choice("DRIVER", |to, driver| to.config.network.io = driver)
            .shows_live("io_backend", |live| live.driver.clone()),
        long("metrics", "Serve metrics, health checks and a status page over HTTP on `host:port`; a bare port is on loopback")
            .value("ADDR", listen::metrics_address, |to, address| to.config.network.metrics = Some(address))
            .shows("metrics", |c| c.network.metrics),
        long("cluster-nodes", "Answer ElastiCache's `config get cluster` with the nodes in this file, one `host:port` a line; changes are noticed while the server runs")
            .path("FILE", |to, path| to.config.network.cluster_nodes = Some(path))
            .shows("cluster_nodes", |c| c.network.cluster_nodes.clone()),
        extended("idle_timeout", "Close a connection that is idle for this long; 0 or less is never")
            .integer("SECONDS", i32::MIN.into()..=i64::from(u32::MAX), |to, seconds| to.config.network.idle_timeout = (seconds > 0).then(|| Duration::from_secs(seconds as u64)))
            .lenient(Digits::Whole)
            .shows("idle_timeout", |c| c.network.idle_timeout.unwrap_or_default().as_secs()),
        extended("maxconns_fast", "Turn clients away at once when `-c` is reached (always so)")
            .switch(|_| {})
            .shows("maxconns_fast", |_| true),
    ]
}

fn protocol(config: &Config) -> String {
    match config.network.protocol {
        Protocol::Auto => "auto-negotiate".to_owned(),
        fixed @ (Protocol::Ascii | Protocol::Binary) => name_of(fixed),
    }
}

/// Returns the listeners in the syntax of `-l`.
fn listeners(config: &Config) -> String {
    let spell = |&ListenAddress {
                     address,
                     tls,
                     protocol,
                 }: &ListenAddress| {
        let tls = match tls {
            TlsMode::Off if config.tls.is_some() => "notls:",
            TlsMode::Off | TlsMode::RequestClientCert => "",
            TlsMode::ServerOnly => "btls:",
            TlsMode::RequireClientCert => "mtls:",
        };
        if protocol == config.network.protocol {
            format!("{tls}{address}")
        } else {
            format!("{tls}proto[{}]:{address}", name_of(protocol))
        }
    };
    let spelled: Vec<_> = config.network.listeners.iter().map(spell).collect();
    spelled.join(",")
}
