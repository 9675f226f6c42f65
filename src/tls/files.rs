//! Reads certificates and keys, in the forms in which `openssl` writes them. Every error names its
//! file, and says how to convert one that cannot be used.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use memchr::memmem;
use rustls::SignatureAlgorithm;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, SubjectPublicKeyInfoDer};
use rustls::sign::{CertifiedKey, SigningKey, SingleCertAndKey};

use super::der;
use super::purpose::Purpose;
use crate::config::TlsSettings;

/// The types of key that can sign a handshake, as text for an error message.
const KEY_TYPES: &str = "RSA of 2048 to 8192 bits and two primes (not RSA-PSS), \
    ECDSA on P-256, P-384 or P-521, or Ed25519";

/// Reads this server's certificate chain and its key, and checks that they belong together.
pub(super) fn read_identity(
    settings: &TlsSettings,
    provider: &CryptoProvider,
) -> Result<Arc<SingleCertAndKey>> {
    // Drop any trust settings, which do not apply to the certificates that this server presents.
    let entries = read_entries(&settings.chain_cert)?;
    let chain: Vec<_> = entries.into_iter().map(|it| it.certificate).collect();
    let key = read_key(&settings.key, provider)?;
    let (chain_name, key_name) = (settings.chain_cert.display(), settings.key.display());
    // Compare the key and the certificate here, because rustls's own comparison refuses X.509
    // version 1. Only the parser for trust anchors reads that version.
    let certificate = webpki::anchor_from_trusted_cert(&chain[0])
        .with_context(|| format!("bad certificate in {chain_name}"))?;
    let public = webpki::spki_for_anchor(&certificate);
    ensure!(
        signs_for(&*key, &public, provider) || has_point_of(&*key, &public),
        "cannot use the certificate in {chain_name} with the key in {key_name}: \
         the first certificate must be the one for that key"
    );
    Ok(Arc::new(CertifiedKey::new(chain, key).into()))
}

/// Whether `public` verifies a signature made with `key`. Comparing the public keys' bytes instead
/// would fail for a compressed elliptic-curve point.
fn signs_for(
    key: &dyn SigningKey,
    public: &SubjectPublicKeyInfoDer,
    provider: &CryptoProvider,
) -> bool {
    const MESSAGE: &[u8] = b"ringcached checks its key";
    let algorithms = provider.signature_verification_algorithms;
    let signer = key.choose_scheme(&algorithms.supported_schemes());
    let (Some(Ok(signature)), Ok(public)) = (
        signer.map(|signer| signer.sign(MESSAGE)),
        webpki::RawPublicKeyEntity::try_from(public),
    ) else {
        return false;
    };
    (algorithms.all.iter()).any(|&it| public.verify_signature(it, MESSAGE, &signature).is_ok())
}

/// Whether `public` has the same curve point as the ECDSA `key`. This covers certificates that
/// spell out the curve's parameters instead of naming the curve, which webpki cannot read.
fn has_point_of(key: &dyn SigningKey, public: &SubjectPublicKeyInfoDer) -> bool {
    fn point(public: &[u8]) -> Option<&[u8]> {
        let (info, _) = der::split(public)?;
        Some(der::elements(info.contents)?.last()?.contents)
    }
    let is_same =
        |own: SubjectPublicKeyInfoDer| point(&own).is_some() && point(&own) == point(public);
    key.algorithm() == SignatureAlgorithm::ECDSA && key.public_key().is_some_and(is_same)
}

/// Reads the certificates of a CA file, and fails unless all are trusted for `purpose`. Skipping an
/// untrusted certificate would not be enough, since a chain could still lead through it to another
/// certificate in the file.
pub(super) fn read_trusted(path: &Path, purpose: Purpose) -> Result<Vec<CertificateDer<'static>>> {
    let entries = read_entries(path)?;
    ensure!(
        entries.iter().all(|it| purpose.is_allowed_by(&it.settings)),
        "{} has a certificate whose trust settings rule out {}. Remove it from the file, \
         or drop them with `openssl x509 -in FILE -clrtrust -clrreject`",
        path.display(),
        purpose.name()
    );
    Ok(entries.into_iter().map(|it| it.certificate).collect())
}

/// A certificate, and the trust settings that OpenSSL may have appended to it.
struct CertificateEntry {
    certificate: CertificateDer<'static>,
    settings: Vec<u8>,
}

impl CertificateEntry {
    fn new(block: &[u8]) -> Self {
        let settings = der::split(block).map_or(&[][..], |(_, rest)| rest);
        Self {
            certificate: block[..block.len() - settings.len()].to_vec().into(),
            settings: settings.to_vec(),
        }
    }
}

/// Reads every certificate of a PEM file, and fails if there is none.
fn read_entries(path: &Path) -> Result<Vec<CertificateEntry>> {
    let name = path.display();
    let unreadable = || format!("cannot read certificates from {name}");
    let bytes = fs::read(path).with_context(unreadable)?;
    // `openssl x509` writes this label with `-trustout` and with any trust setting.
    let text = pem_text(&bytes).replace(" TRUSTED CERTIFICATE-----", " CERTIFICATE-----");
    let entries: Vec<_> = CertificateDer::pem_slice_iter(text.as_bytes())
        .map(|block| block.map(|block| CertificateEntry::new(&block)))
        .collect::<Result<_, _>>()
        .with_context(unreadable)?;
    ensure!(
        !entries.is_empty(),
        "{name} holds no PEM certificate; `openssl x509 -inform DER -in FILE` converts a binary one"
    );
    Ok(entries)
}

/// Reads the first private key of a PEM file, or the key in a DER file.
fn read_key(path: &Path, provider: &CryptoProvider) -> Result<Arc<dyn SigningKey>> {
    let name = path.display();
    let unreadable = || format!("cannot read a private key from {name}");
    let bytes = fs::read(path).with_context(unreadable)?;
    let key = parse_key(&bytes).with_context(unreadable)?;
    (provider.key_provider.load_private_key(key)).map_err(|_| {
        anyhow!(
            "cannot use the key in {name}: it must be {KEY_TYPES}. \
             Make one with `openssl genrsa -out NEW 2048`, and have the certificate reissued for it"
        )
    })
}

fn parse_key(bytes: &[u8]) -> Result<PrivateKeyDer<'static>> {
    let labelled = PrivateKeyDer::from_pem_slice(pem_text(bytes).as_bytes());
    // Detect the format from the content, since some tools put PKCS#8 under the label of PKCS#1.
    let der = labelled.as_ref().map_or(bytes, PrivateKeyDer::secret_der);
    if let Ok(key) = PrivateKeyDer::try_from(der) {
        return Ok(key.clone_key());
    }
    // An encrypted key has this word, in its PKCS#8 label or in the header of the older formats.
    ensure!(
        memmem::find(bytes, b"ENCRYPTED").is_none(),
        "it has a passphrase; `openssl pkey -in FILE -out NEW` removes that"
    );
    labelled.context("it holds no key in PEM or DER")
}

/// Returns the text of a file, without the byte order mark that some editors put at its start.
fn pem_text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).replace('\u{feff}', "")
}
