//! The parsers of all three protocols, without a store.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ringcached_fuzz::parser::check(input));
