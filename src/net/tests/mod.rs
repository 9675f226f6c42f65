//! The loop's decisions, under a fake driver and clock.

mod fake;

use std::io;
use std::time::Duration;

use self::fake::{ClientReading, LoopFixture};
use super::accept::Accepting;
use crate::clock::Expiry;
use crate::connection::harness::{Rig, Setup};
use crate::disk::fake::FakeDisk;
use crate::flash;
use crate::stats::Counter;
use crate::store::{Mode, Put, WriteError};

fn bench(change: impl FnOnce(&mut Setup)) -> LoopFixture {
    let mut setup = Setup::default();
    change(&mut setup);
    LoopFixture::new(setup, None)
}

fn partial_set(sent: usize) -> String {
    format!("set k 0 0 1000000\r\n{}", "x".repeat(sent))
}

#[test]
fn a_connection_with_work_left_goes_on_each_turn_and_the_loop_does_not_sleep() {
    let mut bench = bench(|setup| setup.network.requests_per_turn = 2);
    let id = bench.connect("mn\r\n".repeat(5));
    for answered in [2, 4, 5] {
        bench.turn();
        assert_eq!(bench.client(id).replies, b"MN\r\n".repeat(answered));
        assert_eq!(bench.driver.timeout, Duration::ZERO);
    }
    bench.turn();
    assert!(bench.driver.timeout > Duration::ZERO);
}

#[test]
fn the_requests_of_a_client_that_has_gone_still_run() {
    let mut bench = bench(|setup| setup.network.requests_per_turn = 2);
    let id = bench.connect("set k 0 0 1\r\nv\r\n".repeat(9) + "quit\r\n");
    bench.client(id).reading = ClientReading::Gone;
    bench.run_for(100);
    assert!(bench.client(id).is_closed);
    assert_eq!(bench.count(Counter::cmd_set), 9);
}

#[test]
fn only_a_silent_client_meets_the_idle_timeout() {
    let mut bench = LoopFixture::new(Setup::default(), Some(Duration::from_secs(2)));
    let (silent, busy) = (bench.connect(""), bench.connect(""));
    for is_closed in [false, false, true] {
        bench.client(busy).input = b"mn\r\n".to_vec();
        bench.run_for(900);
        assert_eq!(bench.client(silent).is_closed, is_closed);
    }
    assert!(!bench.client(busy).is_closed);
}

#[test]
fn accepting_pauses_after_any_error_that_is_not_one_clients_own() {
    for (code, pauses) in [(libc::ECONNABORTED, 0), (libc::EMFILE, 1), (libc::EPERM, 1)] {
        let mut bench = bench(|_| {});
        bench.turn();
        let goes_on =
            (bench.core).accept_failed(&io::Error::from_raw_os_error(code)) == Accepting::GoesOn;
        bench.run_for(50);
        assert_eq!((goes_on, bench.driver.accepts), (pauses == 0, 1));
        bench.run_for(100);
        assert_eq!(bench.driver.accepts, 1 + pauses);
    }
}

#[test]
fn within_the_share_a_stalled_upload_is_never_closed() {
    let mut bench = bench(|_| {});
    let id = bench.connect(partial_set(500_000));
    bench.run_for(60_000);
    assert!(!bench.client(id).is_closed);
}

/// Starts three uploads that leave too little of a 3 MB share for a fourth, and then the fourth.
/// Returns the fixture, the three holders and the waiting upload.
fn crowded() -> (LoopFixture, [usize; 3], usize) {
    let mut bench = bench(|setup| setup.options.memory_bytes = 8 << 20);
    let holders = [(); 3].map(|()| {
        let id = bench.connect(partial_set(800_000));
        bench.run_for(10);
        id
    });
    let waiter = bench.connect(partial_set(100));
    (bench, holders, waiter)
}

#[test]
fn past_the_share_the_client_that_has_been_quiet_longest_is_closed() {
    let (mut bench, holders, waiter) = crowded();
    bench.client(holders[0]).input = b"x".to_vec();
    bench.run_for(400);
    assert_eq!(bench.count(Counter::stalled_kicks), 0);
    bench.run_for(5000);
    assert_eq!(
        holders.map(|id| bench.client(id).is_closed),
        [false, true, false]
    );
    bench.client(waiter).input = ("x".repeat(999_900) + "\r\n").into();
    bench.turn();
    assert_eq!(bench.client(waiter).replies, b"STORED\r\n");
}

#[test]
fn a_loop_closes_no_client_for_memory_that_another_loop_is_about_to_release() {
    let mut setup = Setup::default();
    (setup.options.memory_bytes, setup.options.threads) = (8 << 20, 2);
    let mut loops = LoopFixture::several_on::<2>(&Rig::new(setup));
    let run_for = |loops: &mut [LoopFixture; 2], ms: u64| {
        (0..ms / 10).for_each(|_| loops.iter_mut().for_each(|it| it.run_for(10)))
    };
    let holders = [0, 1, 1].map(|thread| {
        let id = loops[thread].connect(partial_set(800_000));
        run_for(&mut loops, 1000);
        (thread, id)
    });
    loops[0].connect(partial_set(100));
    run_for(&mut loops, 1000);
    assert_eq!(
        holders.map(|(thread, id)| loops[thread].client(id).is_closed),
        [true, false, false]
    );
}

#[test]
fn a_client_whose_bytes_wait_for_the_loop_is_not_taken_for_stalled() {
    let (mut bench, holders, _) = crowded();
    let socket = bench.client(holders[0]).socket.as_ref().unwrap();
    socket.send(b"x").unwrap();
    bench.run_for(1000);
    assert_eq!(
        holders.map(|id| bench.client(id).is_closed),
        [false, true, false]
    );
}

#[test]
fn a_waiting_upload_whose_client_has_gone_gives_its_memory_back_in_the_same_call() {
    let (mut bench, _, waiter) = crowded();
    bench.turn();
    let held_bytes = |bench: &LoopFixture| bench.core.worker.service.store.transfers().bytes();
    let before = held_bytes(&bench);
    let socket = bench.client(waiter).socket.take().unwrap();
    assert_eq!(socket.send(&[b'x'; 50_000]).unwrap(), 50_000);
    drop(socket);
    let read_bytes = bench.count(Counter::bytes_read);
    bench.core.receive_in_place(waiter);
    assert_eq!(bench.count(Counter::bytes_read) - read_bytes, 50_000);
    assert_eq!(held_bytes(&bench), before);
}

#[test]
fn waiting_uploads_whose_clients_have_gone_take_no_memory_for_what_they_have_sent() {
    let (mut bench, ..) = crowded();
    // The last two clients have sent their whole values, and lack only the closing CRLF.
    let leavers = [200_000, 200_000, 200_000, 1_000_000, 1_000_000]
        .map(|sent| bench.connect(partial_set(sent)));
    bench.turn();
    leavers
        .iter()
        .for_each(|&id| bench.client(id).socket = None);
    for _ in 0..5 {
        bench.run_for(10);
        assert_eq!(
            bench.core.worker.service.store.transfers().excess_bytes(0),
            0
        );
    }
    assert!(leavers.iter().all(|&id| bench.client(id).is_closed));
}

#[test]
fn an_upload_is_not_given_up_while_the_driver_may_have_its_last_bytes() {
    let (mut bench, _, waiter) = crowded();
    bench.turn();
    bench.core.streams[waiter].set_receiving(true);
    bench.client(waiter).socket = None;
    bench.run_for(100);
    bench
        .core
        .received(waiter, ("x".repeat(999_900) + "\r\n").as_bytes());
    bench.turn();
    assert_eq!(bench.client(waiter).replies, b"STORED\r\n");
}

#[test]
fn clients_that_trickle_cannot_hold_the_share_for_ever() {
    let (mut bench, holders, waiter) = crowded();
    for step in 0..40 {
        (holders.iter()).for_each(|&id| bench.client(id).input = b"x".to_vec());
        bench.run_for(100);
        assert_eq!(
            bench.count(Counter::stalled_kicks),
            u64::from(step >= 20),
            "at {step}"
        );
    }
    assert!(!bench.client(waiter).is_closed);
}

#[test]
fn while_buffers_are_tight_a_client_that_holds_some_and_has_stalled_is_closed() {
    let mut bench = bench(|setup| setup.buffer_bytes = 1 << 20);
    let (hoarder, idle) = (
        bench.connect("version\r\n".repeat(100_000)),
        bench.connect(""),
    );
    bench.client(hoarder).reading = ClientReading::Nothing;
    for is_closed in [false, true] {
        bench.run_for(3000);
        assert_eq!(bench.client(hoarder).is_closed, is_closed);
    }
    assert!(!bench.client(idle).is_closed);
}

#[test]
fn a_turn_takes_few_values_from_flash_and_more_after_a_long_one() {
    let mut setup = Setup::default();
    (setup.options.memory_bytes, setup.options.max_value_bytes) = (6 << 20, 256 << 10);
    let rig = Rig::on_flash(
        setup,
        flash::fake::file_on(&FakeDisk::default()).unwrap(),
        16,
    );
    let (store, put) = (
        &rig.service.store,
        Put::new(Mode::Set, &[7; 100_000], 0, Expiry::NEVER),
    );
    let names: Vec<_> = (0..100).map(|number| format!("k{number}")).collect();
    for name in &names {
        while let Err(error) = store.put(store.key(name.as_bytes()), &put, rig.now()) {
            assert!(error == WriteError::FlashBusy && rig.settle_flash());
        }
    }
    store.stubs().sync().unwrap();
    let mut bench = LoopFixture::on(&rig);
    let on_flash = names.iter().filter(|it| {
        store
            .stubs()
            .find(store.key(it.as_bytes()), rig.now())
            .is_some()
    });
    let readers: Vec<_> = on_flash
        .take(20)
        .map(|name| bench.connect(format!("get {name}\r\n")))
        .collect();
    bench.turn();
    assert_eq!(bench.driver.reads.len(), 20);
    bench.end_reads();
    let other = bench.connect("get absent\r\n");
    for (step_ms, answered) in [(0, 2), (1, 4), (2, 12), (0, 14), (5, 20)] {
        bench.driver.uptime_ms += step_ms;
        bench.turn();
        assert_eq!(bench.client(other).replies, b"END\r\n");
        let is_answered = |&&id: &&usize| bench.client(id).replies.len() > 100_000;
        assert_eq!(readers.iter().filter(is_answered).count(), answered);
        assert_eq!(bench.driver.timeout, Duration::ZERO);
    }
}
