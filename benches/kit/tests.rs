//! Tests of the kit's reply checker, on which all its figures depend. They give the checker the
//! floor's replies whole, split and damaged, and they test the TLS client.

#[path = "floor/answer.rs"]
mod answer;
#[path = "report/caveats.rs"]
mod caveats;
mod item;
mod tls;
mod wire;

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{CipherSuite, ServerConfig, ServerConnection};

use item::KitItem;
use tls::{Connector, TlsClientSession};
use wire::{KitProtocol, Pipeline, ReplyCounters};

const PROTOCOLS: [KitProtocol; 4] = [
    KitProtocol::Text,
    KitProtocol::Meta,
    KitProtocol::Binary,
    KitProtocol::QuietBinary,
];

/// Returns a pipeline that expects three values and the reply to a set, and the correct replies.
fn conversation(protocol: KitProtocol) -> (Pipeline, Vec<u8>) {
    let mut exchange = Pipeline::new(protocol);
    let (mut requests, mut replies) = (Vec::new(), Vec::new());
    exchange.get(
        &mut requests,
        [KitItem::new(7, 100), KitItem::new(u32::MAX, 3)],
    );
    exchange.set(&mut requests, KitItem::new(8, 100), 0);
    exchange.get(&mut requests, [KitItem::new(9, 8)]);
    assert_eq!(
        answer::answer(&requests, &mut replies).unwrap(),
        requests.len()
    );
    (exchange, replies)
}

fn is_accepted(mut exchange: Pipeline, replies: &[u8]) -> bool {
    let mut counters = ReplyCounters::default();
    exchange.check(replies, &mut counters).is_ok()
        && exchange.is_answered()
        && counters.require_all_served().is_ok()
}

#[test]
fn right_replies_pass_however_they_are_split() {
    for protocol in PROTOCOLS {
        for split in 0..conversation(protocol).1.len() {
            let (mut exchange, replies) = conversation(protocol);
            let mut counters = ReplyCounters::default();
            let used = exchange.check(&replies[..split], &mut counters).unwrap();
            exchange.check(&replies[used..], &mut counters).unwrap();
            assert!(exchange.is_answered());
            assert_eq!(
                (counters.hits, counters.hit_bytes, counters.keys()),
                (3, 111, 4)
            );
        }
    }
}

#[test]
fn any_changed_byte_fails_a_text_or_meta_reply() {
    for protocol in [KitProtocol::Text, KitProtocol::Meta] {
        for position in 0..conversation(protocol).1.len() {
            let (exchange, mut replies) = conversation(protocol);
            replies[position] ^= 1;
            assert!(!is_accepted(exchange, &replies), "{protocol:?} {position}");
        }
    }
}

#[test]
fn any_changed_byte_but_the_data_type_and_cas_fails_a_binary_hit() {
    for position in 0..24 + 4 + 100 {
        let (exchange, mut replies) = conversation(KitProtocol::Binary);
        replies[position] ^= 1;
        let unchecked = matches!(position, 5 | 16..24);
        assert_eq!(is_accepted(exchange, &replies), unchecked, "{position}");
    }
}

#[test]
fn any_changed_byte_but_the_data_type_and_cas_fails_a_quiet_multiget() {
    let second_hit = 24 + 4 + 20 + 100;
    let noop = second_hit + 24 + 4 + 20 + 3;
    for (start, end) in [(0, second_hit), (second_hit, noop), (noop, noop + 24)] {
        for position in start..end {
            let (exchange, mut replies) = conversation(KitProtocol::QuietBinary);
            replies[position] ^= 1;
            let unchecked = matches!(position - start, 5 | 16..24);
            assert_eq!(is_accepted(exchange, &replies), unchecked, "{position}");
        }
    }
}

#[test]
fn a_quiet_multiget_is_a_getkq_for_each_key_and_a_noop() {
    let mut requests = Vec::new();
    Pipeline::new(KitProtocol::QuietBinary)
        .get(&mut requests, [KitItem::new(1, 8), KitItem::new(2, 8)]);
    let starts: Vec<_> = requests.chunks(24 + 20).map(|p| [p[0], p[1]]).collect();
    assert_eq!(starts, [[0x80, 0x0d], [0x80, 0x0d], [0x80, 0x0a]]);
    assert_eq!(requests.len(), 2 * (24 + 20) + 24);
}

#[test]
fn a_quiet_get_without_a_reply_is_a_miss() {
    let second_hit = 24 + 4 + 20 + 100;
    for hit in [0..second_hit, second_hit..second_hit + 24 + 4 + 20 + 3] {
        let (mut exchange, mut replies) = conversation(KitProtocol::QuietBinary);
        replies.drain(hit);
        let mut counters = ReplyCounters::default();
        exchange.check(&replies, &mut counters).unwrap();
        assert!(exchange.is_answered());
        assert_eq!((counters.hits, counters.misses), (2, 1));
    }
}

#[test]
fn a_reply_that_nothing_asked_for_fails() {
    for protocol in PROTOCOLS {
        let (exchange, replies) = conversation(protocol);
        assert!(!is_accepted(exchange, &replies.repeat(2)));
    }
}

#[test]
fn misses_and_refusals_are_counted_and_fail_a_timed_load() {
    let (mut exchange, _) = conversation(KitProtocol::Text);
    let mut counters = ReplyCounters::default();
    exchange
        .check(
            b"END\r\nSERVER_ERROR out of memory\r\nEND\r\n",
            &mut counters,
        )
        .unwrap();
    assert_eq!((counters.misses, counters.refused), (3, 1));
    assert!(counters.require_all_served().is_err());
}

#[test]
fn sizes_around_a_mean_span_half_to_one_and_a_half_times_it() {
    let sizes = (0..10_000).map(|id| KitItem::around(id, 100).value_bytes);
    assert_eq!(
        (sizes.clone().min(), sizes.clone().max()),
        (Some(50), Some(150))
    );
    assert!(sizes.sum::<u32>().abs_diff(1_000_000) < 10_000);
}

/// Returns both ends of a completed handshake. The server accepts every cipher suite.
fn tls_pair() -> (TlsClientSession, ServerConnection) {
    let directory = tempfile::tempdir().unwrap();
    let connector = Connector::with_new_certificate(directory.path()).unwrap();
    let certificate = CertificateDer::from_pem_file(directory.path().join(tls::CHAIN_FILE));
    let key = PrivateKeyDer::from_pem_file(directory.path().join(tls::KEY_FILE));
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let config = ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![certificate.unwrap()], key.unwrap());
    let mut server = ServerConnection::new(config.unwrap().into()).unwrap();
    server.set_buffer_limit(None);
    let (mut near, mut far) = UnixStream::pair().unwrap();
    let client = std::thread::spawn(move || connector.handshake(&mut near).unwrap());
    // The session tickets stay unsent, so that they arrive with the first reply.
    while server.is_handshaking() {
        while server.wants_write() {
            server.write_tls(&mut far).unwrap();
        }
        assert!(server.read_tls(&mut far).unwrap() > 0);
        server.process_new_packets().unwrap();
    }
    (client.join().unwrap(), server)
}

fn records_from(server: &mut ServerConnection, plaintext: &[u8]) -> Vec<u8> {
    let mut records = Vec::new();
    server.writer().write_all(plaintext).unwrap();
    while server.wants_write() {
        server.write_tls(&mut records).unwrap();
    }
    records
}

fn large_value() -> Vec<u8> {
    let mut value = Vec::new();
    KitItem::new(1, 102_400).write_value(&mut value);
    value
}

#[test]
fn tls_settles_on_aes_128_gcm() {
    let suite = tls_pair().1.negotiated_cipher_suite().unwrap().suite();
    assert_eq!(suite, CipherSuite::TLS13_AES_128_GCM_SHA256);
}

#[test]
fn a_request_of_many_tls_records_is_encrypted_whole() {
    let (mut session, mut server) = tls_pair();
    let mut buffer = large_value();
    session.encrypt(&mut buffer).unwrap();
    let (mut records, mut received) = (&buffer[..], Vec::new());
    while !records.is_empty() {
        server.read_tls(&mut records).unwrap();
        let state = server.process_new_packets().unwrap();
        let mut ready = server.reader().take(state.plaintext_bytes_to_read() as u64);
        ready.read_to_end(&mut received).unwrap();
    }
    assert!(received == large_value());
}

#[test]
fn tls_records_are_decrypted_however_they_are_split() {
    let (mut session, mut server) = tls_pair();
    for piece_bytes in [1, 420, 16_384, usize::MAX] {
        let mut plaintext = Vec::new();
        for piece in records_from(&mut server, &large_value()).chunks(piece_bytes) {
            session.decrypt(piece, &mut plaintext).unwrap();
        }
        assert!(plaintext == large_value(), "{piece_bytes}");
    }
}

#[test]
fn a_damaged_tls_record_fails() {
    let (mut session, mut server) = tls_pair();
    let mut records = records_from(&mut server, b"END\r\n");
    *records.last_mut().unwrap() ^= 1;
    assert!(session.decrypt(&records, &mut Vec::new()).is_err());
}

#[test]
fn a_listed_value_is_checked_byte_for_byte() {
    let list = vec![b"first".to_vec(), b"other".to_vec()].leak();
    let (item, mut written) = (KitItem::from_list(3, list), Vec::new());
    item.write_value(&mut written);
    assert_eq!(written, b"other");
    assert!(item.has_value(b"other") && !item.has_value(b"first") && !item.has_value(b"othe"));
}
