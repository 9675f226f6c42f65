//! Translates a [`Config`] into the options of each layer.

use anyhow::Result;

use super::process;
use crate::command::Rules;
use crate::config::{Config, Protocol, TlsMode, TlsVersion};
use crate::net::{Endpoint, Limits, SocketMark, Transport};
use crate::protocol::Dialect;
use crate::store::Options;
use crate::tls::{ClientCerts, TlsOptions};

/// Refuses a `-m` that the machine or the cgroup cannot hold.
pub fn check_memory(config: &Config) -> Result<()> {
    if config.lazy_memory {
        return Ok(());
    }
    process::check_memory(config.memory_bytes)
}

/// The store's part of the settings.
pub fn store(config: &Config) -> Options {
    // Under `-k` even address space counts against the locked-memory limit.
    let ceiling = process::allowed_memory().filter(|_| !config.lock_memory);
    Options {
        ceiling_bytes: ceiling.map_or(0, |allowed| allowed.bytes),
        ..Options::from(config)
    }
}

/// The commands' part of the settings.
pub fn rules(config: &Config) -> Rules {
    Rules {
        requests_per_turn: config.requests_per_turn,
        max_connections: config.max_connections,
        flush: config.flush_enabled,
        dump: config.dump_enabled,
        watch: config.watch_enabled,
        prefix_delimiter: config.prefix_delimiter,
        shutdown: config.shutdown_enabled,
    }
}

/// The loops' part of the settings.
pub fn limits(config: &Config) -> Limits {
    Limits {
        max_connections: config.max_connections,
        idle_timeout: config.idle_timeout,
        handshake_timeout: config.tls.as_ref().map(|tls| tls.handshake_timeout),
    }
}

/// The settings for TLS, if it is on.
pub fn tls(config: &Config) -> Option<TlsOptions> {
    config.tls.as_ref().map(|tls| TlsOptions {
        chain_cert: tls.chain_cert.clone(),
        key: tls.key.clone(),
        ca_cert: tls.ca_cert.clone(),
        allow_tls12: tls.min_version == TlsVersion::V1_2,
    })
}

/// The mark for the sockets. Where none may be set it warns, since memcached starts there too.
pub fn socket_mark(config: &Config) -> Option<SocketMark> {
    let warn = |error: &_| {
        log::warn!(
            "-o sock_cookie_id needs root or CAP_NET_ADMIN: {error}; \
             the sockets are not marked, so rules on the mark will not match"
        );
    };
    SocketMark::new(config.socket_mark?).inspect_err(warn).ok()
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
        .listeners
        .iter()
        .map(|l| endpoint(Transport::Tcp(l.address), l.protocol, l.tls));
    let udp = config.udp_addresses.iter().copied().map(Transport::Udp);
    let mode = config.unix_mode;
    let unix = config
        .unix_socket
        .clone()
        .map(|path| Transport::Unix { path, mode });
    tcp.chain(
        udp.chain(unix)
            .map(|other| endpoint(other, config.protocol, TlsMode::Off)),
    )
    .collect()
}
