//! The meta commands, on a port for text alone. Its seeds and dictionary keep it on them.

#![no_main]

use ringcached::internals::Dialect;

libfuzzer_sys::fuzz_target!(|input: &[u8]| ringcached_fuzz::connection::stream(
    input,
    Dialect::Text
));
