use super::{assert_refused, config};
use crate::config::{Protocol, TlsMode};

const TLS: &str = "-Z -o ssl_chain_cert=c.pem,ssl_ca_cert=ca.pem";

fn tcp(line: &str) -> Vec<String> {
    config(line)
        .network
        .listeners
        .iter()
        .map(|listener| listener.address.to_string())
        .collect()
}

#[test]
fn the_default_is_loopback() {
    assert_eq!(tcp(""), ["127.0.0.1:11211"]);
    assert!(config("-p 5").network.default_listen);
    assert!(!config("-l 127.0.0.1").network.default_listen);
}

#[test]
fn addresses_add_up_and_take_the_port_of_p_unless_they_name_one() {
    assert_eq!(
        tcp("-l 127.0.0.1,127.0.0.2:7 -l ::1,[::1]:8,[::2],127.0.0.1:5 -p 5"),
        [
            "127.0.0.1:5",
            "127.0.0.2:7",
            "[::1]:5",
            "[::1]:8",
            "[::2]:5"
        ]
    );
    assert!(tcp("-l localhost:9").contains(&"127.0.0.1:9".to_owned()));
}

#[test]
fn prefixes_override_tls_and_protocol_for_one_address() {
    let listen = "127.0.0.1:1,notls:127.0.0.1:2,btls:proto[binary]:[::1]:3,mtls:proto_auto_:tag[x]:127.0.0.1:4";
    let config = config(&format!("{TLS},ssl_verify_mode=1 -B ascii -l {listen}"));
    let modes: Vec<_> = config
        .network
        .listeners
        .iter()
        .map(|listener| (listener.tls, listener.protocol))
        .collect();
    let expected = [
        (TlsMode::RequestClientCert, Protocol::Ascii),
        (TlsMode::Off, Protocol::Ascii),
        (TlsMode::ServerOnly, Protocol::Binary),
        (TlsMode::RequireClientCert, Protocol::Auto),
    ];
    assert_eq!(modes, expected);
}

#[test]
fn port_zero_turns_tcp_off_but_in_an_address_means_a_free_port() {
    assert!(tcp("-p 0 -s /s").is_empty());
    assert!(tcp("-p 0 -U 5 -l 127.0.0.1:7").is_empty());
    assert_eq!(
        tcp("-l 127.0.0.1:0,127.0.0.1:0"),
        ["127.0.0.1:0", "127.0.0.1:0"]
    );
    assert_refused("-p 0", "nothing to listen on");
}

#[test]
fn a_unix_socket_turns_the_network_off_unless_it_is_asked_for() {
    let alone = config("-s /s -U 5");
    assert!(alone.network.listeners.is_empty() && alone.network.udp_addresses.is_empty());
    assert_eq!(tcp("-s /s -p 5"), ["127.0.0.1:5"]);
    assert_eq!(tcp("-s /s -l ::1"), ["[::1]:11211"]);
}

#[test]
fn udp_is_served_on_each_host_and_warns_beyond_loopback() {
    let local = config("-l 127.0.0.1:1,127.0.0.1:2 -U 5");
    assert_eq!(
        local.network.udp_addresses,
        ["127.0.0.1:5".parse().unwrap()]
    );
    assert!(local.warnings.is_empty());
    assert!(config("-l 0.0.0.0 -U 5").warnings[0].contains("beyond loopback"));
    assert_eq!(tcp("-U 5"), ["127.0.0.1:5"]);
}

#[test]
fn udp_cannot_open_a_way_around_client_certificates() {
    assert_refused(&format!("{TLS},ssl_verify_mode=2 -U 5"), "UDP has no TLS");
}

#[test]
fn malformed_addresses_are_refused_with_the_cause() {
    assert_refused("-l 127.0.0.1:99999", "'99999' is not a port");
    assert_refused("-l [::1", "closing ]");
    assert_refused("-l :11211", "address is missing");
    assert_refused("-l tls:127.0.0.1:5", "known prefix");
    assert_refused("-l proto[proxy]:127.0.0.1", "proto[proxy] is not supported");
    assert_refused("-l mtls:127.0.0.1", "need -Z");
    assert_refused("-l 127.0.0.1,proto[ascii]:127.0.0.1", "twice");
}

#[test]
fn a_bare_metrics_port_is_on_loopback() {
    for text in ["9150", ":9150", "127.0.0.1:9150"] {
        assert_eq!(
            config(&format!("--metrics {text}")).network.metrics,
            "127.0.0.1:9150".parse().ok()
        );
    }
    assert_refused("--metrics 127.0.0.1", "port is missing");
}
