//! TLS through rustls: the certificates, which can be reloaded, and one connection's session.

use std::io::{BufRead, IoSlice, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, RwLock};

use anyhow::{Context, Result, ensure};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::version::{TLS12, TLS13};
use rustls::{RootCertStore, ServerConfig, ServerConnection, SupportedProtocolVersion};

/// What a listener asks of its clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientCerts {
    Ignored,
    /// A certificate may be left out, but one that is shown must verify.
    Optional,
    Required,
}

#[derive(Clone, Debug)]
pub struct TlsOptions {
    pub chain_cert: PathBuf,
    pub key: PathBuf,
    pub ca_cert: Option<PathBuf>,
    pub allow_tls12: bool,
}

pub struct Tls {
    options: TlsOptions,
    /// By [`ClientCerts`]. Without a CA file there is only the first.
    configs: RwLock<Vec<Arc<ServerConfig>>>,
}

impl Tls {
    pub fn load(options: TlsOptions) -> Result<Self> {
        let configs = RwLock::new(load_configs(&options)?);
        Ok(Self { options, configs })
    }

    /// Reads the files again, for new connections. On failure the old certificates stay.
    pub fn refresh(&self) -> Result<()> {
        let configs = load_configs(&self.options)?;
        *self.configs.write().expect("a panic ends the process") = configs;
        Ok(())
    }

    pub fn accept(&self, certs: ClientCerts) -> Option<Session> {
        let config = Arc::clone(self.configs.read().ok()?.get(certs as usize)?);
        let mut session = ServerConnection::new(config).ok()?;
        // The stream hands over a bounded piece at a time.
        session.set_buffer_limit(None);
        Some(Session {
            state: session,
            partial_bytes: 0,
        })
    }
}

impl TlsOptions {
    pub(super) fn versions(&self) -> &'static [&'static SupportedProtocolVersion] {
        static NEWEST_FIRST: [&SupportedProtocolVersion; 2] = [&TLS13, &TLS12];
        &NEWEST_FIRST[..=usize::from(self.allow_tls12)]
    }
}

pub(super) fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let certificates =
        CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let certificates = certificates
        .with_context(|| format!("cannot read certificates from {}", path.display()))?;
    ensure!(
        !certificates.is_empty(),
        "{} holds no PEM certificate",
        path.display()
    );
    Ok(certificates)
}

pub(super) fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_file(path)
        .with_context(|| format!("cannot read a private key from {}", path.display()))
}

pub(super) fn read_roots(path: &Path) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in read_certificates(path)? {
        roots
            .add(certificate)
            .with_context(|| format!("bad CA certificate in {}", path.display()))?;
    }
    Ok(roots)
}

pub(super) fn provider() -> Arc<CryptoProvider> {
    // rustls prefers aws-lc-rs for its post-quantum key exchange. ring builds in a fraction of the time.
    #[allow(deprecated)]
    Arc::new(rustls::crypto::ring::default_provider())
}

fn load_configs(options: &TlsOptions) -> Result<Vec<Arc<ServerConfig>>> {
    let chain = read_certificates(&options.chain_cert)?;
    let (key, provider) = (read_key(&options.key)?, provider());
    let mut verifiers = vec![WebPkiClientVerifier::no_client_auth()];
    if let Some(path) = &options.ca_cert {
        let roots = read_roots(path)?;
        let verifier =
            WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider.clone());
        verifiers.extend([
            verifier.clone().allow_unauthenticated().build()?,
            verifier.build()?,
        ]);
    }
    let config = |verifier| {
        let builder = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(options.versions())?
            .with_client_cert_verifier(verifier);
        let config = builder
            .with_single_cert(chain.clone(), key.clone_key())
            .with_context(|| {
                let (chain, key) = (options.chain_cert.display(), options.key.display());
                format!("cannot use the certificate in {chain} with the key in {key}")
            })?;
        Ok(Arc::new(config))
    };
    verifiers.into_iter().map(config).collect()
}

/// The longest record, and the longest handshake message that rustls takes.
const MAX_RECORD_BYTES: usize = 18 << 10;
const MAX_HANDSHAKE_BYTES: usize = 64 << 10;

pub struct Session {
    state: ServerConnection,
    /// What has arrived since the last whole record, which rustls is buffering.
    partial_bytes: usize,
}

impl Session {
    pub fn is_handshaking(&self) -> bool {
        self.state.is_handshaking()
    }

    /// Passes what `wire` decrypts to on to `deliver`. True if the client has said that it is done.
    pub fn decrypt(&mut self, mut wire: &[u8], mut deliver: impl FnMut(&[u8])) -> Result<bool> {
        while !wire.is_empty() {
            self.partial_bytes += self.state.read_tls(&mut wire)?;
            let was_handshaking = self.is_handshaking();
            let state = self.state.process_new_packets()?;
            if was_handshaking && !self.is_handshaking() {
                self.partial_bytes = 0;
            }
            let mut reader = self.state.reader();
            while let Ok(plain @ [_, ..]) = reader.fill_buf() {
                deliver(plain);
                let len = plain.len();
                reader.consume(len);
                self.partial_bytes = 0;
            }
            if state.peer_has_closed() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Appends to `wire` what the session has to say, ending with `plain` encrypted.
    pub fn encrypt(&mut self, plain: &[IoSlice], wire: &mut Vec<u8>) {
        // Neither can fail: the session has no buffer limit, and a Vec takes every write.
        let _ = self.state.writer().write_vectored(plain);
        while self.state.wants_write() && self.state.write_tls(wire).is_ok() {}
    }

    /// About how much of the client's input it holds.
    pub fn buffered_bytes(&self) -> usize {
        match self.is_handshaking() {
            true => self.partial_bytes.min(MAX_HANDSHAKE_BYTES),
            false => self.partial_bytes.min(MAX_RECORD_BYTES),
        }
    }

    pub fn has_output(&self) -> bool {
        self.state.wants_write()
    }

    /// Says goodbye, unless that has been done.
    pub fn close(&mut self) {
        self.state.send_close_notify();
    }
}
