//! The real binary in memcached's place: under its name, with its options, variables and files.

mod common;

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use common::{PATIENCE, Server};
use tempfile::tempdir;

/// Runs a command that must fail, and returns its message.
#[track_caller]
fn refusal(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "{message}");
    message
}

fn with_sasl() -> Command {
    let mut command = Server::command(&["-S"]);
    command
        .env_remove("MEMCACHED_SASL_PWDB")
        .env_remove("SASL_CONF_PATH");
    command
}

/// Whether the server takes this login by SASL PLAIN.
fn admits(server: &Server, user: &str, password: &str) -> bool {
    let body = format!("PLAIN\0{user}\0{password}");
    let mut header = [0; 24];
    header[..4].copy_from_slice(&[0x80, 0x21, 0, 5]);
    header[11] = body.len().try_into().unwrap();
    let mut stream = TcpStream::connect(server.addresses[0]).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
        .write_all(&[&header, body.as_bytes()].concat())
        .unwrap();
    stream.read_exact(&mut header).unwrap();
    header[6..8] == [0, 0]
}

#[test]
fn sasl_takes_its_logins_from_the_file_that_the_environment_names() {
    let dir = tempdir().unwrap();
    let (logins, host) = (
        dir.path().join("logins"),
        nix::unistd::gethostname().unwrap(),
    );
    let host = host.to_str().unwrap();
    let lines = format!("chat@far.example:one\nweb@{host}:two\ntest:three:::\nodd::\n");
    fs::write(&logins, lines).unwrap();
    let conf = format!("mech_list: plain\nsasldb_path: {}\n", logins.display());
    fs::write(dir.path().join("memcached.conf"), conf).unwrap();

    for (variable, path) in [
        ("MEMCACHED_SASL_PWDB", &*logins),
        ("SASL_CONF_PATH", dir.path()),
    ] {
        let server = Server::spawn(with_sasl().env(variable, path));
        assert!(admits(&server, "chat@far.example", "one"));
        assert!(admits(&server, &format!("web@{host}"), "two"));
        assert!(admits(&server, "web", "two"));
        assert!(admits(&server, "test", "three"));
        assert!(!admits(&server, "chat", "one"));
        assert!(!admits(&server, "web", "one"));
        assert!(!admits(&server, "odd", ""));
        assert!(
            server
                .connect()
                .set("key", "value")
                .starts_with("CLIENT_ERROR")
        );
    }
}

#[test]
fn sasl_never_starts_open_and_says_how_to_make_its_file() {
    let dir = tempdir().unwrap();
    let file = |name: &str, contents: &[u8]| {
        fs::write(dir.path().join(name), contents).unwrap();
        dir.path().join(name)
    };
    let unusable = [
        dir.path().join("missing"),
        file("empty", b""),
        file(
            "database",
            b"\0\0\0\0\x01\0\0\0\0\0\0\0a\x15\x06\0chat\0secret",
        ),
    ];
    let mut messages = vec![refusal(&mut with_sasl())];
    messages.extend(unusable.map(|path| refusal(with_sasl().env("MEMCACHED_SASL_PWDB", path))));
    for message in messages {
        assert!(
            message.contains("set MEMCACHED_SASL_PWDB=FILE"),
            "{message}"
        );
        assert!(!message.contains("secret"), "{message}");
    }

    let mut command = with_sasl();
    command.env("MEMCACHED_SASL_PWDB", file("logins", b"chat:secret\n"));
    command.env(
        "SASL_CONF_PATH",
        file("conf", b"mech_list: scram-sha-256\n"),
    );
    assert!(refusal(&mut command).contains("only SASL PLAIN"));
}
