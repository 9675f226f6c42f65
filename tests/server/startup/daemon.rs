//! `-d`: the background process, its pid file and its log.

use std::fs;
use std::net::SocketAddr;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getsid};
use tempfile::{TempDir, tempdir};

use super::{refusal_in, run_in};
use crate::common::{Client, wait_until};

/// A server started with `-d`, with its pid file and log in a directory of its own.
struct DaemonFixture {
    dir: TempDir,
    pid: Pid,
}

impl DaemonFixture {
    fn start() -> Self {
        let dir = tempdir().unwrap();
        let output = run_in(dir.path(), "-d -P pid --logfile log -l 127.0.0.1:0");
        assert!(output.status.success(), "{output:?}");
        let pid = fs::read_to_string(dir.path().join("pid")).unwrap();
        Self {
            dir,
            pid: Pid::from_raw(pid.trim().parse().unwrap()),
        }
    }

    fn log(&self) -> String {
        fs::read_to_string(self.dir.path().join("log")).unwrap()
    }

    fn address(&self) -> SocketAddr {
        let log = self.log();
        log.split(' ')
            .find_map(|word| word.strip_prefix("tcp:")?.parse().ok())
            .unwrap()
    }

    fn has_pid_file(&self) -> bool {
        self.dir.path().join("pid").exists()
    }
}

impl Drop for DaemonFixture {
    fn drop(&mut self) {
        if self.has_pid_file() {
            let _ = kill(self.pid, Signal::SIGKILL);
        }
    }
}

#[test]
fn a_daemon_serves_by_the_time_its_command_returns() {
    let daemon = DaemonFixture::start();
    let mut client = Client::connect(daemon.address());
    assert_eq!(client.stat("pid"), daemon.pid.as_raw() as u64);
    assert_eq!(getsid(Some(daemon.pid)), Ok(daemon.pid));
}

#[test]
fn a_daemon_logs_its_stop_and_removes_its_pid_file() {
    let daemon = DaemonFixture::start();
    kill(daemon.pid, Signal::SIGTERM).unwrap();
    wait_until("the pid file is gone", || !daemon.has_pid_file());
    assert!(daemon.log().contains("stopping on SIGTERM"));
}

#[test]
fn an_error_after_the_fork_reaches_the_terminal_and_the_log() {
    let dir = tempdir().unwrap();
    let message = refusal_in(
        dir.path(),
        "-d -l 127.0.0.1:0 --logfile log -e /dev/null/memory",
    );
    assert!(message.contains("cannot write in /dev/null"), "{message}");
    let log = fs::read_to_string(dir.path().join("log")).unwrap();
    assert!(log.contains("cannot write in /dev/null"), "{log}");
}

#[test]
fn a_second_daemon_on_a_port_fails_and_leaves_the_first_alone() {
    let first = DaemonFixture::start();
    let message = refusal_in(
        first.dir.path(),
        &format!("-d -P pid -l {}", first.address()),
    );
    assert!(message.contains("already in use"), "{message}");
    let pid = Client::connect(first.address()).stat("pid");
    assert_eq!(
        fs::read_to_string(first.dir.path().join("pid")).unwrap(),
        format!("{pid}\n")
    );
}
