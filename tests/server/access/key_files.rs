//! Tests of the certificates and keys that `openssl` makes. The server must either start with them,
//! or say what to do instead.

use std::fs;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::version::{TLS12, TLS13};

use super::certificates::{connect, fixture};
use super::setup::{TlsSetup, is_served};
use crate::common::{ServerProcess, run_to_end};

fn setup(chain: &str, key: impl AsRef<[u8]>) -> TlsSetup {
    let setup = TlsSetup::new();
    setup.write("cert", chain);
    fs::write(setup.path("key"), key).unwrap();
    setup
}

#[track_caller]
fn assert_serves(chain: &str, key: impl AsRef<[u8]>) {
    let server = ServerProcess::start(&setup(chain, key).args(&["-t", "1"]));
    let root = CertificateDer::from_pem_slice(fixture("ca.crt").as_bytes()).unwrap();
    for version in [&TLS12, &TLS13] {
        assert!(is_served(connect(
            &root,
            server.addresses[0],
            version,
            None
        )));
    }
}

#[track_caller]
fn assert_refused(chain: &str, key: &str, advice: &str) {
    let setup = setup(chain, key);
    let output = run_to_end(&mut ServerProcess::command(&setup.args(&[])));
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success());
    assert!(
        message.contains("/key") && message.contains(advice),
        "{message}"
    );
}

#[test]
fn every_common_type_of_key_is_served() {
    for name in ["rsa", "p256", "p384", "p521", "ed25519"] {
        assert_serves(
            &fixture(&format!("{name}.crt")),
            fixture(&format!("{name}.key")),
        );
    }
}

#[test]
fn a_key_is_read_by_its_content_whatever_its_label() {
    let relabel = |name, from: &str, to: &str| {
        let [from, to] = [from, to].map(|kind| format!("{kind} KEY-----"));
        assert!(fixture(name).contains(&from));
        fixture(name).replace(&from, &to)
    };
    let (rsa, p256) = (fixture("rsa.crt"), fixture("p256.crt"));
    assert_serves(&rsa, relabel("rsa-pkcs8.key", "PRIVATE", "RSA PRIVATE"));
    assert_serves(&rsa, relabel("rsa.key", "RSA PRIVATE", "PRIVATE"));
    assert_serves(&p256, relabel("p256.key", "EC PRIVATE", "PRIVATE"));
}

#[test]
fn a_key_may_be_in_der() {
    for (chain, key) in [
        ("rsa.crt", "rsa.key"),
        ("rsa.crt", "rsa-pkcs8.key"),
        ("p256.crt", "p256.key"),
    ] {
        let key = PrivateKeyDer::from_pem_slice(fixture(key).as_bytes()).unwrap();
        assert_serves(&fixture(chain), key.secret_der());
    }
}

#[test]
fn pem_may_be_dressed_as_tools_and_editors_leave_it() {
    let (chain, key) = (fixture("rsa.crt"), fixture("rsa.key"));
    assert_serves(&chain.replace(" CERTIFICATE", " TRUSTED CERTIFICATE"), &key);
    let windows = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    assert_serves(&windows(&chain), windows(&key));
    let bundle =
        format!("Bag Attributes\n    friendlyName: cache\n{key}subject=CN = localhost\n{chain}");
    assert_serves(&bundle, &bundle);
}

#[test]
fn a_certificate_of_version_1_must_still_match_its_key() {
    let chain = fixture("version1.crt");
    let server = ServerProcess::start(&setup(&chain, fixture("p256.key")).args(&["-t", "1"]));
    assert_eq!(server.addresses.len(), 1);
    assert_refused(&chain, &fixture("rsa.key"), "must be the one for that key");
}

/// The rustls client cannot verify such a certificate, so `tests/interop` tests the handshake.
#[test]
fn a_certificate_that_spells_out_its_curve_must_still_match_its_key() {
    let chain = fixture("explicit.crt");
    let server = ServerProcess::start(&setup(&chain, fixture("explicit.key")).args(&["-t", "1"]));
    assert_eq!(server.addresses.len(), 1);
    assert_refused(&chain, &fixture("p256.key"), "must be the one for that key");
}

#[test]
fn the_trust_settings_of_the_servers_own_certificate_are_not_sent() {
    assert_serves(&fixture("p256-for-servers.crt"), fixture("p256.key"));
}

#[test]
fn a_key_that_cannot_be_used_stops_the_start_with_advice() {
    let chain = fixture("p256.crt");
    assert_refused(&chain, &fixture("encrypted-pkcs8.key"), "passphrase");
    assert_refused(&chain, &fixture("encrypted-sec1.key"), "passphrase");
    for key in ["ed448.key", "rsa-pss.key", "rsa-three-primes.key"] {
        assert_refused(&chain, &fixture(key), "it must be RSA");
        assert_refused(&chain, &fixture(key), "have the certificate reissued");
    }
    assert_refused(&chain, &chain, "holds no key");
    assert_refused(&chain, "", "holds no key");
}
