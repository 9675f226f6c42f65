//! Config files and auth files.

#![no_main]

use std::env;
use std::ffi::{c_char, c_int, c_void};
use std::net::ToSocketAddrs;

use ringcached_fuzz::config;

/// Replaces the C library's `getaddrinfo`, so that a host name in an input never reaches a name
/// server.
#[unsafe(no_mangle)]
extern "C" fn getaddrinfo(
    _: *const c_char,
    _: *const c_char,
    _: *const c_void,
    _: *mut c_void,
) -> c_int {
    nix::libc::EAI_NONAME
}

fn prepare() {
    let found = ("localhost", 0).to_socket_addrs();
    assert!(found.is_err(), "names are looked up");
    // SAFETY: the process has only one thread here, because libFuzzer starts its other thread
    // later.
    unsafe {
        env::set_var("MEMCACHED_SASL_PWDB", config::auth_path());
        env::remove_var("SASL_CONF_PATH");
    }
}

libfuzzer_sys::fuzz_target!(init: prepare(), |input: &[u8]| config::check(input));
