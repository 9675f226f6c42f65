//! Socket activation: the sockets that a supervisor has opened replace those of `-l`, `-p`, `-U`
//! and `-s`.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::Config;
use super::listen::{ListenAddress, default_tls_mode};
use super::validate::check_sockets;

/// The addresses of the sockets that a supervisor has passed to the server.
#[derive(Default)]
pub(crate) struct GivenAddresses {
    pub(crate) tcp: Vec<SocketAddr>,
    pub(crate) udp: Vec<SocketAddr>,
    pub(crate) unix: Vec<PathBuf>,
}

impl Config {
    /// Serves the `given` addresses in place of those that the options name.
    pub(crate) fn listen_on(&mut self, mut given: GivenAddresses) -> Result<()> {
        ensure!(given.unix.len() <= 1, "only one Unix socket can be served");
        given.tcp.retain(|&it| Some(it) != self.network.metrics);
        for address in self.addresses_missing_from(&given) {
            self.warn(format!(
                "{address} is not served: the supervisor's sockets replace -l, -p, -U and -s"
            ));
        }
        let listeners = given.tcp.iter().map(|&it| self.listener_at(it)).collect();
        self.network.listeners = listeners;
        self.network.udp_addresses = given.udp;
        self.network.unix_socket = given.unix.pop();
        self.network.default_listen = false;
        check_sockets(self)
    }

    /// Returns the listener for `address`. Its TLS mode and protocol come from the `-l` entry with
    /// the same address, or failing that the entry with the same port.
    fn listener_at(&self, address: SocketAddr) -> ListenAddress {
        let named = || self.network.listeners.iter();
        let closest = (named().find(|it| it.address == address))
            .or_else(|| named().find(|it| it.address.port() == address.port()));
        ListenAddress {
            address,
            tls: closest.map_or(default_tls_mode(self), |it| it.tls),
            protocol: closest.map_or(self.network.protocol, |it| it.protocol),
        }
    }

    fn addresses_missing_from(&self, given: &GivenAddresses) -> Vec<String> {
        let network = &self.network;
        let tcp = (network.listeners.iter().map(|it| &it.address))
            .filter(|it| !network.default_listen && !given.tcp.contains(it));
        let udp = (network.udp_addresses.iter()).filter(|it| !given.udp.contains(it));
        let unix = (network.unix_socket.iter()).filter(|it| !given.unix.contains(it));
        (tcp.map(SocketAddr::to_string))
            .chain(udp.map(|address| format!("UDP {address}")))
            .chain(unix.map(|path| path.display().to_string()))
            .collect()
    }
}
