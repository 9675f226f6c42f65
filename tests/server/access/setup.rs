//! The files and flags of a server that speaks TLS.

use std::fs;
use std::io::{BufRead, Write};
use std::path::PathBuf;

use rustls::version::TLS13;
use tempfile::TempDir;

use super::certificates::{Authority, CertifiedKeyPair, EncryptedClient};
use crate::common::ServerProcess;

/// A certificate authority, and the files of a server certificate that it has issued.
pub struct TlsSetup {
    pub authority: Authority,
    directory: TempDir,
    options: String,
}

impl TlsSetup {
    pub fn new() -> Self {
        let (authority, directory) = (Authority::new(), tempfile::tempdir().unwrap());
        let at = directory.path().display();
        let options = format!("ssl_chain_cert={at}/cert,ssl_key={at}/key,ssl_ca_cert={at}/ca");
        let setup = Self {
            authority,
            directory,
            options,
        };
        setup.write("ca", &setup.authority.pem());
        setup.install_certificate_from(&setup.authority);
        setup
    }

    /// Returns the path of one of the files. `name` is `cert`, `key` or `ca`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    pub fn install_certificate_from(&self, authority: &Authority) {
        self.install(&authority.issue());
    }

    pub fn install(&self, identity: &CertifiedKeyPair) {
        self.write("cert", &identity.certificate.pem());
        self.write("key", &identity.key.serialize_pem());
    }

    pub fn args<'a>(&'a self, more: &[&'a str]) -> Vec<&'a str> {
        [&["-Z", "-o", &self.options], more].concat()
    }

    pub fn connect(&self, server: &ServerProcess) -> EncryptedClient {
        self.authority.connect(server.addresses[0], &TLS13, None)
    }
}

/// Whether the handshake succeeds and a request is answered.
pub fn is_served(mut client: EncryptedClient) -> bool {
    let mut line = String::new();
    let sent = client.stream.get_mut().write_all(b"mn\r\n");
    sent.and_then(|()| client.stream.read_line(&mut line))
        .is_ok()
        && line == "MN\r\n"
}
