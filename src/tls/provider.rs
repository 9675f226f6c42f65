//! What both ends of a connection are built from: the protocol versions and the cryptography.

use std::sync::Arc;

use rustls::SupportedProtocolVersion;
use rustls::crypto::{CryptoProvider, aws_lc_rs, ring};
use rustls::version::{TLS12, TLS13};

use crate::config::TlsVersion;

/// The protocol versions to speak, newest first.
pub(super) fn versions(oldest: TlsVersion) -> &'static [&'static SupportedProtocolVersion] {
    static ALL: [&SupportedProtocolVersion; 2] = [&TLS13, &TLS12];
    match oldest {
        TlsVersion::V1_2 => &ALL,
        TlsVersion::V1_3 => &ALL[..1],
    }
}

/// The cryptography, from both of rustls's libraries.
///
/// Keys and key exchange are aws-lc's, since ring takes neither P-521 nor most sizes of RSA key, and has
/// nothing post-quantum. The ciphers are ring's, which are the same ones. On a processor with vector AES
/// and no AVX-512, such as Zen 3, aws-lc takes three quarters longer to encrypt.
pub(super) fn provider() -> Arc<CryptoProvider> {
    Arc::new(CryptoProvider {
        cipher_suites: ring::DEFAULT_CIPHER_SUITES.to_vec(),
        ..aws_lc_rs::default_provider()
    })
}
