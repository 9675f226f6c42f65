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

/// The store's options, with a new secret and as high a ceiling as the machine allows.
pub fn store(config: &Config) -> StoreOptions {
    // Under `-k` even address space counts against the locked-memory limit.
    let ceiling = process::allowed_memory().filter(|_| !config.memory.lock_memory);
    StoreOptions {
        ceiling_bytes: ceiling.map_or(0, |allowed| allowed.bytes),
        hash_seed: RandomState::new().hash_one(()),
        ..config.store.clone()
    }
}

/// The settings of the listening sockets.
pub fn sockets(config: &Config) -> SocketOptions {
    SocketOptions {
        threads: config.store.threads,
        backlog: config.network.backlog,
        mark: socket_mark(config),
        unix_mode: config.network.unix_mode,
    }
}

/// The mark for the sockets. Where none may be set it warns, since memcached starts there too.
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

/// The addresses to serve.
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
