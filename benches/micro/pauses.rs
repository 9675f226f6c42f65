//! Measures how long one step of each of the store's long jobs holds up a loop, at 10 M keys.

use std::time::{Duration, Instant};

use ringcached::internals::{ClassId, DumpFormat, Expiry, Options, ScanCursor, Store};

use crate::now;
use crate::store::{key_bytes, set};

const KEYS: u64 = 10_000_000;

/// Times `step` until it returns false.
fn report(name: &str, mut step: impl FnMut() -> bool) {
    let (mut times, mut more) = (Vec::<Duration>::new(), true);
    while more {
        let started = Instant::now();
        more = step();
        times.push(started.elapsed());
    }
    times.sort();
    let micros = |share: f64| times[((times.len() - 1) as f64 * share) as usize].as_micros();
    println!(
        "  {name:<28}{:>10}{:>8} us{:>8} us",
        times.len(),
        micros(0.999),
        micros(1.0)
    );
}

pub fn run() {
    let options = Options {
        memory_bytes: 2 << 30,
        ..Options::default()
    };
    let store = Store::new(options).expect("memory for the store");
    while store.fault_in_step().has_more() {}
    println!(
        "  {:<28}{:>10}{:>11}{:>11}",
        "", "steps", "p99.9", "longest"
    );

    let mut numbers = 0..KEYS;
    report("32 sets and upkeep, growing", || {
        numbers
            .by_ref()
            .take(32)
            .for_each(|number| set(&store, store.key(&key_bytes(number))));
        store.upkeep(0, now());
        !numbers.is_empty()
    });

    let (mut cursor, mut out) = (ScanCursor::default(), Vec::new());
    report("metadump", || {
        out.clear();
        store
            .walks()
            .scan(&mut cursor, now(), |item| {
                DumpFormat::Metadump.write_item(&mut out, item, now())
            })
            .has_more()
    });

    let mut moves = 0..100;
    let mut moving = None;
    report("100 page moves", || {
        let start = || {
            store
                .admin()
                .reassign(None, ClassId::from_number(1), now())
                .expect("a page to move")
        };
        let shard = moving.unwrap_or_else(start);
        moving = store
            .admin()
            .advance_reassign(shard, now())
            .has_more()
            .then_some(shard);
        moving.is_some() || moves.next().is_some()
    });

    report("flush_all", || {
        store.flush(Expiry::PASSED, now());
        false
    });
}
