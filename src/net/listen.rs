//! The ports of all endpoints, and each loop's share of their sockets.

use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use socket2::Socket;

use super::bind::SocketOptions;
use super::endpoint::Endpoint;
use super::port::Port;
use crate::stats::SocketInfo;

/// A socket on which a loop accepts connections or receives datagrams.
pub struct Listener {
    /// The number of the endpoint that the socket belongs to.
    pub endpoint: usize,
    pub socket: Arc<Socket>,
}

/// The open ports of a server.
#[derive(Default)]
pub struct Listeners {
    /// The endpoints, with the real port number where port 0 was asked for.
    endpoints: Vec<Endpoint>,
    /// The port of each endpoint, in the order of `endpoints`.
    ports: Vec<Port>,
    threads: usize,
}

impl Listeners {
    /// Opens a port for every endpoint. A matching port is taken out of `inherited` if there is
    /// one, and otherwise a new port is bound.
    pub fn open(
        mut endpoints: Vec<Endpoint>,
        inherited: &mut Vec<Port>,
        options: SocketOptions,
    ) -> Result<Self> {
        let mut ports = Vec::new();
        for Endpoint { transport, .. } in &mut endpoints {
            let port = match inherited.iter().position(|port| port.serves(transport)) {
                Some(index) => {
                    let port = inherited.remove(index);
                    port.configure(options).map(|()| port)
                }
                None => Port::bind(transport, options),
            };
            let port = port.with_context(|| format!("cannot listen on {transport}"))?;
            transport.clone_from(port.transport());
            ports.push(port);
        }
        Ok(Self {
            endpoints,
            ports,
            threads: options.threads,
        })
    }

    /// Returns the addresses that are served.
    pub(super) fn endpoints(&self) -> &[Endpoint] {
        &self.endpoints
    }

    /// Returns the number of loops that share the sockets.
    pub(super) fn threads(&self) -> usize {
        self.threads
    }

    /// Returns the sockets that the loop `thread` serves.
    pub(super) fn of_thread(&self, thread: usize) -> Vec<Listener> {
        let mut listeners = Vec::new();
        for (endpoint, port) in self.ports.iter().enumerate() {
            let sockets = port.share_of(thread, self.threads).cloned();
            listeners.extend(sockets.map(|socket| Listener { endpoint, socket }));
        }
        listeners
    }

    /// Returns the ports, in the order of the endpoints.
    pub fn ports(&self) -> &[Port] {
        &self.ports
    }

    /// Sets whether this process removes the files of its Unix sockets when it closes them. An
    /// upgrade moves that duty from the old process to the new process.
    pub fn set_owns_files(&mut self, owns_files: bool) {
        (self.ports.iter_mut()).for_each(|port| port.set_owns_file(owns_files));
    }

    /// Returns the files of the Unix sockets that this process owns.
    pub fn own_files(&self) -> Vec<PathBuf> {
        let files = self.ports.iter().filter_map(Port::own_file);
        files.map(PathBuf::from).collect()
    }

    /// Describes the listening sockets for `stats conns`.
    pub(super) fn describe(&self) -> Vec<SocketInfo> {
        let describe = |(endpoint, port): (&Endpoint, &Port)| SocketInfo {
            descriptor: port.sockets()[0].as_raw_fd(),
            address: endpoint.transport.to_string().replace(' ', "%20"),
            listen_address: None,
            state: if endpoint.is_udp() {
                "conn_read"
            } else {
                "conn_listening"
            },
            idle_seconds: 0,
        };
        let ports = self.endpoints.iter().zip(&self.ports);
        ports.map(describe).collect()
    }
}
