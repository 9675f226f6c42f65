//! Tests that many connections see one cache, in which each command on a key takes effect at a
//! single instant.
//!
//! `RINGCACHED_SECONDS` sets the minimum length of each run. `RINGCACHED_SEED` repeats the commands
//! of a failed run, though not their timing.

mod checker;
mod workload;

use std::thread;
use std::time::{Duration, Instant};

use crate::common::client::storing;
use crate::common::{Client, PATIENCE, ServerProcess, number_from_env, on_both_drivers, values};
use crate::flash::FlashFolder;
use checker::{AnsweredCommand, Call, Eviction, check};
use fastrand::Rng;
use workload::{Histories, flush, run_round};

fn first_seed() -> u64 {
    number_from_env("RINGCACHED_SEED").unwrap_or(1)
}

fn assert_linearizable(histories: &Histories, eviction: Eviction, seed: u64) {
    for (key, history) in histories {
        if let Err(call) = check(history, eviction) {
            let mut before: Vec<_> = history.iter().filter(|c| c.start < call.end).collect();
            before.sort_by_key(|call| call.start);
            let last = &before[before.len().saturating_sub(30)..];
            panic!("RINGCACHED_SEED={seed}: no order explains {call:?} on {key}, after {last:#?}");
        }
    }
}

/// Calls `round` with one seed after another, until `RINGCACHED_SECONDS` have passed and a round
/// returns true. A round returns true once the run has covered the events that the test needs.
fn in_rounds(mut round: impl FnMut(u64) -> bool) {
    let length = Duration::from_secs(number_from_env("RINGCACHED_SECONDS").unwrap_or(0));
    let (started, mut seed) = (Instant::now(), first_seed());
    while !round(seed) || started.elapsed() < length {
        assert!(
            started.elapsed() < length + PATIENCE,
            "the rounds never got far enough"
        );
        seed += 1;
    }
}

/// Puts the store under pressure. It writes 2 MB of other keys in a random size, and then moves a
/// page between two random slab classes.
fn press(client: &mut Client, rng: &mut Rng) {
    let len = 1 << rng.u32(9..19);
    let filler = vec![b'x'; len];
    let set = |_| {
        let line = format!("set filler{} 0 0 {len} noreply\r\n", rng.u64(..));
        [line.as_bytes(), &filler, b"\r\n"].concat()
    };
    client.send((0..(2 << 20) / len).map(set).collect::<Vec<_>>().concat());
    let stats = client.stats("slabs");
    let classes: Vec<_> = stats
        .keys()
        .filter_map(|name| name.strip_suffix(":total_pages"))
        .collect();
    let (from, to) = (rng.choice(&classes).unwrap(), rng.choice(&classes).unwrap());
    let answer = client.ask(&format!("slabs reassign {from} {to}"));
    let expected = ["OK", "BUSY", "NOSPARE", "SAME"];
    assert!(
        expected.iter().any(|word| answer.starts_with(word)),
        "{answer}"
    );
}

#[test]
fn histories_are_linearizable_and_nothing_is_lost_while_there_is_room() {
    on_both_drivers(&["-m", "256"], |server| {
        in_rounds(|seed| {
            assert_linearizable(
                &run_round(&server.addresses, seed),
                Eviction::Forbidden,
                seed,
            );
            assert_eq!(server.connect().ask("flush_all"), "OK");
            true
        });
    });
}

#[test]
fn histories_are_linearizable_under_eviction_and_page_moves() {
    // With 8 MB there is one shard, which is short of pages. With 64 MB there are several, which
    // take pages from each other.
    for megabytes in ["8", "64"] {
        on_both_drivers(&["-m", megabytes], |server| {
            let (mut presser, mut racers_lost_items) = (server.connect(), false);
            in_rounds(|seed| {
                let mut rng = Rng::with_seed(seed);
                let histories = thread::scope(|scope| {
                    let round = scope.spawn(|| run_round(&server.addresses, seed));
                    while !round.is_finished() {
                        press(&mut presser, &mut rng);
                    }
                    round.join().unwrap()
                });
                assert_linearizable(&histories, Eviction::Allowed, seed);
                racers_lost_items |= !all_pass(&histories, Eviction::Forbidden);
                let events = ["evictions", "slabs_moved", "slab_reassign_rescues"];
                racers_lost_items && events.iter().all(|name| presser.stat(name) > 0)
            });
        });
    }
}

#[test]
fn histories_are_linearizable_while_values_go_to_flash_and_are_compacted_and_flushed() {
    for io in ["auto", "epoll"] {
        let place = FlashFolder::new();
        let server = ServerProcess::on_driver(io, &["-m", "8", &place.flag("file", 64)]);
        let (mut presser, filler) = (server.connect(), vec![b'x'; 60_000]);
        in_rounds(|seed| {
            let (mut rng, mut flushes) = (Rng::with_seed(seed), Vec::new());
            let evictions = presser.stat("evictions");
            let mut histories = thread::scope(|scope| {
                let round = scope.spawn(|| run_round(&server.addresses, seed));
                while !round.is_finished() {
                    presser.set(&format!("filler{}", rng.u32(..500)), &filler);
                    if seed % 2 == 0 && rng.u32(..300) == 0 {
                        flushes.push(flush(&mut presser));
                    }
                }
                round.join().unwrap()
            });
            histories.values_mut().for_each(|it| it.extend(&flushes));
            let eviction = match presser.stat("evictions") > evictions {
                true => Eviction::Allowed,
                false => Eviction::Forbidden,
            };
            assert_linearizable(&histories, eviction, seed);
            let events = [
                "get_extstore",
                "recache_from_extstore",
                "extstore_compact_rescues",
                "cmd_flush",
            ];
            events.iter().all(|name| presser.stat(name) > 0)
        });
        assert_eq!(presser.stat("badcrc_from_extstore"), 0);
    }
}

#[test]
fn histories_are_linearizable_while_values_are_compressed_and_dictionaries_change() {
    on_both_drivers(&["-m", "256", "--compress", "-vv"], |server| {
        let (mut presser, mut racers_were_compressed) = (server.connect(), false);
        in_rounds(|seed| {
            let mut rng = Rng::with_seed(seed);
            let histories = thread::scope(|scope| {
                let round = scope.spawn(|| run_round(&server.addresses, seed));
                while !round.is_finished() {
                    // All the fillers get the same new text, which makes the server learn a new
                    // dictionary.
                    let text = values::compressible_piece("filler", rng.u64(..), 1000);
                    let set = |number| storing("set", &format!("filler{number}"), &text);
                    presser.send((0..2000).flat_map(set).collect::<Vec<_>>());
                    (0..2000).for_each(|_| assert_eq!(presser.line(), "STORED"));
                }
                round.join().unwrap()
            });
            assert_linearizable(&histories, Eviction::Forbidden, seed);
            racers_were_compressed |= presser.stat("compress_items") > 2000;
            racers_were_compressed && server.log().matches("compressing with").count() >= 4
        });
    });
}

fn all_pass(histories: &Histories, eviction: Eviction) -> bool {
    histories
        .values()
        .all(|history| check(history, eviction).is_ok())
}

#[test]
fn the_checker_catches_a_cache_that_is_split_in_two() {
    let halves = [ServerProcess::start(&[]), ServerProcess::start(&[])];
    let addresses = halves.each_ref().map(|half| half.addresses[0]);
    assert!(!all_pass(
        &run_round(&addresses, first_seed()),
        Eviction::Allowed
    ));
}

#[test]
fn the_checker_catches_one_stale_read_in_a_real_history() {
    let histories = run_round(&ServerProcess::start(&[]).addresses, first_seed());
    let history = histories
        .values()
        .max_by_key(|history| history.len())
        .unwrap();
    assert!(check(history, Eviction::Allowed).is_ok());

    let mut history = history.clone();
    history.sort_by_key(|call| call.start);
    let version = |call: &Call| match call.step {
        AnsweredCommand::Set(version) => Some(version),
        _ => None,
    };
    let first_written = history.iter().find_map(version).unwrap();
    let last_read = history
        .iter_mut()
        .rfind(|call| matches!(call.step, AnsweredCommand::Read(_)))
        .unwrap();
    last_read.step = AnsweredCommand::Read(first_written);
    let planted = last_read.start;
    assert_eq!(
        check(&history, Eviction::Allowed).unwrap_err().start,
        planted
    );
}

#[test]
fn the_checker_tells_races_from_faults() {
    use AnsweredCommand::{Appended, Deleted, Incremented, Missed, NotSwapped, Read, Set, Swapped};
    // The steps of a group overlap, and each group ends before the next begins.
    let passes = |groups: &[&[AnsweredCommand]]| {
        let calls = (0..).zip(groups).flat_map(|(number, group)| {
            group.iter().enumerate().map(move |(client, &step)| {
                let start = number * 100 + client as u64;
                Call {
                    client,
                    start,
                    end: start + 50,
                    step,
                }
            })
        });
        check(&calls.collect::<Vec<_>>(), Eviction::Allowed).is_ok()
    };
    let (plus_one, swap) = (
        |to| Incremented { by: 1, to },
        |new| Swapped { old: 1, new },
    );
    assert!(passes(&[&[Set(1), Set(2), Read(2)], &[Read(1)]]));
    assert!(passes(&[&[Set(1)], &[plus_one(3), plus_one(2)]]));
    assert!(passes(&[
        &[Set(1)],
        &[NotSwapped { old: 1 }, swap(2)],
        &[Missed]
    ]));

    assert!(!passes(&[&[Set(1), Set(2)], &[Read(1)], &[Read(2)]]));
    assert!(!passes(&[&[Set(1)], &[plus_one(2), plus_one(2)]]));
    assert!(!passes(&[&[Set(1)], &[swap(2), swap(3)]]));
    assert!(!passes(&[&[Set(1)], &[NotSwapped { old: 1 }]]));
    assert!(!passes(&[&[Set(1)], &[Appended { piece: 2 }], &[Read(1)]]));
    assert!(!passes(&[&[Set(1)], &[Deleted], &[Read(1)]]));
    assert!(!passes(&[&[Set(1)], &[Missed], &[Read(1)]]));
}

#[test]
fn torn_and_foreign_values_do_not_pass_for_stored_ones() {
    let (old, new) = (values::piece("a", 1, 5000), values::piece("a", 2, 5000));
    assert_eq!(
        values::ids("a", &[&old[..], &new].concat()),
        Some(vec![1, 2])
    );
    assert_eq!(
        values::ids("a", &[&new[..4000], &old[4000..]].concat()),
        None
    );
    assert_eq!(values::ids("a", &new[..4999]), None);
    assert_eq!(values::ids("b", &new), None);
}
