//! The settings that depend on the machine or on the process, and the addresses to serve.

use std::hash::{BuildHasher, RandomState};

use anyhow::Result;

use super::process;
use crate::config::{Config, Protocol, StoreOptions, TlsMode};
use crate::net::{Endpoint, SocketMark, SocketOptions, Transport};
use crate::protocol::Dialect;
use crate::tls::ClientCerts;

/// Refuses a `-m` that the machine or the cgroup cannot hold.
pub fn check_memory(config: &Config) -> Result<()> {
    if config.memory.lazy_memory {
        return Ok(());
    }
    process::check_memory(config.store.memory_bytes as usize)
}

/// Returns the store's options, with a new secret for the hash. The ceiling, up to which the memory
/// limit can later be raised, is as high as the machine allows.
pub fn store(config: &Config) -> StoreOptions {
    // Under `-k` even unused address space counts against the locked-memory limit, so reserve no
    // extra.
    let ceiling = process::allowed_memory().filter(|_| !config.memory.lock_memory);
    StoreOptions {
        ceiling_bytes: ceiling.map_or(0, |allowed| allowed.bytes),
        hash_seed: RandomState::new().hash_one(()),
        ..config.store.clone()
    }
}

/// Returns the settings of the listening sockets.
pub fn sockets(config: &Config) -> SocketOptions {
    SocketOptions {
        threads: config.store.threads,
        backlog: config.network.backlog,
        mark: socket_mark(config),
        unix_mode: config.network.unix_mode,
    }
}

/// Returns the mark for the sockets, if the settings have one. A process that may not set marks
/// only gets a warning, since memcached also starts in that case.
pub fn socket_mark(config: &Config) -> Option<SocketMark> {
    let warn = |error: &_| {
        log::warn!(
            "-o sock_cookie_id needs root or CAP_NET_ADMIN: {error}; \
             the sockets are not marked, so rules on the mark will not match"
        );
    };
    SocketMark::new(config.network.socket_mark?)
        .inspect_err(warn)
        .ok()
}

/// Returns the addresses to serve: TCP first, then UDP, then the Unix socket.
pub fn endpoints(config: &Config) -> Vec<Endpoint> {
    let endpoint = |transport, protocol, tls| Endpoint {
        transport,
        dialect: match protocol {
            Protocol::Auto => Dialect::Either,
            Protocol::Ascii => Dialect::Text,
            Protocol::Binary => Dialect::Binary,
        },
        tls: match tls {
            TlsMode::Off => None,
            TlsMode::ServerOnly => Some(ClientCerts::Ignored),
            TlsMode::RequestClientCert => Some(ClientCerts::Optional),
            TlsMode::RequireClientCert => Some(ClientCerts::Required),
        },
    };
    let tcp = config
        .network
        .listeners
        .iter()
        .map(|l| endpoint(Transport::Tcp(l.address), l.protocol, l.tls));
    let udp = config
        .network
        .udp_addresses
        .iter()
        .copied()
        .map(Transport::Udp);
    let unix = config.network.unix_socket.clone().map(Transport::Unix);
    tcp.chain(
        udp.chain(unix)
            .map(|other| endpoint(other, config.network.protocol, TlsMode::Off)),
    )
    .collect()
}
