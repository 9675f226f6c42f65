//! The reader of snapshots, journals and the replication stream.
//!
//! The input is read as a stream, and also as the records of one frame, since a mutation seldom
//! survives a checksum. The store must stay sound, and applying the input again must change nothing.

#![no_main]

use ringcached::internals::{Attributes, Expiry, Now, Options, ScanCursor, Store};
use ringcached::internals::{replay_frame, replay_stream};

fn apply(store: &Store, input: &[u8], now: Now) -> Vec<(Vec<u8>, Attributes, Vec<u8>)> {
    if replay_stream(store, input, now).is_err() {
        replay_frame(store, input, now);
    }
    let (mut cursor, mut contents) = (ScanCursor::default(), Vec::new());
    while store
        .walks()
        .scan_all(&mut cursor, now, |item| {
            let mut value = Vec::new();
            item.copy_value(&mut value);
            contents.push((item.key().to_vec(), item.attributes(), value));
        })
        .has_more()
    {}
    contents.sort_by(|a, b| a.0.cmp(&b.0));
    contents
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    thread_local! {
        static STORE: Store = Store::new(Options { hash_seed: 1, ..Options::default() }).unwrap();
    }
    let now = Now::new(1000, 1_800_000_000_000);
    STORE.with(|store| {
        store.flush(Expiry::PASSED, now);
        assert_eq!(apply(store, input, now), apply(store, input, now));
        store.check_integrity(now);
    });
});
