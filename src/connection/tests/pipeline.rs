//! Long pipelines, turns, and the ways in which a connection ends.

use crate::connection::Wait;
use crate::connection::harness::Setup;
use crate::connection::harness::conversation::{Conversation, each_split, expand, setup};

#[test]
fn pending_replies_are_sent_before_the_close_on_quit_or_a_half_close() {
    for ending in ["quit\r\nmn\r\n", "set a 0 0 5\r\nab"] {
        let mut session = Conversation::new(Setup::default());
        session.fill("k", 1, 100_000);
        let Conversation { rig, link, .. } = &mut session;
        link.deliver(rig, ("get k0\r\n".repeat(5) + ending).as_bytes());
        link.half_close(rig);
        assert!(!link.is_finished());
        link.drain(rig);
        assert!(link.is_finished());
        let replies = expand("VALUE k0 0 100000|{100000}|END").repeat(5);
        assert!(link.replies == replies.as_bytes());
        session.finish();
    }
}

#[test]
fn an_http_request_closes_the_connection_before_its_body_runs() {
    each_split(Setup::default(), |session| {
        session.play("mn|POST / HTTP/1.1|Host: x||set a 0 0 1|1 => MN");
        assert!(session.link.is_finished());
    });
}

#[test]
fn an_endless_line_is_refused_and_closes_the_connection() {
    each_split(Setup::default(), |session| {
        session.play("set {9000} => CLIENT_ERROR line too long");
        assert!(session.link.is_finished());
    });
}

#[test]
fn endless_keys_and_absurd_lengths_are_discarded_in_constant_memory() {
    for start in ["get ", "set a 0 0 2000000000\r\n", "ms a 2000000000\r\n"] {
        let mut session = Conversation::new(Setup::default());
        let replies = session.exchange(&[start.as_bytes(), &[b'x'; 4 << 20]].concat());
        assert_eq!(String::from_utf8_lossy(&replies).lines().count(), 1);
        assert_eq!(session.link.connection.buffer_bytes(), 0);
        session.finish();
    }
}

#[test]
fn a_get_of_50_000_keys_is_served_as_it_streams_in() {
    for command in ["get", "gets", "gat 0", "gats 0"] {
        let mut session = Conversation::new(Setup::default());
        session.fill("k", 1, 1);
        let line = command.to_owned() + &" k0 z".repeat(25_000) + " ";
        let replies = session.exchange(line.as_bytes());
        assert_eq!(String::from_utf8_lossy(&replies).lines().count(), 50_000);
        assert_eq!(session.link.connection.buffer_bytes(), 0);
        assert_eq!(session.exchange(b"\r\n"), b"END\r\n");
    }
}

#[test]
fn a_client_may_write_100_000_requests_before_it_reads() {
    let mut session = Conversation::new(Setup::default());
    let key = "k".repeat(60);
    session.fill(&key, 1, 100);
    let Conversation { rig, link, .. } = &mut session;
    let requests = format!("get {key}0\r\n").repeat(100_000);
    for read in requests.as_bytes().chunks(8192) {
        rig.turn();
        link.resume(rig);
        link.send(rig, 0);
        assert!(link.wants_input(rig));
        link.deliver(rig, read);
    }
    link.drain(rig);
    let replies = expand(&format!("VALUE {key}0 0 100|{{100}}|END")).repeat(100_000);
    assert!(link.replies == replies.as_bytes());
    session.finish();
}

#[test]
fn a_connection_runs_only_its_share_of_requests_in_a_turn() {
    let mut session = Conversation::new(setup(|s| s.network.requests_per_turn = 20));
    let Conversation { rig, link, .. } = &mut session;
    link.deliver(rig, &b"mn\r\n".repeat(30));
    link.deliver(rig, &b"mn\r\n".repeat(20));
    for answered in [20, 40] {
        link.resume(rig);
        assert_eq!(link.connection.output_len(), 4 * answered);
        assert_eq!(link.wait(), Wait::Turn);
        rig.turn();
    }
    link.drain(rig);
    assert_eq!(link.replies, b"MN\r\n".repeat(50));
}

#[test]
fn a_client_that_never_reads_holds_no_copy_of_a_large_value() {
    let mut session = Conversation::new(Setup::default());
    session.fill("k", 1, 900_000);
    let Conversation { rig, link, .. } = &mut session;
    link.deliver(rig, &b"get k0\r\n".repeat(500));
    for _ in 0..10 {
        rig.turn();
        link.send(rig, 1);
        link.resume(rig);
        link.deliver(rig, b"get k0\r\n");
    }
    assert_eq!(link.wait(), Wait::Output);
    assert!(link.connection.buffer_bytes() < 20_000);
    session.finish();
}
