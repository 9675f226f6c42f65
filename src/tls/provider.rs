//! The protocol versions and the cryptography that the TLS server and the TLS client both use.

use std::sync::Arc;

use rustls::SupportedProtocolVersion;
use rustls::crypto::{CryptoProvider, aws_lc_rs, ring};
use rustls::version::{TLS12, TLS13};

use crate::config::TlsVersion;

/// Returns the protocol versions to speak, newest first.
pub(super) fn versions(oldest: TlsVersion) -> &'static [&'static SupportedProtocolVersion] {
    static ALL: [&SupportedProtocolVersion; 2] = [&TLS13, &TLS12];
    match oldest {
        TlsVersion::V1_2 => &ALL,
        TlsVersion::V1_3 => &ALL[..1],
    }
}

/// Returns a provider that combines rustls's two libraries, aws-lc and ring.
///
/// Keys and key exchange come from aws-lc, since ring supports neither P-521 nor most sizes of RSA
/// key, and has no post-quantum key exchange. The cipher suites come from ring. Both libraries have
/// the same suites, but aws-lc takes three quarters longer to encrypt on a processor with vector
/// AES and no AVX-512, such as Zen 3.
pub(super) fn provider() -> Arc<CryptoProvider> {
    Arc::new(CryptoProvider {
        cipher_suites: ring::DEFAULT_CIPHER_SUITES.to_vec(),
        ..aws_lc_rs::default_provider()
    })
}
