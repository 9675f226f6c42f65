//! Tests the change log with threads that write to many shards while batches are being taken.

use std::thread;

use fastrand::Rng;

use super::*;

const KEYS: usize = 40;

/// Runs `work` on four threads, and keeps taking batches until all four threads have ended.
fn race(source: &Recorded, work: impl Fn(u64) + Sync) {
    let work = &work;
    thread::scope(|scope| {
        let writers = [0, 1, 2, 3].map(|number| scope.spawn(move || work(number)));
        while !writers.iter().all(|it| it.is_finished()) {
            source.2.write_batch();
            thread::yield_now();
        }
    });
}

fn name(number: usize) -> String {
    format!("{}:{number}", number % 4)
}

fn write_randomly(source: &Recorded, rng: &mut Rng, now: Now) {
    let (store, name) = (&source.0, name(rng.usize(..KEYS)));
    let key = store.key(name.as_bytes());
    match rng.u32(..400) {
        0 => store.flush(Expiry::PASSED, now),
        1..3 => {
            let (prefix, mut cursor) = (&name.as_bytes()[..2], ScanCursor::default());
            while (store.walks().flush_prefix(&mut cursor, prefix, now)).has_more() {}
        }
        3..30 => _ = store.delete(key, &Delete::default(), now),
        // An append to a long value is recorded without the old value, so the copy differs if the
        // record is out of order.
        30..300 => {
            _ = store.put(
                key,
                &Put::new(Mode::Append, &[rng.u8(..)], 0, Expiry::NEVER),
                now,
            )
        }
        _ => source.set(&name, rng.usize(600..3000), 0, now),
    }
}

#[test]
fn the_stream_of_racing_writes_and_flushes_gives_an_exact_copy() {
    for seed in 0..20 {
        let source = Recorded::new(store(768, 4));
        assert!(source.0.shard_count() >= 8);
        source.0.flush(Expiry::from_exptime(1, at(0)), at(0));
        race(&source, |number| {
            let mut rng = Rng::with_seed(4 * seed + number);
            // The threads reach the time of the delayed flush one after the other.
            let now = |step| at(if step < 40 * number { 900 } else { 2000 });
            (0..150 + 20 * seed).for_each(|step| write_randomly(&source, &mut rng, now(step)));
        });
        let contents = |store: &Store| {
            let item = |number| store.get(store.key(name(number).as_bytes()), at(2000)).ok();
            Vec::from_iter((0..KEYS).map(item))
        };
        let (expected, copy) = (contents(&source.0), store(16, 1));
        replay_stream(&copy, &source.stream(), at(0)).unwrap();
        assert!(contents(&copy) == expected, "seed {seed}");
    }
}

#[test]
fn a_write_is_in_the_stream_once_the_batch_that_it_was_told_of_is_committed() {
    let source = Recorded::new(store(512, 4));
    race(&source, |number| {
        for step in 0..500 {
            let (name, before) = (format!("<{number}:{step}>"), lock(&source.1).len());
            source.set(&name, 10, 0, at(0));
            let end = source.2.end();
            while source.2.start() < end {
                thread::yield_now();
            }
            let stream = lock(&source.1);
            assert!(memchr::memmem::find(&stream[before..], name.as_bytes()).is_some());
        }
    });
}

#[test]
fn writes_that_nobody_takes_hold_a_bounded_amount_of_memory() {
    let source = Recorded::new(store(512, 4));
    (0..20_000).for_each(|number| source.set(&name(number % 1000), 1000, 0, at(0)));
    let passed_on = lock(&source.1).len();
    assert!(source.stream().len() - passed_on < 5 << 20);
    assert!(!source.2.is_congested());
}
