//! The places where clients reach the server.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::protocol::Dialect;
use crate::tls::ClientCerts;

/// The kind and address of a listening socket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Transport {
    Tcp(SocketAddr),
    Udp(SocketAddr),
    Unix(PathBuf),
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let family = |address: &SocketAddr| if address.is_ipv6() { "6" } else { "" };
        match self {
            Self::Tcp(address) => write!(f, "tcp{}:{address}", family(address)),
            Self::Udp(address) => write!(f, "udp{}:{address}", family(address)),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

/// A place to listen, and how it is served.
#[derive(Clone, Debug)]
pub struct Endpoint {
    pub transport: Transport,
    pub dialect: Dialect,
    /// The policy on client certificates, or `None` if the endpoint has no TLS.
    pub tls: Option<ClientCerts>,
}

impl Endpoint {
    /// Whether the endpoint is a UDP port.
    pub fn is_udp(&self) -> bool {
        matches!(self.transport, Transport::Udp(_))
    }

    /// Whether the endpoint is a Unix socket.
    pub fn is_unix(&self) -> bool {
        matches!(self.transport, Transport::Unix(_))
    }
}
