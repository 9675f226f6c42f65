//! Which certificates of peers are trusted: those that the authorities in a file have issued, and
//! those in the file itself.
//!
//! rustls's verifiers do all the checking: dates, chains, and the peer's proof that it has the key.
//! They take no certificate that is marked as an authority for a peer's own, and none without a
//! subjectAltName for a server's, and `openssl req -x509` makes just that. [`OrListed`] waives those
//! two objections for a certificate that is in the file byte for byte. That lets nobody new in: the
//! holder of its key could issue itself a certificate with any name and purpose. An authority with
//! name constraints could not, so it gets no waiver.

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

    /// Checks the certificates that clients show: first where they may show none, then where they must.
    pub(super) fn client_verifiers(&self) -> anyhow::Result<[Arc<dyn ClientCertVerifier>; 2]> {
        let required =
            WebPkiClientVerifier::builder_with_provider(self.roots.clone(), self.provider.clone());
        let optional = required.clone().allow_unauthenticated();
        Ok([
            self.or_listed(optional.build()?),
            self.or_listed(required.build()?),
        ])
    }

    /// Checks the certificate of a primary.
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

/// The reason for which webpki refused a certificate, where rustls has no name of its own for it.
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
    /// The dates are checked before either objection is raised, so they still hold.
    fn waives(&self, error: &Error, shown: &CertificateDer) -> bool {
        let Error::InvalidCertificate(error) = error else {
            return false;
        };
        let can_be_waived = matches!(error, CertificateError::NotValidForNameContext { .. })
            || webpki_error(error) == Some(&webpki::Error::CaUsedAsEndEntity);
        can_be_waived && self.listed.iter().any(|listed| listed[..] == shown[..])
    }
}

/// The methods that both kinds of verifier have, passed on unchanged.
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
