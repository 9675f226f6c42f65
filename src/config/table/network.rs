//! Sockets, connections and threads.

use std::time::Duration;

use crate::config::fields::{Config, Listener, Protocol, TlsMode};
use crate::config::listen::{self, DEFAULT_HOST, DEFAULT_PORT, ListenSpec, Port};
use crate::config::setting::{Setting, extended, flag, long};
use crate::config::show::name_of;
use crate::config::values::{Digits, file_mode};

/// The settings for listeners and connections.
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
            .value("PORT", Port::parse, |to, port| to.network.port = Some(port))
            .lenient(Digits::Whole)
            .default(DEFAULT_PORT)
            .shows("tcpport", |c| c.listeners.first().map_or(0, |listener| listener.address.port())),
        flag('U', "udp-port", "UDP port, on each host of `-l`; 0 is off, and -1 takes a free port. Without `-p` it sets the TCP port too")
            .protects()
            .value("PORT", Port::parse, |to, port| to.network.udp_port = port)
            .lenient(Digits::Whole)
            .shows("udpport", |c| c.udp_addresses.first().map_or(0, |address| address.port())),
        flag('s', "unix-socket", "Unix socket to listen on; turns the network off unless `-l` or `-p` is given too")
            .protects()
            .path("FILE", |to, path| to.config.unix_socket = Some(path))
            .shows("domain_socket", |c| c.unix_socket.clone()),
        flag('a', "unix-mask", "Permissions of the Unix socket, in octal")
            .protects()
            .value("MODE", file_mode, |to, mode| to.config.unix_mode = mode)
            .shows("umask", |c| format!("{:o}", c.unix_mode)),
        flag('B', "protocol", "Protocol to speak; `ascii` includes the meta commands, and `auto` goes by a connection's first byte")
            .protects()
            .choice("NAME", |to, protocol| to.config.protocol = protocol)
            .default(name_of(Config::initial().protocol))
            .shows("binding_protocol", protocol),
        flag('c', "conn-limit", "Most connections at one time")
            .integer("N", 1..=1 << 24, |to, limit| to.config.max_connections = limit)
            .lenient(Digits::Whole)
            .shows("maxconns", |c| c.max_connections),
        flag('b', "listen-backlog", "Length of each listener's queue of connections not yet accepted; the kernel caps it at `net.core.somaxconn`")
            // The kernel takes a negative length for the longest.
            .integer("N", i32::MIN..=i32::MAX, |to, length| to.config.backlog = length)
            .lenient(Digits::Whole)
            .shows("tcp_backlog", |c| c.backlog),
        flag('R', "max-reqs-per-event", "Requests that a connection may run before the others get their turn")
            .integer("N", 1..=i32::MAX as usize, |to, requests| to.config.requests_per_turn = requests)
            .lenient(Digits::Whole)
            .shows("reqs_per_event", |c| c.requests_per_turn),
        flag('t', "threads", "Threads that serve requests")
            .integer("N", 1..=1024, |to, threads| to.threads = Some(threads))
            .lenient(Digits::Whole)
            .default("the cores that the affinity mask and the cgroup allow")
            .shows("num_threads", |c| c.threads),
        long("disable-pinning", "Let the scheduler move threads between cores, for a host that runs other work; otherwise they are pinned when there is one for each allowed core")
            .switch(|to| to.config.pin_threads = false)
            .shows("pin_threads", |c| c.pin_threads),
        long("io", "How to wait for sockets; `auto` takes io_uring where it is allowed, and logs the cause where it has to take epoll")
            .choice("DRIVER", |to, driver| to.config.io = driver)
            .shows_live("io_backend", |live| live.driver.clone()),
        long("metrics", "Serve metrics, health checks and a status page over HTTP on `host:port`; a bare port is on loopback")
            .value("ADDR", listen::metrics_address, |to, address| to.config.metrics = Some(address))
            .shows("metrics", |c| c.metrics),
        long("cluster-nodes", "Answer ElastiCache's `config get cluster` with the nodes in this file, one `host:port` a line; changes are noticed while the server runs")
            .path("FILE", |to, path| to.config.cluster_nodes = Some(path))
            .shows("cluster_nodes", |c| c.cluster_nodes.clone()),
        extended("idle_timeout", "Close a connection that is idle for this long; 0 or less is never")
            .integer("SECONDS", i32::MIN.into()..=i64::from(u32::MAX), |to, seconds| to.config.idle_timeout = (seconds > 0).then(|| Duration::from_secs(seconds as u64)))
            .lenient(Digits::Whole)
            .shows("idle_timeout", |c| c.idle_timeout.unwrap_or_default().as_secs()),
        extended("maxconns_fast", "Turn clients away at once when `-c` is reached (always so)")
            .switch(|_| {})
            .shows("maxconns_fast", |_| true),
    ]
}

fn protocol(config: &Config) -> String {
    match config.protocol {
        Protocol::Auto => "auto-negotiate".to_owned(),
        fixed @ (Protocol::Ascii | Protocol::Binary) => name_of(fixed),
    }
}

/// The listeners as `-l` would name them.
fn listeners(config: &Config) -> String {
    let spell = |&Listener {
                     address,
                     tls,
                     protocol,
                 }: &Listener| {
        let tls = match tls {
            TlsMode::Off if config.tls.is_some() => "notls:",
            TlsMode::Off | TlsMode::RequestClientCert => "",
            TlsMode::ServerOnly => "btls:",
            TlsMode::RequireClientCert => "mtls:",
        };
        if protocol == config.protocol {
            format!("{tls}{address}")
        } else {
            format!("{tls}proto[{}]:{address}", name_of(protocol))
        }
    };
    let spelled: Vec<_> = config.listeners.iter().map(spell).collect();
    spelled.join(",")
}
