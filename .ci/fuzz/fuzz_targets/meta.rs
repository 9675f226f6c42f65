//! Fuzzes the meta commands, on a text-only port. Only the seeds and the dictionary steer this
//! target towards meta commands.

#![no_main]

use ringcached::internals::Dialect;

libfuzzer_sys::fuzz_target!(|input: &[u8]| ringcached_fuzz::connection::stream(
    input,
    Dialect::Text
));
