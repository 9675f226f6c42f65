//! The buffer budget: its queue, and connections that wait in it.

use super::dialogue::{Session, expand, setup};
use crate::budget::Budget;
use crate::connection::Wait;
use crate::connection::harness::Link;
use crate::store::Now;

const MB: usize = 1 << 20;

fn at(seconds: u64) -> Now {
    Now::new(seconds * 1000, 0)
}

/// A budget whose 5 MB for reservations are all taken.
fn exhausted() -> Budget {
    let budget = Budget::new(8 * MB, MB);
    assert!(budget.reserve(5 * MB, at(0)).is_ok());
    budget
}

#[test]
fn the_queue_serves_small_requests_first_and_among_equals_the_newest() {
    let budget = exhausted();
    let tickets = [MB, MB / 2, MB].map(|bytes| budget.reserve(bytes, at(0)).unwrap_err());
    for (released, granted) in [
        (MB / 4, [false, false, false]),
        (MB / 4, [false, true, false]),
        (MB, [false, true, true]),
        (MB, [true, true, true]),
    ] {
        assert!(budget.has_waiters());
        budget.release(released, at(1));
        assert_eq!(tickets.each_ref().map(|t| t.is_granted()), granted);
    }
    assert!(!budget.has_waiters());
}

#[test]
fn a_waiter_that_is_overdue_goes_before_all_others() {
    let budget = exhausted();
    let old = budget.reserve(MB, at(0)).unwrap_err();
    let new = budget.reserve(MB / 4, at(31)).unwrap_err();
    budget.release(MB / 2, at(31));
    assert!(!new.is_granted());
    budget.release(MB / 2, at(31));
    assert!(old.is_granted() && !new.is_granted());
}

#[test]
fn a_cancelled_ticket_passes_its_grant_on() {
    let budget = exhausted();
    let [first, second] = [(); 2].map(|()| budget.reserve(MB, at(0)).unwrap_err());
    budget.release(MB, at(0));
    budget.cancel(&second, at(0));
    assert!(first.is_granted());
    budget.cancel(&first, at(0));
    assert_eq!(budget.used_bytes(), 4 * MB);
}

/// A server with room for one large value, and a client that has stalled halfway through one.
fn blocked() -> (Session, Link) {
    let mut session = Session::new(setup(|s| s.buffer_bytes = MB));
    session.fill("k", 1, 500_000);
    let mut stalled = session.rig.connect(0);
    stalled.exchange(&mut session.rig, b"set big 0 0 1000000\r\nxxx");
    (session, stalled)
}

#[test]
fn large_requests_wait_for_room_while_small_ones_are_served() {
    for (request, reply) in [
        ("get k0|mn", "VALUE k0 0 500000|{500000}|END|MN"),
        ("set a 0 0 500000|{500000}|mn", "STORED|MN"),
    ] {
        let (mut session, stalled) = blocked();
        let mut waiter = session.rig.connect(0);
        let early = waiter.exchange(&mut session.rig, expand(request).as_bytes());
        assert_eq!((early.len(), waiter.wait()), (0, Wait::Budget));
        assert!(!waiter.wants_input(&session.rig));
        session.play("set b 0 0 9000|{9000}|mg k0 s => STORED|HD s500000");
        session.expect_stats("stats", "buffer_waits=1");

        stalled.close(&mut session.rig);
        waiter.drain(&mut session.rig);
        assert!(waiter.replies == expand(reply).as_bytes());
        waiter.close(&mut session.rig);
        session.finish();
    }
}

#[test]
fn a_waiter_reads_the_value_as_it_is_when_room_comes() {
    for (change, reply) in [
        ("delete k0", "END"),
        ("set k0 0 0 1|1", "VALUE k0 0 1|1|END"),
        ("append k0 0 0 1|x", "VALUE k0 0 500001|{500001}|END"),
    ] {
        let (mut session, stalled) = blocked();
        let mut waiter = session.rig.connect(0);
        waiter.exchange(&mut session.rig, b"get k0\r\n");
        session.ask(change);
        stalled.close(&mut session.rig);
        waiter.drain(&mut session.rig);
        assert!(waiter.replies == expand(reply).as_bytes(), "{change}");
        assert_eq!(session.rig.service.budget.used_bytes() / 100_000, 0);
        waiter.close(&mut session.rig);
        session.finish();
    }
}

#[test]
fn a_value_that_keeps_growing_does_not_send_its_reader_back_in_the_queue() {
    let (mut session, stalled) = blocked();
    let [mut rival, mut reader] = [(); 2].map(|()| session.rig.connect(0));
    reader.exchange(&mut session.rig, b"get k0\r\n");
    rival.exchange(&mut session.rig, b"set big 0 0 1000000\r\nxxx");
    stalled.close(&mut session.rig);
    session.play("append k0 0 0 1|x => STORED");
    reader.drain(&mut session.rig);
    assert!(reader.replies == expand("VALUE k0 0 500001|{500001}|END").as_bytes());
    for link in [rival, reader] {
        link.close(&mut session.rig);
    }
    session.finish();
}

#[test]
fn a_waiter_that_is_reset_leaves_the_queue_whether_or_not_it_was_granted() {
    for waiter_first in [true, false] {
        let (mut session, stalled) = blocked();
        let mut waiter = session.rig.connect(0);
        waiter.exchange(&mut session.rig, b"get k0\r\n");
        let mut links = [stalled, waiter];
        links.rotate_left(usize::from(waiter_first));
        for link in links {
            link.close(&mut session.rig);
        }
        session.finish();
    }
}

#[test]
fn over_the_limit_of_ordinary_buffers_connections_stop_reading_ahead_and_still_answer() {
    let mut session = Session::new(setup(|s| s.buffer_bytes = MB));
    session.fill("k", 1, 1000);
    let rig = &mut session.rig;
    let mut hoarders = [(); 8].map(|()| rig.connect(0));
    for link in &mut hoarders {
        while link.wants_input(rig) {
            link.deliver(rig, &b"get k0\r\n".repeat(512));
        }
    }
    assert!(rig.service.budget.is_tight());
    let held = hoarders.iter().map(|link| link.connection.held_bytes());
    assert!(held.sum::<usize>() <= MB);
    session.play("get k0 k0 => VALUE k0 0 1000|{1000}|VALUE k0 0 1000|{1000}|END");
    for link in hoarders {
        link.close(&mut session.rig);
    }
    session.finish();
}
