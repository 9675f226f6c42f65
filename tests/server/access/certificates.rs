//! Certificates that are made for one test, and a rustls client that trusts them.

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use rcgen::{BasicConstraints, Certificate, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion,
};

use crate::common::Client;

pub type EncryptedClient = Client<StreamOwned<ClientConnection, TcpStream>>;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

pub struct CertifiedKeyPair {
    pub certificate: Certificate,
    pub key: KeyPair,
}

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    pub fn issue(&self) -> CertifiedKeyPair {
        self.issue_for("localhost")
    }

    pub fn issue_for(&self, host: &str) -> CertifiedKeyPair {
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new([host.to_owned()]).unwrap();
        let certificate = params.signed_by(&key, &self.0).unwrap();
        CertifiedKeyPair { certificate, key }
    }

    /// Connects a client that trusts only this authority. The handshake runs when the client is
    /// first used.
    pub fn connect(
        &self,
        address: SocketAddr,
        version: &'static SupportedProtocolVersion,
        identity: Option<&CertifiedKeyPair>,
    ) -> EncryptedClient {
        connect(self.0.der(), address, version, identity)
    }
}

/// Returns the text of a file that the script `fixtures/make` has written.
pub fn fixture(name: &str) -> String {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/server/access/fixtures");
    std::fs::read_to_string(format!("{folder}/{name}")).unwrap()
}

/// Connects a client that trusts only `root`. The client presents `identity` even if its key does
/// not match its certificate.
pub fn connect(
    root: &CertificateDer,
    address: SocketAddr,
    version: &'static SupportedProtocolVersion,
    identity: Option<&CertifiedKeyPair>,
) -> EncryptedClient {
    let mut roots = RootCertStore::empty();
    roots.add(root.clone()).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[version])
        .unwrap()
        .with_root_certificates(roots);
    let config = match identity {
        None => builder.with_no_client_auth(),
        Some(CertifiedKeyPair { certificate, key }) => {
            let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
            let key = provider.key_provider.load_private_key(key).unwrap();
            let shown = CertifiedKey::new(vec![certificate.der().clone()], key);
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(shown)))
        }
    };
    let session = ClientConnection::new(Arc::new(config), "localhost".try_into().unwrap());
    let socket = Client::connect(address).stream.into_inner();
    Client::over(StreamOwned::new(session.unwrap(), socket))
}
