//! The binary protocol.

#![no_main]

use ringcached::internals::Dialect;

libfuzzer_sys::fuzz_target!(|input: &[u8]| ringcached_fuzz::connection::stream(
    input,
    Dialect::Binary
));
