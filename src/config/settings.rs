//! The settings as names and values, for `stats settings` and `--check-config`.
//!
//! Names and spellings are memcached's wherever it has the setting. A value is always one
//! non-empty token, and never a secret.

use std::fmt::Display;
use std::path::Path;

use clap::ValueEnum;

use super::values::MB;
use super::{Config, Listener, Protocol, TlsMode, TlsVersion};

type Settings = Vec<(&'static str, String)>;

/// How memcached spells a value that is not set.
const UNSET: &str = "NULL";

impl Config {
    /// What is fixed at start. What commands can change, or the store and the driver decide, is
    /// theirs to report.
    pub(crate) fn settings(&self) -> Settings {
        let mut settings = [self.network(), self.access(), self.persistence()].concat();
        settings.extend([
            ("num_threads", self.threads.to_string()),
            ("item_size_max", self.max_item_bytes.to_string()),
            (
                "evictions",
                if self.evictions { "on" } else { "off" }.to_owned(),
            ),
            ("lazy_memory", yes_no(self.lazy_memory)),
            ("lock_memory", yes_no(self.lock_memory)),
            ("track_sizes", yes_no(self.upkeep.track_sizes)),
        ]);
        settings
    }

    /// The text of `--check-config`: every effective setting, one `name value` a line.
    pub(crate) fn report(&self) -> String {
        let settings = [self.starting_values(), self.settings(), self.process()].concat();
        settings
            .iter()
            .map(|(name, value)| format!("{name} {value}\n"))
            .collect()
    }

    fn network(&self) -> Settings {
        let tcp_port = self
            .listeners
            .first()
            .map(|listener| listener.address.port());
        let udp_port = self.udp_addresses.first().map(|address| address.port());
        let listeners: Vec<_> = self
            .listeners
            .iter()
            .map(|listener| self.spell(listener))
            .collect();
        let protocol = match self.protocol {
            Protocol::Auto => "auto-negotiate".to_owned(),
            fixed => name_of(&fixed),
        };
        vec![
            ("maxconns", self.max_connections.to_string()),
            ("maxconns_fast", yes_no(true)),
            ("tcpport", tcp_port.unwrap_or(0).to_string()),
            ("udpport", udp_port.unwrap_or(0).to_string()),
            ("inter", token(&listeners.join(","))),
            ("domain_socket", path(self.unix_socket.as_deref())),
            ("umask", format!("{:o}", self.unix_mode)),
            ("tcp_backlog", self.backlog.to_string()),
            ("binding_protocol", protocol),
            ("reqs_per_event", self.requests_per_turn.to_string()),
            (
                "idle_timeout",
                self.idle_timeout.unwrap_or_default().as_secs().to_string(),
            ),
            ("read_buf_mem_limit", (self.buffer_bytes / MB).to_string()),
            ("metrics", or(self.metrics, UNSET)),
        ]
    }

    /// A listener as `-l` would name it.
    fn spell(&self, listener: &Listener) -> String {
        let tls = match listener.tls {
            TlsMode::Off if self.tls.is_some() => "notls:",
            TlsMode::Off | TlsMode::RequestClientCert => "",
            TlsMode::ServerOnly => "btls:",
            TlsMode::RequireClientCert => "mtls:",
        };
        if listener.protocol == self.protocol {
            format!("{tls}{}", listener.address)
        } else {
            format!(
                "{tls}proto[{}]:{}",
                name_of(&listener.protocol),
                listener.address
            )
        }
    }

    fn access(&self) -> Settings {
        let login = !self.credentials.is_empty();
        let mut settings = vec![
            ("cas_enabled", yes_no(self.cas_enabled)),
            ("flush_enabled", yes_no(self.flush_enabled)),
            ("dump_enabled", yes_no(self.dump_enabled)),
            ("shutdown_command", yes_no(self.shutdown_enabled)),
            ("auth_enabled_ascii", yes_no(login)),
            ("auth_enabled_sasl", yes_no(login)),
            ("ssl_enabled", yes_no(self.tls.is_some())),
        ];
        if let Some(tls) = &self.tls {
            let min_version = match tls.min_version {
                TlsVersion::V1_2 => "tlsv1.2",
                TlsVersion::V1_3 => "tlsv1.3",
            };
            settings.extend([
                ("ssl_chain_cert", path(Some(&tls.chain_cert))),
                ("ssl_key", path(Some(&tls.key))),
                ("ssl_ca_cert", path(tls.ca_cert.as_deref())),
                ("ssl_verify_mode", tls.verify_mode.to_string()),
                ("ssl_min_version", min_version.to_owned()),
                (
                    "ssl_handshake_timeout",
                    tls.handshake_timeout.as_secs().to_string(),
                ),
            ]);
        }
        settings
    }

    fn persistence(&self) -> Settings {
        vec![
            ("memory_file", path(self.memory_file.as_deref())),
            ("data_dir", path(self.data_dir.as_deref())),
            ("journal", yes_no(self.journal.is_some())),
            (
                "journal_sync",
                or(self.journal.as_ref().map(name_of), UNSET),
            ),
            ("allow_replicas", yes_no(self.allow_replicas)),
            (
                "replica_of",
                token(self.replica_of.as_deref().unwrap_or_default()),
            ),
        ]
    }

    fn starting_values(&self) -> Settings {
        const STORES_CHOICE: &str = "default";
        let upkeep = &self.upkeep;
        let crawler_sleep = upkeep.crawler_sleep.map(|time| time.as_micros());
        vec![
            ("maxbytes", self.memory_bytes.to_string()),
            ("growth_factor", or(self.growth_factor, STORES_CHOICE)),
            ("chunk_size", or(self.min_chunk_bytes, STORES_CHOICE)),
            ("lru_segmented", yes_no(!upkeep.flat_lru)),
            ("hot_lru_pct", or(upkeep.hot_lru_pct, STORES_CHOICE)),
            ("warm_lru_pct", or(upkeep.warm_lru_pct, STORES_CHOICE)),
            ("hot_max_factor", or(upkeep.hot_max_factor, STORES_CHOICE)),
            ("warm_max_factor", or(upkeep.warm_max_factor, STORES_CHOICE)),
            ("temporary_ttl", or(upkeep.temporary_ttl, UNSET)),
            ("slab_automove", or(upkeep.slab_automove, STORES_CHOICE)),
            ("lru_crawler", yes_no(!upkeep.crawler_disabled)),
            ("lru_crawler_sleep", or(crawler_sleep, STORES_CHOICE)),
            ("lru_crawler_tocrawl", upkeep.crawler_tocrawl.to_string()),
            ("io_backend", name_of(&self.io)),
            ("verbosity", self.verbosity.to_string()),
        ]
    }

    /// What concerns the host's operator and not the server's clients.
    fn process(&self) -> Settings {
        vec![
            ("auth_users", self.credentials.len().to_string()),
            ("user", token(self.user.as_deref().unwrap_or_default())),
            ("daemon", yes_no(self.daemon)),
            ("pidfile", path(self.pid_file.as_deref())),
            ("logfile", path(self.log_file.as_deref())),
            ("coredumps", yes_no(self.core_dumps)),
        ]
    }
}

fn yes_no(on: bool) -> String {
    if on { "yes" } else { "no" }.to_owned()
}

fn or(value: Option<impl Display>, otherwise: &str) -> String {
    value.map_or_else(|| otherwise.to_owned(), |value| value.to_string())
}

fn name_of(choice: &impl ValueEnum) -> String {
    or(
        choice
            .to_possible_value()
            .as_ref()
            .map(|value| value.get_name()),
        UNSET,
    )
}

fn path(path: Option<&Path>) -> String {
    token(&path.map(Path::to_string_lossy).unwrap_or_default())
}

/// Percent-encodes whatever could split a `STAT` line.
fn token(text: &str) -> String {
    if text.is_empty() {
        return UNSET.to_owned();
    }
    let encode = |byte: u8| match byte {
        b'!'..=b'~' if byte != b'%' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    text.bytes().map(encode).collect()
}
