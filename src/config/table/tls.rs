//! TLS, for the listeners and for a replica's link to its primary.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};

use crate::config::setting::{Setting, extended, flag};
use crate::config::{Config, ConfigDraft};

/// The files and limits of `-Z`.
#[derive(Clone, Debug, PartialEq)]
pub struct TlsSettings {
    /// This server's certificate, followed by those of its issuers.
    pub chain_cert: PathBuf,
    /// The file with the private key of the server's certificate. It is the same as `chain_cert`,
    /// unless `ssl_key` names another file.
    pub key: PathBuf,
    /// The file with the authorities that peers' certificates are checked against. It is present
    /// whenever a listener asks clients for certificates.
    pub ca_cert: Option<PathBuf>,
    /// The value of `ssl_verify_mode`, from 0 to 3 as in memcached. Each listener's `TlsMode`
    /// already reflects it.
    pub verify_mode: u8,
    pub min_version: TlsVersion,
    pub handshake_timeout: Duration,
}

impl Default for TlsSettings {
    /// Returns the defaults. An empty path means that no option has named that file yet.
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

/// The oldest version of TLS that is accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TlsVersion {
    V1_2,
    V1_3,
}

/// Returns the rows for TLS.
#[rustfmt::skip]
pub(super) fn settings() -> Vec<Setting> {
    vec![
        flag('Z', "enable-ssl", "Speak TLS; needs `-o ssl_chain_cert`")
            .protects()
            .switch(|to| to.tls_enabled = true)
            .shows("ssl_enabled", |c| c.tls.is_some()),
        extended("ssl_chain_cert", "PEM file with the server's certificate chain")
            .protects()
            .path("FILE", |to, path| to.tls.chain_cert = path)
            .shows_if(enabled, "ssl_chain_cert", |tls| tls.chain_cert.clone()),
        extended("ssl_key", "PEM or DER file with the private key, if it is not in `ssl_chain_cert`")
            .protects()
            .path("FILE", |to, path| to.tls.key = path)
            .shows_if(enabled, "ssl_key", |tls| tls.key.clone()),
        extended("ssl_ca_cert", "PEM file with the authorities whose certificates are trusted")
            .protects()
            .path("FILE", |to, path| to.tls.ca_cert = Some(path))
            .shows_if(enabled, "ssl_ca_cert", |tls| tls.ca_cert.clone()),
        extended("ssl_verify_mode", "Client certificates: 0 not asked for, 1 optional, 2 or 3 required. Without `ssl_ca_cert`, 1 means 0, and 2 and 3 are refused")
            .protects()
            .integer("MODE", 0..=3, |to, mode| to.tls.verify_mode = mode)
            .shows_if(enabled, "ssl_verify_mode", |tls| tls.verify_mode),
        extended("ssl_min_version", "Oldest TLS version to accept: 2 or `tlsv1.2`, 3 or `tlsv1.3`; an older one means 1.2, with a warning")
            .protects()
            .value("VERSION", min_version, set_min_version)
            .shows_if(enabled, "ssl_min_version", |tls| match tls.min_version {
                TlsVersion::V1_2 => "tlsv1.2",
                TlsVersion::V1_3 => "tlsv1.3",
            }),
        extended("ssl_handshake_timeout", "Time that a client has to finish its TLS handshake")
            .integer("SECONDS", 1..=u32::MAX, |to, seconds| to.tls.handshake_timeout = Duration::from_secs(seconds.into()))
            .shows_if(enabled, "ssl_handshake_timeout", |tls| tls.handshake_timeout.as_secs()),
    ]
}

fn enabled(config: &Config) -> Option<&TlsSettings> {
    config.tls.as_ref()
}

/// Parses `ssl_min_version`. Returns `None` for a version before TLS 1.2, which is not supported.
fn min_version(text: &str) -> Result<Option<TlsVersion>> {
    Ok(match text.to_ascii_lowercase().as_str() {
        "0" | "1" | "tlsv1.0" | "tlsv1.1" => None,
        "2" | "tlsv1.2" => Some(TlsVersion::V1_2),
        "3" | "tlsv1.3" => Some(TlsVersion::V1_3),
        _ => bail!("expected 2 or tlsv1.2, or 3 or tlsv1.3"),
    })
}

fn set_min_version(to: &mut ConfigDraft, version: Option<TlsVersion>) {
    if version.is_none() {
        (to.config)
            .warn("-o ssl_min_version below TLS 1.2 has no effect: 1.2 is the oldest spoken");
    }
    to.tls.min_version = version.unwrap_or(TlsVersion::V1_2);
}
