//! Datagrams that carry any of the protocols.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ringcached_fuzz::connection::datagrams(input));
