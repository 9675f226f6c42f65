//! TLS towards another server, with this one's own certificate and CA.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};

use super::files;
use super::options::{TlsOptions, provider};

/// Opens TLS connections to a primary.
pub struct TlsClient {
    options: TlsOptions,
    config: Mutex<Arc<ClientConfig>>,
}

impl TlsClient {
    /// Reads the files. An error names the one at fault.
    pub fn load(options: TlsOptions) -> Result<Self> {
        let config = Mutex::new(load_config(&options)?);
        Ok(Self { options, config })
    }

    /// The server's certificate must name the host of `address`, which is `host:port`.
    pub fn connect(&self, address: &str, socket: TcpStream) -> Result<impl Read + Write + use<>> {
        let mut config = self.config.lock().expect("a panic ends the process");
        // Renewed files are picked up, if the process may still read them.
        if let Ok(renewed) = load_config(&self.options) {
            *config = renewed;
        }
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())?;
        let session = ClientConnection::new(Arc::clone(&config), name)?;
        Ok(StreamOwned::new(session, socket))
    }
}

/// Without a CA file, it trusts the certificates of its own chain.
fn load_config(options: &TlsOptions) -> Result<Arc<ClientConfig>> {
    let roots = files::read_roots(options.ca_cert.as_ref().unwrap_or(&options.chain_cert))?;
    let config = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(options.versions())?
        .with_root_certificates(roots)
        .with_client_auth_cert(
            files::read_certificates(&options.chain_cert)?,
            files::read_key(&options.key)?,
        )
        .context("cannot use the certificate as a client's")?;
    Ok(Arc::new(config))
}
