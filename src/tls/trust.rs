//! Decides which certificates of peers are trusted: the certificates in the CA file, and those that
//! the authorities in that file have issued.
//!
//! rustls's verifiers do all the checking: dates, chains, and the peer's proof that it has the key.
//! They reject a peer's own certificate if it is marked as an authority, and a server's certificate
//! if no subjectAltName matches the server. A self-signed certificate from `openssl req -x509`
//! fails on both counts.
//!
//! [`OrListed`] waives those two objections for a certificate that is in the file byte for byte.
//! The waiver lets nobody new in, because the holder of that certificate's key could issue itself a
//! certificate with any name and purpose. An authority with name constraints could not, so it gets
//! no waiver.

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};

use super::files;
use super::purpose::Purpose;

/// The certificates of a CA file.
pub(super) struct Trust {
    listed: Arc<[CertificateDer<'static>]>,
    roots: Arc<RootCertStore>,
    provider: Arc<CryptoProvider>,
}

impl Trust {
    /// Reads a PEM file of one or more certificates.
    pub(super) fn read(
        path: &Path,
        purpose: Purpose,
        provider: &Arc<CryptoProvider>,
    ) -> anyhow::Result<Self> {
        let (listed, mut roots) = (files::read_trusted(path, purpose)?, RootCertStore::empty());
        for certificate in &listed {
            (roots.add(certificate.clone()))
                .with_context(|| format!("bad CA certificate in {}", path.display()))?;
        }
        let is_unconstrained = |certificate: &CertificateDer| {
            webpki::anchor_from_trusted_cert(certificate)
                .is_ok_and(|it| it.name_constraints.is_none())
        };
        Ok(Self {
            listed: listed.into_iter().filter(is_unconstrained).collect(),
            roots: Arc::new(roots),
            provider: Arc::clone(provider),
        })
    }

    /// Returns two verifiers of client certificates. The first lets a client show no certificate,
    /// and the second requires one.
    pub(super) fn client_verifiers(&self) -> anyhow::Result<[Arc<dyn ClientCertVerifier>; 2]> {
        let required =
            WebPkiClientVerifier::builder_with_provider(self.roots.clone(), self.provider.clone());
        let optional = required.clone().allow_unauthenticated();
        Ok([
            self.or_listed(optional.build()?),
            self.or_listed(required.build()?),
        ])
    }

    /// Returns the verifier of a primary's certificate.
    pub(super) fn server_verifier(&self) -> anyhow::Result<Arc<dyn ServerCertVerifier>> {
        let builder =
            WebPkiServerVerifier::builder_with_provider(self.roots.clone(), self.provider.clone());
        Ok(self.or_listed(builder.build()?))
    }

    fn or_listed<V: ?Sized>(&self, verifier: Arc<V>) -> Arc<OrListed<V>> {
        let listed = Arc::clone(&self.listed);
        Arc::new(OrListed { verifier, listed })
    }
}

/// Returns webpki's reason for refusing a certificate, if rustls has no variant of its own for it.
pub(super) fn webpki_error(error: &CertificateError) -> Option<&webpki::Error> {
    match error {
        CertificateError::Other(other) => other.0.downcast_ref(),
        _ => None,
    }
}

/// One of rustls's verifiers, and the certificates that are trusted as they are.
#[derive(Debug)]
struct OrListed<V: ?Sized> {
    verifier: Arc<V>,
    listed: Arc<[CertificateDer<'static>]>,
}

impl<V: ?Sized> OrListed<V> {
    /// Whether `error` is one of the two objections that are waived, and `shown` is a listed
    /// certificate. The verifier checks the dates before it raises either objection, so the dates
    /// are still enforced.
    fn waives(&self, error: &Error, shown: &CertificateDer) -> bool {
        let Error::InvalidCertificate(error) = error else {
            return false;
        };
        let can_be_waived = matches!(error, CertificateError::NotValidForNameContext { .. })
            || webpki_error(error) == Some(&webpki::Error::CaUsedAsEndEntity);
        can_be_waived && self.listed.iter().any(|listed| listed[..] == shown[..])
    }
}

/// Implements the methods that both kinds of verifier have, by delegating to the inner verifier.
macro_rules! delegate_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            shown: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            (self.verifier).verify_tls12_signature(message, shown, signature)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            shown: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            (self.verifier).verify_tls13_signature(message, shown, signature)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.verifier.supported_verify_schemes()
        }
    };
}

impl ClientCertVerifier for OrListed<dyn ClientCertVerifier> {
    fn verify_client_cert(
        &self,
        shown: &CertificateDer,
        issuers: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match self.verifier.verify_client_cert(shown, issuers, now) {
            Err(error) if self.waives(&error, shown) => Ok(ClientCertVerified::assertion()),
            verdict => verdict,
        }
    }

    fn client_auth_mandatory(&self) -> bool {
        self.verifier.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.verifier.root_hint_subjects()
    }

    delegate_signatures!();
}

impl ServerCertVerifier for OrListed<WebPkiServerVerifier> {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        issuers: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match (self.verifier).verify_server_cert(shown, issuers, name, ocsp, now) {
            Err(error) if self.waives(&error, shown) => Ok(ServerCertVerified::assertion()),
            verdict => verdict,
        }
    }

    delegate_signatures!();
}
