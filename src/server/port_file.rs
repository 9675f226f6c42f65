//! Writes the file from which a test harness learns which free ports the server has been given.

use std::fs::{self, File};
use std::io::Write;
use std::net::SocketAddr;

use anyhow::{Context, Result};

use crate::net::{Endpoint, Transport};

/// Lists the ports in memcached's format, if `MEMCACHED_PORT_FILENAME` names a file.
pub fn write(endpoints: &[Endpoint]) -> Result<()> {
    let Some(path) = std::env::var_os("MEMCACHED_PORT_FILENAME") else {
        return Ok(());
    };
    let line = |kind, address: SocketAddr| {
        let family = if address.is_ipv6() { "INET6" } else { "INET" };
        format!("{kind} {family}: {}\n", address.port())
    };
    let lines = endpoints.iter().map(|endpoint| match endpoint.transport {
        Transport::Tcp(address) => line("TCP", address),
        Transport::Udp(address) => line("UDP", address),
        Transport::Unix(_) => String::new(),
    });
    // The harness reads the file as soon as it exists, so write a draft and rename it into place.
    let mut draft = path.clone();
    draft.push(format!(".{}", std::process::id()));
    File::create_new(&draft)
        .and_then(|mut file| file.write_all(lines.collect::<String>().as_bytes()))
        .and_then(|()| fs::rename(&draft, &path))
        .with_context(|| format!("cannot write MEMCACHED_PORT_FILENAME, {}", path.display()))
}
