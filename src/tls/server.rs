//! The listeners' TLS configuration, which can be reloaded.

use std::sync::{Arc, RwLock};

use anyhow::{Context, Result};
use rustls::server::WebPkiClientVerifier;
use rustls::{ServerConfig, ServerConnection};

use super::files::{read_certificates, read_key, read_roots};
use super::options::{TlsOptions, provider};
use super::session::Session;

/// What a listener asks of its clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientCerts {
    Ignored,
    /// A certificate may be left out, but one that is shown must verify.
    Optional,
    Required,
}

/// Starts the sessions of every TLS listener.
pub struct Tls {
    options: TlsOptions,
    /// By [`ClientCerts`]. Without a CA file there is only the first.
    configs: RwLock<Vec<Arc<ServerConfig>>>,
}

impl Tls {
    /// Reads the files. An error names the one at fault.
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

    /// A session for a new client. `None` if `certs` needs a CA file and there is none.
    pub fn accept(&self, certs: ClientCerts) -> Option<Session> {
        let config = Arc::clone(self.configs.read().ok()?.get(certs as usize)?);
        Some(Session::new(ServerConnection::new(config).ok()?))
    }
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
