//! Fuzzes the reader of everything that a source of `--warm-from` sends: its greeting, stats, dump
//! and items.
//!
//! The store must pass its integrity check, and a key that a client has deleted must not come back.

#![no_main]

use ringcached::internals::{Expiry, Now, Options, Store, read_source};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    thread_local! {
        // The limit on values is low, so that a short input can hold a value that is too large.
        static STORE: Store =
            Store::new(Options { hash_seed: 1, max_value_bytes: 256, ..Options::default() }).unwrap();
    }
    let now = Now::new(0, 1_800_000_000_000);
    STORE.with(|store| {
        store.flush(Expiry::PASSED, now);
        read_source(input, store);
        store.check_integrity(now);
    });
});
