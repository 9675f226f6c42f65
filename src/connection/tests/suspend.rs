//! Tests of connections that are suspended for an upgrade, and resumed as new connections.

use crate::connection::Wait;
use crate::connection::harness::conversation::{Conversation, setup};
use crate::connection::harness::{ClientLink, Rig};

/// Moves the connection's state to a new connection, as an upgrade does. The new link keeps the
/// replies that the client has received so far.
fn moved(mut link: ClientLink, rig: &mut Rig) -> ClientLink {
    link.connection.suspend(&mut rig.workers[0], true);
    assert_eq!(link.wait(), Wait::Successor);
    let suspended = link.connection.export(&rig.service);
    let mut next = rig.connect(0);
    next.replies = std::mem::take(&mut link.replies);
    link.close(rig);
    next.connection.import(&mut rig.workers[0], suspended);
    next
}

#[test]
fn the_replies_are_the_same_wherever_the_requests_and_the_replies_are_cut() {
    let large = "x".repeat(20_000);
    let requests = format!(
        "set n 0 0 1\r\n0\r\nincr n 1\r\nget n none n \r\ngat 9 n n\r\nset big 0 0 20000\r\n{large}\r\n\
         mg big v\r\nget {} n\r\nincr n 1\r\nflush_prefix n\r\nget n\r\n",
        "k".repeat(260)
    );
    let requests = requests.as_bytes();
    let mut session = Conversation::new(setup(|s| s.network.requests_per_turn = 3));
    let rig = &mut session.rig;
    let mut link = rig.connect(0);
    let expected = link.exchange(rig, requests);
    link.close(rig);
    let is_worth_cutting = |&cut: &usize| requests[cut] != b'x' || cut % 997 == 0;
    for cut in (0..requests.len()).filter(is_worth_cutting) {
        let mut link = rig.connect(0);
        link.deliver(rig, &requests[..cut]);
        for _ in 0..cut % 7 {
            rig.turn();
            link.resume(rig);
            link.send(rig, cut);
        }
        let mut link = moved(link, rig);
        link.drain(rig);
        assert!(
            link.exchange(rig, &requests[cut..]) == expected,
            "cut at {cut}"
        );
        link.close(rig);
    }
    session.finish();
}

#[test]
fn a_suspended_connection_runs_nothing_and_reads_on_only_while_replies_are_unsent() {
    let mut session = Conversation::new(setup(|_| {}));
    let rig = &mut session.rig;
    let mut link = rig.connect(0);
    link.deliver(rig, b"mn\r\n");
    link.connection.suspend(&mut rig.workers[0], true);
    // The client might read its replies only after it has written all its requests.
    assert!(link.wants_input(rig));
    assert_eq!(link.exchange(rig, b"version\r\n"), b"MN\r\n");
    assert!(!link.wants_input(rig));
    assert_eq!(link.connection.export(&rig.service).input, b"version\r\n");
    link.close(rig);
    session.finish();
}

#[test]
fn a_prefix_flush_is_finished_and_a_dump_is_cut_off() {
    let mut session = Conversation::new(setup(|_| {}));
    session.fill("k", 5000, 1);
    let rig = &mut session.rig;
    let [mut dump, mut flush] = [rig.connect(0), rig.connect(0)];
    dump.deliver(rig, b"lru_crawler metadump all\r\n");
    flush.deliver(rig, b"flush_prefix k\r\n");
    assert_eq!(rig.service.store.report(rig.now()).items(), 5000);

    dump.connection.suspend(&mut rig.workers[0], true);
    assert!(!dump.exchange(rig, b"").ends_with(b"END\r\n") && dump.wait() == Wait::Closed);
    let mut flush = moved(flush, rig);
    assert_eq!(rig.service.store.report(rig.now()).items(), 0);
    assert_eq!(flush.exchange(rig, b"mn\r\n"), b"OK\r\nMN\r\n");
    [dump, flush].into_iter().for_each(|link| link.close(rig));
    session.finish();
}
