//! Tests of which certificates a server and a replica trust, and of what they log when they refuse
//! one.

use std::io::Write;

use rcgen::{BasicConstraints, CertificateParams, GeneralSubtree, IsCa, KeyPair, NameConstraints};
use rustls::version::{TLS12, TLS13};

use super::certificates::{Authority, CertifiedKeyPair, fixture};
use super::setup::{TlsSetup, is_served};
use crate::common::{Client, ServerProcess, on_both_drivers, run_to_end, wait_until};

const MUTUAL: [&str; 2] = ["-o", "ssl_verify_mode=2"];

/// Makes a certificate as `openssl req -x509` does: marked as an authority, and with no
/// subjectAltName.
fn self_signed(change: impl FnOnce(&mut CertificateParams)) -> CertifiedKeyPair {
    let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    change(&mut params);
    let certificate = params.self_signed(&key).unwrap();
    CertifiedKeyPair { certificate, key }
}

fn expired() -> CertifiedKeyPair {
    self_signed(|params| params.not_after = rcgen::date_time_ymd(2001, 1, 1))
}

/// Writes the files of a server that presents `identity` and trusts the `listed` certificates.
fn node(identity: &CertifiedKeyPair, listed: &[&CertifiedKeyPair]) -> TlsSetup {
    let setup = TlsSetup::new();
    setup.install(identity);
    setup.write(
        "ca",
        &listed
            .iter()
            .map(|it| it.certificate.pem())
            .collect::<String>(),
    );
    setup
}

/// Starts a primary that requires client certificates, and its replica. The second address of each
/// server speaks plain text.
fn pair(primary: &TlsSetup, replica: &TlsSetup) -> [ServerProcess; 2] {
    let start = |setup: &TlsSetup, role: &[&str]| {
        ServerProcess::start(&setup.args(&[&["-t", "1", "-l", "notls:127.0.0.2:0"], role].concat()))
    };
    let primary = start(primary, &[&MUTUAL[..], &["--allow-replicas"]].concat());
    assert_eq!(
        Client::connect(primary.addresses[1]).set("k", "v"),
        "STORED"
    );
    let address = format!("localhost:{}", primary.addresses[0].port());
    [primary, start(replica, &["--replica-of", &address])]
}

fn has_copied(replica: &ServerProcess) -> bool {
    Client::connect(replica.addresses[1]).get("k").is_some()
}

#[track_caller]
fn await_log(server: &ServerProcess, text: &str) -> String {
    wait_until(&format!("the log has \"{text}\""), || {
        server.log().contains(text)
    });
    server.log_line(text).unwrap()
}

#[test]
fn a_client_is_let_in_with_the_very_certificate_that_is_listed_and_its_key() {
    let (setup, listed, expired) = (TlsSetup::new(), self_signed(|_| {}), expired());
    let early = self_signed(|params| params.not_before = rcgen::date_time_ymd(3000, 1, 1));
    let file = [&listed, &expired, &early].map(|it| it.certificate.pem());
    setup.write("ca", &(setup.authority.pem() + &file.concat()));
    // This certificate has the same subject name as the listed one.
    let unlisted = self_signed(|_| {});
    let copied = CertifiedKeyPair {
        certificate: listed.certificate.clone(),
        key: KeyPair::generate().unwrap(),
    };
    let issued = setup.authority.issue();
    for mode in ["ssl_verify_mode=1", "ssl_verify_mode=2"] {
        on_both_drivers(&setup.args(&["-o", mode]), |server| {
            for version in [&TLS12, &TLS13] {
                let served = |it| {
                    is_served(
                        setup
                            .authority
                            .connect(server.addresses[0], version, Some(it)),
                    )
                };
                assert_eq!([&listed, &issued].map(served), [true; 2]);
                assert_eq!(
                    [&unlisted, &copied, &expired, &early].map(served),
                    [false; 4]
                );
            }
            for cause in [
                "is not in ssl_ca_cert",
                "BadSignature",
                "has expired",
                "not valid yet",
            ] {
                await_log(server, cause);
            }
        });
    }
}

#[test]
fn a_replica_and_its_primary_trust_each_others_listed_certificates() {
    for is_ca in [
        IsCa::Ca(BasicConstraints::Unconstrained),
        IsCa::ExplicitNoCa,
    ] {
        let [a, b] = [(); 2].map(|()| self_signed(|params| params.is_ca = is_ca));
        let files = [node(&a, &[&b]), node(&b, &[&a])];
        let [_primary, replica] = pair(&files[0], &files[1]);
        wait_until("the replica has the item", || has_copied(&replica));
    }
}

#[test]
fn a_replica_refuses_any_other_primary_and_says_why() {
    let (own, unlisted, expired) = (self_signed(|_| {}), self_signed(|_| {}), expired());
    let constrained = self_signed(|params| {
        params.name_constraints = Some(NameConstraints {
            permitted_subtrees: vec![GeneralSubtree::DnsName("elsewhere".to_owned())],
            excluded_subtrees: Vec::new(),
        });
    });
    let authority = Authority::new();
    let replica_files = node(&own, &[]);
    let listed = [&expired, &constrained].map(|it| it.certificate.pem());
    replica_files.write("ca", &(authority.pem() + &listed.concat()));
    for (identity, cause) in [
        (&unlisted, "is not in ssl_ca_cert"),
        (&expired, "has expired"),
        (&constrained, "has name constraints"),
        (&authority.issue_for("elsewhere"), "does not name this host"),
    ] {
        let [_primary, replica] = pair(&node(identity, &[&own]), &replica_files);
        await_log(&replica, cause);
        assert!(!has_copied(&replica));
    }
}

#[test]
fn a_peers_certificate_of_version_1_is_refused_with_the_way_to_reissue_it() {
    let [old, new] = ["version1.crt", "p256.crt"].map(|chain| {
        let setup = TlsSetup::new();
        for (file, name) in [("cert", chain), ("key", "p256.key"), ("ca", "ca.crt")] {
            setup.write(file, &fixture(name));
        }
        setup
    });
    for (servers, refuser) in [(pair(&new, &old), 0), (pair(&old, &new), 1)] {
        assert!(await_log(&servers[refuser], "version 1").contains("-extfile"));
        assert!(!has_copied(&servers[1]));
    }
}

#[test]
fn a_ca_file_with_trust_settings_is_used_only_for_what_they_allow() {
    let files = |trusted| {
        let setup = TlsSetup::new();
        for (file, name) in [("cert", "p256.crt"), ("key", "p256.key"), ("ca", trusted)] {
            setup.write(file, &fixture(name));
        }
        setup
    };
    let (primary, replica) = (files("ca-for-clients.crt"), files("ca.crt"));
    let [_primary, replica] = pair(&primary, &replica);
    wait_until("the replica has the item", || has_copied(&replica));

    let follow = ["--replica-of", "127.0.0.1:1"];
    for (trusted, role, purpose) in [
        ("ca-not-for-clients.crt", &MUTUAL, "clientAuth"),
        ("p256-for-servers.crt", &MUTUAL, "clientAuth"),
        ("ca-for-clients.crt", &follow, "serverAuth"),
    ] {
        let output = run_to_end(&mut ServerProcess::command(&files(trusted).args(role)));
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success());
        assert!(
            message.contains(&format!("rule out {purpose}")),
            "{message}"
        );
    }
}

#[test]
fn a_failed_handshake_is_logged_with_its_client_and_cause() {
    let (setup, stranger) = (TlsSetup::new(), Authority::new());
    on_both_drivers(&setup.args(&MUTUAL), |server| {
        let (address, member) = (server.addresses[0], setup.authority.issue());
        // Neither a probe of the port nor a successful client may be logged as a failure.
        drop(server.connect());
        assert!(is_served(setup.authority.connect(
            address,
            &TLS13,
            Some(&member)
        )));

        let mut plain = server.connect();
        plain.send("version\r\n");
        let line = await_log(server, "does not speak TLS");
        assert!(line.contains(&plain.socket().local_addr().unwrap().to_string()));
        assert!(!is_served(setup.connect(server)));
        await_log(server, "showed no certificate");
        assert!(!is_served(stranger.connect(address, &TLS13, None)));
        await_log(server, "refused us with the alert");
        server.connect().socket().write_all(&[22, 3, 1]).unwrap();
        await_log(server, "before the end");
        assert_eq!(server.log().matches("TLS handshake").count(), 4);
    });
}

#[test]
fn a_flood_of_failed_handshakes_makes_few_lines_and_hides_no_other_cause() {
    let setup = TlsSetup::new();
    on_both_drivers(&setup.args(&MUTUAL), |server| {
        for _ in 0..100 {
            let mut plain = server.connect();
            plain.send("version\r\n");
            plain.rest();
        }
        assert!(!is_served(setup.connect(server)));
        await_log(server, "showed no certificate");
        assert_eq!(server.log().matches("does not speak TLS").count(), 5);
    });
}
