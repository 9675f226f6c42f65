//! The listeners' TLS configuration, which can be reloaded.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, RwLock};
use std::time::{Duration, Instant};

use anyhow::Result;
use rustls::server::WebPkiClientVerifier;
use rustls::{ServerConfig, ServerConnection};

use super::failure::FailureLog;
use super::files;
use super::provider::{provider, versions};
use super::purpose::Purpose;
use super::session::TlsSession;
use super::trust::Trust;
use crate::config::TlsSettings;
use crate::sync::{NO_PANIC, lock};

/// Whether a listener asks its clients for certificates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientCerts {
    Ignored,
    /// A certificate may be left out, but one that is shown must verify.
    Optional,
    Required,
}

/// Starts the sessions of every TLS listener.
pub struct Tls {
    settings: TlsSettings,
    /// One configuration for each variant of [`ClientCerts`], in the order of the variants. Without
    /// a CA file there is only the first.
    configs: RwLock<Vec<Arc<ServerConfig>>>,
    read_at: Mutex<Instant>,
    failures: Arc<FailureLog>,
}

impl Tls {
    /// Reads the certificate, key and CA files. An error names the file at fault.
    pub fn load(settings: TlsSettings) -> Result<Self> {
        let configs = RwLock::new(load_configs(&settings)?);
        Ok(Self {
            settings,
            configs,
            read_at: Mutex::new(Instant::now()),
            failures: Arc::default(),
        })
    }

    /// Returns the settings that the configuration was loaded from.
    pub fn settings(&self) -> &TlsSettings {
        &self.settings
    }

    /// Reads the files again, for new connections. On failure the old certificates stay.
    pub fn refresh(&self) -> Result<()> {
        let configs = load_configs(&self.settings)?;
        *self.configs.write().expect(NO_PANIC) = configs;
        *lock(&self.read_at) = Instant::now();
        Ok(())
    }

    /// Returns the time since the certificates in use were read.
    pub fn age(&self) -> Duration {
        lock(&self.read_at).elapsed()
    }

    /// Starts a session for a new client. Returns `None` if `certs` needs a CA file and there is
    /// none.
    pub fn accept(&self, certs: ClientCerts, client: Option<SocketAddr>) -> Option<TlsSession> {
        let config = Arc::clone(self.configs.read().ok()?.get(certs as usize)?);
        let state = ServerConnection::new(config).ok()?;
        Some(TlsSession::new(state, client, Arc::clone(&self.failures)))
    }
}

fn load_configs(settings: &TlsSettings) -> Result<Vec<Arc<ServerConfig>>> {
    let provider = provider();
    let identity = files::read_identity(settings, &provider)?;
    let mut verifiers = vec![WebPkiClientVerifier::no_client_auth()];
    if let Some(path) = &settings.ca_cert {
        verifiers.extend(Trust::read(path, Purpose::Client, &provider)?.client_verifiers()?);
    }
    let config = |verifier| {
        let config = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(versions(settings.min_version))?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(identity.clone());
        Ok(Arc::new(config))
    };
    verifiers.into_iter().map(config).collect()
}
