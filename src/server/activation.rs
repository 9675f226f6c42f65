//! Socket activation: systemd, or a supervisor like it, binds the sockets and passes them on.
//!
//! The sockets are the descriptors from 3 up. `LISTEN_FDS` says how many there are. `LISTEN_PID`
//! names the process that they are meant for, so that a child which inherits the variables ignores
//! them.

#![allow(unsafe_code)]

use std::os::fd::{FromRawFd, RawFd};

use anyhow::{Context, Result, ensure};
use socket2::Socket;

use crate::config::{Config, GivenAddresses};
use crate::net::{AddressOrigin, Port, Transport};

const FIRST_DESCRIPTOR: RawFd = 3;

/// Takes the ports that a supervisor has passed to this process. Call it once, before the process
/// keeps any file open.
pub fn take_ports() -> Result<Vec<Port>> {
    let variable = |name| std::env::var(name).unwrap_or_default();
    if variable("LISTEN_PID").parse() != Ok(std::process::id()) {
        return Ok(Vec::new());
    }
    let count: u16 = (variable("LISTEN_FDS").parse()).context("LISTEN_FDS is not a number")?;
    let take =
        |fd| take_port(fd).with_context(|| format!("cannot use descriptor {fd} of LISTEN_FDS"));
    (FIRST_DESCRIPTOR..).take(count.into()).map(take).collect()
}

fn take_port(fd: RawFd) -> Result<Port> {
    // SAFETY: this only sets a flag, and fails if the descriptor is not open.
    let is_open = unsafe { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) } == 0;
    ensure!(is_open, "it is not open");
    // SAFETY: the descriptor is open, and nothing in this process has opened or taken it.
    let socket = unsafe { Socket::from_raw_fd(fd) };
    Port::inherit(vec![socket], AddressOrigin::Supervisor)
}

/// If any of the `ports` come from a supervisor, changes `config` to listen only on the
/// supervisor's ports.
pub fn apply(config: &mut Config, ports: &[Port]) -> Result<()> {
    let is_supervisors = |port: &&Port| port.origin() == AddressOrigin::Supervisor;
    if !ports.iter().any(|port| is_supervisors(&port)) {
        return Ok(());
    }
    let mut given = GivenAddresses::default();
    for port in ports.iter().filter(is_supervisors) {
        match port.transport() {
            Transport::Tcp(address) => given.tcp.push(*address),
            Transport::Udp(address) => given.udp.push(*address),
            Transport::Unix(path) => given.unix.push(path.clone()),
        }
    }
    (config.listen_on(given)).context("cannot serve the supervisor's sockets")
}
