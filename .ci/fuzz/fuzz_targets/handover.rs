//! Fuzzes the reader of the messages that the old and the new process exchange in an upgrade.
//!
//! Every message that can be read must be unchanged after it is written and read again. The items
//! in a message are records, which the `records` target covers.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    ringcached::internals::read_messages(input);
});
