//! What both ends of a connection are built from: the operator's options, and the cryptography.

use std::path::PathBuf;
use std::sync::Arc;

use rustls::SupportedProtocolVersion;
use rustls::crypto::CryptoProvider;
use rustls::version::{TLS12, TLS13};

/// The `ssl_*` options that name files and versions.
#[derive(Clone, Debug)]
pub struct TlsOptions {
    /// This server's certificate, followed by those of its issuers.
    pub chain_cert: PathBuf,
    /// The private key of the first certificate.
    pub key: PathBuf,
    /// The certificates that peers are checked against.
    pub ca_cert: Option<PathBuf>,
    /// Whether TLS 1.2 is spoken besides 1.3.
    pub allow_tls12: bool,
}

impl TlsOptions {
    /// The protocol versions to speak.
    pub(super) fn versions(&self) -> &'static [&'static SupportedProtocolVersion] {
        static NEWEST_FIRST: [&SupportedProtocolVersion; 2] = [&TLS13, &TLS12];
        &NEWEST_FIRST[..=usize::from(self.allow_tls12)]
    }
}

/// The library that does the cryptography. rustls's other one, ring, builds faster, but takes
/// neither P-521 nor most sizes of RSA key, and has no post-quantum key exchange.
pub(super) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}
