//! The reader of what one process tells another during an upgrade.
//!
//! Every message that is read must come back unchanged from being written again. The items in a message
//! are records, whose reader has a target of its own.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    ringcached::internals::read_messages(input);
});
