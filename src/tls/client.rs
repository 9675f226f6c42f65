//! The TLS client, which connects to another server with this server's own certificate and CA.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};

use super::failure::HandshakeError;
use super::files;
use super::provider::{provider, versions};
use super::purpose::Purpose;
use super::trust::Trust;
use crate::config::TlsSettings;
use crate::sync::lock;

/// Opens TLS connections to a primary.
pub struct TlsClient {
    settings: TlsSettings,
    config: Mutex<Arc<ClientConfig>>,
}

impl TlsClient {
    /// Reads the certificate, key and CA files. An error names the file at fault.
    pub fn load(settings: TlsSettings) -> Result<Self> {
        let config = Mutex::new(load_config(&settings)?);
        Ok(Self { settings, config })
    }

    /// Runs the TLS handshake on `socket`, and returns the encrypted stream. The server's
    /// certificate must name the host of `address`, which is `host:port`, or must itself be a
    /// trusted certificate.
    pub fn connect(
        &self,
        address: &str,
        mut socket: TcpStream,
    ) -> Result<impl Read + Write + use<>> {
        let mut config = lock(&self.config);
        // Reload the files, so that renewed certificates are used. If the process may no longer
        // read them, keep the previous configuration.
        if let Ok(renewed) = load_config(&self.settings) {
            *config = renewed;
        }
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())?;
        let mut session = ClientConnection::new(Arc::clone(&config), name)?;
        drop(config);
        while session.is_handshaking() {
            (session.complete_io(&mut socket).map_err(explain)).context("TLS handshake failed")?;
        }
        Ok(StreamOwned::new(session, socket))
    }
}

fn explain(error: io::Error) -> anyhow::Error {
    match error
        .get_ref()
        .and_then(|inner| inner.downcast_ref::<rustls::Error>())
    {
        Some(error) => HandshakeError::from(error).into(),
        None if matches!(
            error.kind(),
            io::ErrorKind::WouldBlock | io::ErrorKind::UnexpectedEof
        ) =>
        {
            HandshakeError::Unfinished.into()
        }
        None => error.into(),
    }
}

/// Builds the client's configuration. Without a CA file, the client trusts the certificates of this
/// server's own chain.
fn load_config(settings: &TlsSettings) -> Result<Arc<ClientConfig>> {
    let provider = provider();
    let trusted = settings.ca_cert.as_ref().unwrap_or(&settings.chain_cert);
    let verifier = Trust::read(trusted, Purpose::Server, &provider)?.server_verifier()?;
    let identity = files::read_identity(settings, &provider)?;
    let config = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(versions(settings.min_version))?
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_client_cert_resolver(identity);
    Ok(Arc::new(config))
}
