//! Fuzzes the reader of snapshots, journals and the replication stream.
//!
//! The input is read as a stream. If that fails, it is read as the records of one frame, because a
//! mutated input seldom has a valid checksum. The store must pass its integrity check, and applying
//! the input a second time must change nothing.
//!
//! There are two stores. The one without compression expands compressed values as they arrive, and
//! the other keeps them compressed and expands them for each read.

#![no_main]

use ringcached::internals::{Attributes, Expiry, Now, Options, ScanCursor, Store};
use ringcached::internals::{replay_frame, replay_stream};

/// Every key with its attributes, and its value unless that cannot be expanded.
type StoreContents = Vec<(Vec<u8>, Attributes, Option<Vec<u8>>)>;

/// Returns whether the whole input was applied, and what the store holds afterwards.
fn apply(store: &Store, input: &[u8], now: Now) -> (bool, StoreContents) {
    let is_whole =
        replay_stream(store, input, now).is_ok() || replay_frame(store, input, now).is_ok();
    let (mut cursor, mut contents) = (ScanCursor::default(), Vec::new());
    while store
        .walks()
        .scan_all(&mut cursor, now, |item| {
            let mut value = Vec::new();
            let value = item.copy_value(&mut value).ok().map(|()| value);
            contents.push((item.key().to_vec(), item.attributes(), value));
        })
        .has_more()
    {}
    contents.sort_by(|a, b| a.0.cmp(&b.0));
    (is_whole, contents)
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    thread_local! {
        static STORES: [Store; 2] = [false, true].map(|compress| {
            Store::new(Options { hash_seed: 1, compress, ..Options::default() }).unwrap()
        });
    }
    let now = Now::new(1000, 1_800_000_000_000);
    STORES.with(|stores| {
        for store in stores {
            store.flush(Expiry::PASSED, now);
            store.compression().free_unused(now);
            let (first, second) = (apply(store, input, now), apply(store, input, now));
            // If the input gives the same ID to two dictionaries, the second run refuses it at an
            // earlier record, so the results may differ.
            let may_differ = store.options().compress && !second.0;
            assert!(first == second || may_differ);
            for (key, _, value) in second
                .1
                .iter()
                .filter(|(_, attributes, _)| !attributes.hold)
            {
                let read = store.get(store.key(key), now).ok().map(|(_, value)| value);
                assert_eq!(&read, value);
            }
            store.check_integrity(now);
        }
    });
});
