//! The text commands, on a port that takes either protocol.

#![no_main]

use ringcached::internals::Dialect;

libfuzzer_sys::fuzz_target!(|input: &[u8]| ringcached_fuzz::connection::stream(
    input,
    Dialect::Either
));
