//! Who may connect, and what they may do.

use std::num::NonZeroU32;
use std::time::Duration;

use anyhow::{Result, bail};

use crate::config::draft::Draft;
use crate::config::fields::{DEFAULT_PREFIX_DELIMITER, TlsVersion};
use crate::config::setting::{Setting, extended, flag};
use crate::config::show::UNSET;
use crate::config::values::delimiter;

/// The settings for logins and forbidden commands.
#[rustfmt::skip]
pub(super) fn settings() -> Vec<Setting> {
    vec![
        flag('Y', "auth-file", "Require a login from this file of `user:password` lines, in the text protocol or by SASL PLAIN")
            .protects()
            .path("FILE", |to, path| to.config.auth_file = Some(path))
            .default(UNSET)
            .shows("auth_enabled_ascii", |c| !c.credentials.is_empty())
            .shows("auth_enabled_sasl", |c| !c.credentials.is_empty())
            .shows_privately("auth_users", |c| c.credentials.len()),
        flag('S', "enable-sasl", "Require a login from the file of `user@host:password` lines that the variable `MEMCACHED_SASL_PWDB` names")
            .protects()
            .switch(|to| to.sasl = true),
        flag('A', "enable-shutdown", "Allow the `shutdown` command")
            .switch(|to| to.config.shutdown_enabled = true)
            .shows("shutdown_command", |c| c.shutdown_enabled),
        flag('F', "disable-flush-all", "Refuse `flush_all` and `flush_prefix`")
            .protects()
            .switch(|to| to.config.flush_enabled = false)
            .shows("flush_enabled", |c| c.flush_enabled),
        flag('X', "disable-dumping", "Refuse the commands that show keys: the dumps, `watch`, `stats detail` and `stats hotkeys`")
            .protects()
            .switch(|to| to.config.dump_enabled = false)
            .shows("dump_enabled", |c| c.dump_enabled),
        flag('W', "disable-watch", "Refuse `watch`")
            .protects()
            .switch(|to| to.config.watch_enabled = false)
            .shows("watch_enabled", |c| c.watch_enabled),
        flag('D', "prefix-delimiter", "Count requests by the prefix of their keys from the start, as after `stats detail on`; a prefix ends at this character")
            .value("CHAR", delimiter, |to, byte| to.config.prefix_delimiter = Some(byte))
            .shows("stat_key_prefix", |c| [c.prefix_delimiter.unwrap_or(DEFAULT_PREFIX_DELIMITER)].escape_ascii().to_string()),
        flag('C', "disable-cas", "Turn compare-and-swap off")
            .switch(|to| to.config.cas_enabled = false)
            .shows("cas_enabled", |c| c.cas_enabled),
        extended("sock_cookie_id", "Mark the TCP and UDP sockets of `-l` with this number (`SO_MARK`), for firewall and routing rules; 0 is none. It takes root or `CAP_NET_ADMIN`, and without either the server warns and marks nothing")
            .protects()
            .integer("MARK", 0..=u32::MAX, |to, mark| to.config.socket_mark = NonZeroU32::new(mark)),
    ]
}

/// The settings for TLS.
#[rustfmt::skip]
pub(super) fn tls_settings() -> Vec<Setting> {
    vec![
        flag('Z', "enable-ssl", "Speak TLS; needs `-o ssl_chain_cert`")
            .protects()
            .switch(|to| to.tls_enabled = true)
            .shows("ssl_enabled", |c| c.tls.is_some()),
        extended("ssl_chain_cert", "PEM file with the server's certificate chain")
            .protects()
            .path("FILE", |to, path| to.tls.chain_cert = path)
            .shows_tls("ssl_chain_cert", |tls| tls.chain_cert.clone()),
        extended("ssl_key", "PEM or DER file with the private key, if it is not in `ssl_chain_cert`")
            .protects()
            .path("FILE", |to, path| to.tls.key = path)
            .shows_tls("ssl_key", |tls| tls.key.clone()),
        extended("ssl_ca_cert", "PEM file with the authorities whose certificates are trusted")
            .protects()
            .path("FILE", |to, path| to.tls.ca_cert = Some(path))
            .shows_tls("ssl_ca_cert", |tls| tls.ca_cert.clone()),
        extended("ssl_verify_mode", "Client certificates: 0 not asked for, 1 optional, 2 or 3 required. Without `ssl_ca_cert`, 1 means 0, and 2 and 3 are refused")
            .protects()
            .integer("MODE", 0..=3, |to, mode| to.tls.verify_mode = mode)
            .shows_tls("ssl_verify_mode", |tls| tls.verify_mode),
        extended("ssl_min_version", "Oldest TLS version to accept: 2 or `tlsv1.2`, 3 or `tlsv1.3`; an older one means 1.2, with a warning")
            .protects()
            .value("VERSION", min_version, set_min_version)
            .shows_tls("ssl_min_version", |tls| match tls.min_version {
                TlsVersion::V1_2 => "tlsv1.2",
                TlsVersion::V1_3 => "tlsv1.3",
            }),
        extended("ssl_handshake_timeout", "Time that a client has to finish its TLS handshake")
            .integer("SECONDS", 1..=u32::MAX, |to, seconds| to.tls.handshake_timeout = Duration::from_secs(seconds.into()))
            .shows_tls("ssl_handshake_timeout", |tls| tls.handshake_timeout.as_secs()),
    ]
}

/// `None` for a version that is too old to be spoken.
fn min_version(text: &str) -> Result<Option<TlsVersion>> {
    Ok(match text.to_ascii_lowercase().as_str() {
        "0" | "1" | "tlsv1.0" | "tlsv1.1" => None,
        "2" | "tlsv1.2" => Some(TlsVersion::V1_2),
        "3" | "tlsv1.3" => Some(TlsVersion::V1_3),
        _ => bail!("expected 2 or tlsv1.2, or 3 or tlsv1.3"),
    })
}

fn set_min_version(to: &mut Draft, version: Option<TlsVersion>) {
    if version.is_none() {
        (to.config)
            .warn("-o ssl_min_version below TLS 1.2 has no effect: 1.2 is the oldest spoken");
    }
    to.tls.min_version = version.unwrap_or(TlsVersion::V1_2);
}
