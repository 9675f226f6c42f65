//! Tests that `/readyz` says why a server should get no clients, while `/healthz` still succeeds so
//! that a supervisor does not kill the server.

use std::net::SocketAddr;

use nix::sys::stat::Mode;
use tempfile::tempdir;

use crate::common::{Client, ServerProcess, wait_until};

/// Waits until `/readyz` answers 503 with `reason`, and asserts that `/healthz` then answers 200.
#[track_caller]
pub fn await_unready(metrics: SocketAddr, reason: &str) {
    let probe = |path: &str| {
        let mut client = Client::connect(metrics);
        client.send(format!("GET {path} HTTP/1.1\r\n\r\n"));
        String::from_utf8(client.rest()).unwrap()
    };
    wait_until(&format!("/readyz says \"{reason}\""), || {
        let answer = probe("/readyz");
        answer.starts_with("HTTP/1.1 503") && answer.contains(reason)
    });
    assert!(probe("/healthz").starts_with("HTTP/1.1 200"));
}

/// Starts a server with `--metrics`, and returns it with the address of that port. Returns as soon
/// as the port is served, which is before the load begins.
pub fn start_loading(args: &[&str]) -> (ServerProcess, SocketAddr) {
    let mut command = ServerProcess::command(&["--metrics", "127.0.0.1:0"]);
    let server = ServerProcess::spawn_until(command.args(args), "status page at");
    let metrics = server.metrics_address();
    (server, metrics)
}

#[test]
fn during_a_load_the_probes_answer() {
    let directory = tempdir().unwrap();
    // The journal is a pipe with no writer, so opening it blocks the load as a slow disk would.
    nix::unistd::mkfifo(&directory.path().join("journal.1"), Mode::S_IRWXU).unwrap();
    let (_server, metrics) = start_loading(&["--data-dir", directory.path().to_str().unwrap()]);
    await_unready(metrics, "loading: 0%");
}
