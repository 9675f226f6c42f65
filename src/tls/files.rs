//! Reads certificates and keys, in the forms in which `openssl` writes them. Every error names its
//! file, and says how to convert one that cannot be used.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use memchr::memmem;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, SubjectPublicKeyInfoDer};
use rustls::sign::{CertifiedKey, SigningKey, SingleCertAndKey};

use super::options::TlsOptions;

/// The keys that can sign a handshake.
const KEY_TYPES: &str = "RSA of 2048 to 8192 bits, ECDSA on P-256, P-384 or P-521, or Ed25519";

/// This server's certificate chain and its key, which must belong together.
pub(super) fn read_identity(
    options: &TlsOptions,
    provider: &CryptoProvider,
) -> Result<Arc<SingleCertAndKey>> {
    let chain = read_certificates(&options.chain_cert)?;
    let key = read_key(&options.key, provider)?;
    let (chain_name, key_name) = (options.chain_cert.display(), options.key.display());
    // rustls's own comparison refuses X.509 version 1, which only its parser of authorities reads.
    let certificate = webpki::anchor_from_trusted_cert(&chain[0])
        .with_context(|| format!("bad certificate in {chain_name}"))?;
    ensure!(
        signs_for(&*key, &webpki::spki_for_anchor(&certificate), provider),
        "cannot use the certificate in {chain_name} with the key in {key_name}: \
         the first certificate must be the one for that key, and name its curve if it has one"
    );
    Ok(Arc::new(CertifiedKey::new(chain, key).into()))
}

/// Whether `public` verifies what `key` signs. Comparing bytes would miss a compressed point.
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

/// Every certificate of a PEM file, of which there is at least one.
pub(super) fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let name = path.display();
    let unreadable = || format!("cannot read certificates from {name}");
    let bytes = fs::read(path).with_context(unreadable)?;
    let text = pem_text(&bytes);
    // `openssl x509 -trustout` writes this label, and may append settings to the certificate.
    let relabelled = text.replace(" TRUSTED CERTIFICATE-----", " CERTIFICATE-----");
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(relabelled.as_bytes())
        .collect::<Result<_, _>>()
        .with_context(unreadable)?;
    ensure!(
        !certificates.is_empty(),
        "{name} holds no PEM certificate; `openssl x509 -inform DER -in FILE` converts a binary one"
    );
    let is_plain = |certificate| webpki::anchor_from_trusted_cert(certificate).is_ok();
    ensure!(
        relabelled == text || certificates.iter().all(is_plain),
        "{name} has OpenSSL's trust settings, which cannot be honoured; \
         `openssl x509 -in FILE -clrtrust -clrreject` drops them"
    );
    Ok(certificates)
}

/// The first private key of a PEM file, or the key in a DER file.
fn read_key(path: &Path, provider: &CryptoProvider) -> Result<Arc<dyn SigningKey>> {
    let name = path.display();
    let unreadable = || format!("cannot read a private key from {name}");
    let bytes = fs::read(path).with_context(unreadable)?;
    let key = parse_key(&bytes).with_context(unreadable)?;
    (provider.key_provider.load_private_key(key))
        .map_err(|_| anyhow!("cannot use the key in {name}: it must be {KEY_TYPES}"))
}

fn parse_key(bytes: &[u8]) -> Result<PrivateKeyDer<'static>> {
    let labelled = PrivateKeyDer::from_pem_slice(pem_text(bytes).as_bytes());
    // The content decides the format, since tools put PKCS#8 under the label of PKCS#1.
    let der = labelled.as_ref().map_or(bytes, PrivateKeyDer::secret_der);
    if let Ok(key) = PrivateKeyDer::try_from(der) {
        return Ok(key.clone_key());
    }
    // Both the label of PKCS#8 and the header of the older formats have this word.
    ensure!(
        memmem::find(bytes, b"ENCRYPTED").is_none(),
        "it has a passphrase; `openssl pkey -in FILE -out NEW` removes that"
    );
    labelled.context("it holds no key in PEM or DER")
}

/// The text of a file, without the byte order mark that some editors begin it with.
fn pem_text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).replace('\u{feff}', "")
}
