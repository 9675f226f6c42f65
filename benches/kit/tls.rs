//! The client's side of TLS, and the certificate that the kit makes for a server.
//!
//! The client offers one version and one cipher suite, so that every server does the same work.
//! After its handshake a session does no IO: the caller moves the records.

use std::fs;
use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::{ClientConfig, ClientConnection, RootCertStore};

pub const CHAIN_FILE: &str = "chain.pem";
pub const KEY_FILE: &str = "key.pem";
const HOST: &str = "localhost";

/// Opens TLS sessions with one server. It trusts only the certificate that it made for that server.
#[derive(Clone)]
pub struct Connector(Arc<ClientConfig>);

impl Connector {
    /// Writes a self-signed certificate and its key to `directory`, for the server to load.
    pub fn with_new_certificate(directory: &Path) -> Result<Self> {
        let made = rcgen::generate_simple_self_signed([HOST.to_owned()])?;
        fs::write(directory.join(CHAIN_FILE), made.cert.pem())?;
        fs::write(directory.join(KEY_FILE), made.signing_key.serialize_pem())?;
        let mut roots = RootCertStore::empty();
        roots.add(made.cert.der().clone())?;
        let provider = CryptoProvider {
            cipher_suites: vec![aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256],
            ..aws_lc_rs::default_provider()
        };
        let mut config = ClientConfig::builder_with_provider(provider.into())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_root_certificates(roots)
            .with_no_client_auth();
        config.resumption = Resumption::disabled();
        Ok(Self(config.into()))
    }

    /// Runs the handshake on `stream`, and blocks until the client's last message has been sent.
    pub fn handshake(&self, stream: &mut (impl Read + Write)) -> Result<TlsClientSession> {
        let mut connection = ClientConnection::new(self.0.clone(), HOST.try_into()?)?;
        // A batch is encrypted whole, however large its values are.
        connection.set_buffer_limit(None);
        while connection.is_handshaking() || connection.wants_write() {
            (connection.complete_io(stream)).context("the TLS handshake failed")?;
        }
        Ok(TlsClientSession(connection))
    }
}

pub struct TlsClientSession(ClientConnection);

impl TlsClientSession {
    /// Replaces the plaintext in `buffer` with the TLS records that carry it.
    pub fn encrypt(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        self.0.writer().write_all(buffer)?;
        buffer.clear();
        while self.0.wants_write() {
            self.0.write_tls(buffer)?;
        }
        Ok(())
    }

    /// Decrypts the complete records and appends their contents to `plaintext`. The session keeps
    /// an incomplete record for the next call.
    pub fn decrypt(&mut self, mut records: &[u8], plaintext: &mut Vec<u8>) -> Result<()> {
        while !records.is_empty() {
            let taken = self.0.read_tls(&mut records)?;
            ensure!(taken > 0, "the server ended the TLS session");
            let ready = self.0.process_new_packets()?.plaintext_bytes_to_read();
            let start = plaintext.len();
            plaintext.resize(start + ready, 0);
            self.0.reader().read_exact(&mut plaintext[start..])?;
        }
        Ok(())
    }
}
