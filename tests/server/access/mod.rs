//! Tests of access control. This file tests logins, and its modules test TLS and certificates.

mod certificates;
mod key_files;
mod large_values;
pub mod setup;
mod tls;
mod trust;

use std::fs;

use crate::common::client::storing;
use crate::common::{Client, ServerProcess, on_both_drivers};
use nix::sys::signal::Signal;

const PASSWORD: &str = "correct-horse";
const SASL_AUTH: u8 = 0x21;
const AUTH_ERROR: u16 = 0x20;

fn with_logins(args: &[&str], test: impl Fn(&mut ServerProcess)) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, format!("web:{PASSWORD}\nbatch:other\n")).unwrap();
    on_both_drivers(
        &[&["-Y", file.path().to_str().unwrap()], args].concat(),
        test,
    );
}

fn logged_in(server: &ServerProcess) -> Client {
    let mut client = server.connect();
    assert_eq!(client.set("login", format!("web {PASSWORD}")), "STORED");
    client
}

fn sasl_login(client: &mut Client, user: &str, password: &str) -> u16 {
    client
        .ask_binary(
            SASL_AUTH,
            "PLAIN",
            format!("\0{user}\0{password}").as_bytes(),
        )
        .0
}

#[test]
fn text_meta_and_binary_clients_log_in_on_one_port() {
    with_logins(&[], |server| {
        let mut text = logged_in(server);
        assert_eq!(text.set("k", "v"), "STORED");
        assert_eq!(text.ask("mg k s"), "HD s1");
        assert_eq!(text.get("login"), None);

        let mut binary = server.connect();
        assert_eq!(binary.ask_binary(0x20, "", b""), (0, b"PLAIN".into()));
        assert_eq!(sasl_login(&mut binary, "batch", "other"), 0);
        assert_eq!(binary.ask_binary(0x00, "k", b""), (0, b"\0\0\0\0v".into()));
    });
}

#[test]
fn nothing_is_read_written_flushed_or_reported_before_a_login() {
    with_logins(&["-A"], |server| {
        let mut member = logged_in(server);
        assert_eq!(member.set("k", "1"), "STORED");
        let commands = [
            "get k",
            "gat 1 k",
            "mg k v",
            "me k",
            "delete k",
            "md k",
            "incr k 1",
            "touch k -1",
            "ms k 1\r\n2",
            "append k 0 0 1\r\n2",
            "flush_all",
            "stats",
            "version",
            "verbosity 2",
            "lru_crawler metadump all",
            "cache_memlimit 8",
            "shutdown",
        ];
        let mut stranger = server.connect();
        for command in commands {
            assert_eq!(
                stranger.ask(command),
                "CLIENT_ERROR unauthenticated",
                "{command}"
            );
        }
        // Get, delete, flush, stat and append.
        for (opcode, key, value) in [
            (0, "k", ""),
            (4, "k", ""),
            (8, "", ""),
            (0x10, "", ""),
            (0x0e, "k", "2"),
        ] {
            assert_eq!(
                server.connect().ask_binary(opcode, key, value.as_bytes()).0,
                AUTH_ERROR
            );
        }
        assert_eq!(member.get("k").unwrap(), b"1");
    });
}

#[test]
fn a_wrong_login_opens_nothing_even_for_what_is_pipelined_behind_it() {
    with_logins(&[], |server| {
        for login in [
            "web other",
            "web correct-hors",
            "web correct-horse2",
            "nobody correct-horse",
            "web ",
        ] {
            let mut client = server.connect();
            client.send([storing("set", "k", login.as_bytes()), b"mn\r\n".into()].concat());
            assert_eq!(client.line(), "CLIENT_ERROR authentication failure");
            assert_eq!(client.line(), "CLIENT_ERROR unauthenticated");
        }
        let mut binary = server.connect();
        assert_eq!(sasl_login(&mut binary, "web", "other"), AUTH_ERROR);
        assert_eq!(binary.ask_binary(0x00, "k", b"").0, AUTH_ERROR);
        assert_eq!(logged_in(server).stat("auth_errors"), 6);
    });
}

#[test]
fn a_stranger_cannot_make_the_server_hold_a_large_value() {
    with_logins(&[], |server| {
        let begin_large_set = |_| {
            let mut client = server.connect();
            client.send(&storing("set", "k", &[0; 1_000_000])[..500_000]);
            assert!(client.line().contains("ERROR"));
            client
        };
        let _strangers: Vec<_> = (0..20).map(begin_large_set).collect();
        logged_in(server).wait_for_stat("buffer_bytes", |bytes| bytes < 500_000);
    });
}

#[test]
fn no_password_reaches_the_log_or_the_stats() {
    with_logins(&["-vv"], |server| {
        let mut member = logged_in(server);
        server.connect().set("k", format!("webb {PASSWORD}"));
        server.connect().set("k", PASSWORD);
        assert_eq!(sasl_login(&mut server.connect(), "web", PASSWORD), 0);
        assert_eq!(
            sasl_login(&mut server.connect(), PASSWORD, "web"),
            AUTH_ERROR
        );
        let stats = format!(
            "{:?}",
            ["", "settings", "conns"].map(|group| member.stats(group))
        );
        server.signal(Signal::SIGTERM);
        server.wait_for_log("stopping on");
        assert!(!(server.log() + &stats).contains(PASSWORD));
    });
}
