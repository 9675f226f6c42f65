//! Requests in datagrams.

use crate::connection::harness::Setup;
use crate::connection::harness::conversation::{Conversation, expand};
use crate::connection::harness::packet::Packet;

const HEADER: [u8; 8] = [0x12, 0x34, 0, 0, 0, 1, 0, 0];

fn send(session: &mut Conversation, payload: &[u8]) -> Vec<Vec<u8>> {
    session.rig.datagram(&[&HEADER, payload].concat())
}

/// Checks a reply that fits one datagram.
#[track_caller]
fn expect(session: &mut Conversation, request: &str, reply: &str) {
    let expected = [&HEADER, expand(reply).as_bytes()].concat();
    assert_eq!(send(session, expand(request).as_bytes()), [expected]);
}

#[test]
fn a_datagram_may_hold_several_requests_of_any_protocol() {
    let mut session = Conversation::new(Setup::default());
    expect(&mut session, "set a 0 0 1|1|ma a v", "STORED|VA 1|2");
    let misses = "get z|".repeat(250) + "verbosity 0|mn";
    expect(&mut session, &misses, &("END|".repeat(250) + "OK|MN"));
    let datagrams = send(&mut session, &Packet::new(0x00, b"", b"a", b"").request());
    let response = Packet::take_response(&mut &datagrams[0][8..]);
    assert_eq!(response.map(|r| r.value), Some(b"2".to_vec()));
    session.finish();
}

#[test]
fn a_long_reply_is_cut_into_numbered_datagrams_of_1400_bytes() {
    let mut session = Conversation::new(Setup::default());
    session.fill("k", 1, 100_000);
    let datagrams = send(&mut session, b"get k0\r\n");
    let mut reply = Vec::new();
    for (datagram, number) in datagrams.iter().zip(0..) {
        assert_eq!(datagram[..8], [0x12, 0x34, 0, number, 0, 72, 0, 0]);
        assert!(datagram.len() == 1400 || number == 71);
        reply.extend_from_slice(&datagram[8..]);
    }
    assert!(reply == expand("VALUE k0 0 100000|{100000}|END").as_bytes());
    session.finish();
}

#[test]
fn a_reply_over_the_cap_becomes_an_error() {
    let mut session = Conversation::new(Setup::default());
    session.fill("k", 1, 600_000);
    let error = "SERVER_ERROR reply too large for UDP";
    expect(&mut session, "get k0 k0", error);
    session.expect_stats("stats", "udp_replies_refused=1");
    session.finish();
}

#[test]
fn a_bad_frame_or_a_request_that_is_cut_short_gets_no_reply() {
    let mut session = Conversation::new(Setup::default());
    for request in [
        &b"\0\0\0\0\0\x01\0"[..],
        b"\0\0\0\0\0\x02\0\0mn\r\n",
        b"\0\0\0\x01\0\x01\0\0mn\r\n",
        b"\0\0\0\0\0\x01\0\0",
        b"\0\0\0\0\0\x01\0\0set a 0 0 5\r\nab",
    ] {
        assert!(session.rig.datagram(request).is_empty(), "{request:?}");
    }
    session.play("get a => END");
    session.finish();
}

#[test]
fn a_datagram_takes_no_memory_for_what_it_only_announces() {
    let mut session = Conversation::new(Setup::default());
    expect(&mut session, "mn|set a 0 0 900000", "MN");
    session.expect_stats("stats", "buffer_waits=0 transfer_bytes=0");
    session.finish();
}

#[test]
fn commands_that_take_many_turns_are_refused() {
    let mut session = Conversation::new(Setup::default());
    for request in ["lru_crawler metadump all", "flush_prefix a"] {
        expect(&mut session, request, "CLIENT_ERROR not available over UDP");
    }
}

#[test]
fn a_binary_request_whose_reply_is_too_large_gets_a_binary_status() {
    let mut session = Conversation::new(Setup::default());
    session.fill("k", 1, 1 << 20);
    let datagrams = send(&mut session, &Packet::new(0x00, b"", b"k0", b"").request());
    let response = Packet::take_response(&mut &datagrams[0][8..]);
    assert_eq!(
        (datagrams.len(), response.map(|it| it.status)),
        (1, Some(0x03))
    );
    session.finish();
}
