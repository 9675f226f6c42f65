//! What supervisors and containers rely on: the probe, and the files in deploy/.

mod common;

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::Command;
use std::thread;

use common::{BINARY, Server};
use tempfile::tempdir;

/// Runs `--probe`, and returns its message if it fails.
fn probe(target: impl ToString) -> Result<(), String> {
    let output = Command::new(BINARY)
        .args(["--probe", &target.to_string()])
        .output()
        .unwrap();
    match output.status.code() {
        Some(0) => Ok(()),
        Some(1) => Err(String::from_utf8(output.stderr).unwrap()),
        _ => panic!("{output:?}"),
    }
}

#[test]
fn the_probe_gets_an_answer_from_every_kind_of_listener() {
    let dir = tempdir().unwrap();
    let identity = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let pem = identity.cert.pem() + &identity.signing_key.serialize_pem();
    fs::write(dir.path().join("server.pem"), pem).unwrap();
    fs::write(dir.path().join("logins"), "ann:secret\n").unwrap();
    for io in ["auto", "epoll"] {
        for options in [
            "-B auto",
            "-B ascii",
            "-B binary",
            "-Y logins",
            "-Y logins -B binary",
            "-Z -o ssl_chain_cert=server.pem",
        ] {
            let mut command = Server::command(&["-m", "8", "--io", io, "-s", "socket"]);
            let server = Server::spawn(command.args(options.split(' ')).current_dir(dir.path()));
            let address = server.addresses[0];
            assert_eq!(probe(address), Ok(()), "{options}");
            assert_eq!(probe(address.port()), Ok(()), "{options}");
            assert_eq!(
                probe(dir.path().join("socket").display()),
                Ok(()),
                "{options}"
            );
            drop(server);
            assert!(
                probe(dir.path().join("socket").display())
                    .unwrap_err()
                    .contains("refused")
            );
        }
    }
}

#[test]
fn the_probe_fails_on_a_server_that_hangs() {
    let server = Server::start(&[]);
    let message = server
        .while_stopped(|| probe(server.addresses[0]))
        .unwrap_err();
    assert!(message.contains("within 3s"), "{message}");
}

#[test]
fn the_probe_fails_on_another_kind_of_server() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for mut stream in listener.incoming().take(2).map(Result::unwrap) {
            stream.read_exact(&mut [0; 24]).unwrap();
            stream
                .write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n")
                .unwrap();
        }
    });
    assert!(probe(address).unwrap_err().contains("other than a cache"));
}
