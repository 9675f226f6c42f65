//! Where a server listens, and how a connection to it is opened.

use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::tls::{Connector, TlsClientSession};

/// How long a server may stay silent before the run fails.
pub const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub struct ServerAddress {
    pub address: SocketAddr,
    pub tls: Option<Connector>,
}

impl ServerAddress {
    /// Opens a connection, and completes the handshake if the server speaks TLS.
    pub fn connect(&self) -> Result<(TcpStream, Option<Box<TlsClientSession>>)> {
        let mut stream = TcpStream::connect_timeout(&self.address, PATIENCE)
            .with_context(|| format!("cannot connect to {}", self.address))?;
        stream.set_nodelay(true)?;
        let Some(connector) = &self.tls else {
            return Ok((stream, None));
        };
        stream.set_read_timeout(Some(PATIENCE))?;
        let session = connector.handshake(&mut stream)?;
        Ok((stream, Some(Box::new(session))))
    }
}
