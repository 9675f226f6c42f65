//! `--probe`: a health check for a container that has no other client.
//!
//! A reply of any kind shows that a loop is turning. So the probe needs no login and no
//! certificate, because a demand for either is a reply too. A successful connect alone proves
//! nothing, since the kernel accepts connections even for a server that hangs.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::config::ProbeTarget;

const PATIENCE: Duration = Duration::from_secs(3);

/// A `version` command, padded to the length of a binary header, so that a port that speaks only
/// the binary protocol rejects it at once instead of waiting for more bytes.
const TEXT_VERSION: &[u8; 24] = b"version               \r\n";
const BINARY_NOOP: &[u8; 24] = b"\x80\x0a\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";

/// The prefixes of the accepted answers. The last two begin a binary reply and a TLS alert.
const ANSWERS: [&[u8]; 6] = [b"VERSI", b"ERROR", b"CLIEN", b"SERVE", b"\x81", b"\x15\x03"];
/// Every answer has at least this many bytes.
const START_BYTES: u64 = 5;

/// Succeeds if a server answers at `target` in time.
pub fn probe(target: ProbeTarget) -> Result<()> {
    let name = match &target {
        ProbeTarget::Tcp { host, port } => format!("{host}:{port}"),
        ProbeTarget::Unix(path) => path.display().to_string(),
    };
    // Ask on another thread, so that the time limit also covers the lookup of the host name, which
    // has no timeout of its own.
    let (done, outcome) = mpsc::channel();
    thread::spawn(move || {
        let text = ask(&target, TEXT_VERSION);
        done.send(text.or_else(|error| ask(&target, BINARY_NOOP).map_err(|_| error)))
    });
    let outcome = outcome.recv_timeout(PATIENCE).ok();
    outcome
        .with_context(|| format!("no answer from {name} within {PATIENCE:?}"))?
        .with_context(|| format!("no answer from {name}"))
}

fn ask(target: &ProbeTarget, request: &[u8]) -> Result<()> {
    match target {
        ProbeTarget::Tcp { host, port } => exchange(TcpStream::connect((&**host, *port))?, request),
        ProbeTarget::Unix(path) => exchange(UnixStream::connect(path)?, request),
    }
}

fn exchange(mut stream: impl Read + Write, request: &[u8]) -> Result<()> {
    stream.write_all(request)?;
    let mut start = Vec::new();
    stream.take(START_BYTES).read_to_end(&mut start)?;
    ensure!(!start.is_empty(), "the connection was closed");
    ensure!(
        ANSWERS.iter().any(|answer| start.starts_with(answer)),
        "something other than a cache replies there"
    );
    Ok(())
}
