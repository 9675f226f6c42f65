//! The open sockets of one address, which this process has bound or has been given.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use socket2::{Socket, Type};

use super::bind::{self, SocketOptions};
use super::endpoint::Transport;

/// Who has chosen the address of a port: the settings, the kernel or a supervisor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressOrigin {
    /// The settings name the address.
    Settings,
    /// The settings ask for a free port, and the kernel has chosen the number.
    FreePort,
    /// A supervisor such as systemd has bound the socket, and owns its file if it has one.
    Supervisor,
}

impl AddressOrigin {
    /// Returns the origin of a port that is bound because the settings name `transport`.
    pub fn of(transport: &Transport) -> Self {
        match transport {
            Transport::Tcp(address) | Transport::Udp(address) if address.port() == 0 => {
                Self::FreePort
            }
            Transport::Tcp(_) | Transport::Udp(_) | Transport::Unix(_) => Self::Settings,
        }
    }
}

/// The sockets that listen at one address. There is at least one.
pub struct Port {
    transport: Transport,
    origin: AddressOrigin,
    sockets: Vec<Arc<Socket>>,
    /// Whether dropping the port removes the file of its Unix socket.
    owns_file: bool,
}

impl Port {
    /// Opens new sockets.
    pub(super) fn bind(transport: &Transport, options: SocketOptions) -> Result<Self> {
        let mut port = Self::inherit(
            bind::bind(transport, options)?,
            AddressOrigin::of(transport),
        )?;
        port.owns_file = true;
        Ok(port)
    }

    /// Takes sockets that another process has bound to one address.
    pub fn inherit(sockets: Vec<Socket>, origin: AddressOrigin) -> Result<Self> {
        Ok(Self {
            transport: transport_of(sockets.first().context("a port has no socket")?)?,
            origin,
            sockets: sockets.into_iter().map(Arc::new).collect(),
            owns_file: false,
        })
    }

    /// Returns the address, with the real port number if a free port was asked for.
    pub fn transport(&self) -> &Transport {
        &self.transport
    }

    /// Returns who has chosen the address.
    pub fn origin(&self) -> AddressOrigin {
        self.origin
    }

    /// Returns every socket of the port.
    pub fn sockets(&self) -> &[Arc<Socket>] {
        &self.sockets
    }

    /// Whether this port can serve the address `wanted` from the settings. Port 0 matches only a
    /// port whose number the kernel has chosen.
    pub fn serves(&self, wanted: &Transport) -> bool {
        match (&self.transport, wanted) {
            (Transport::Tcp(own), Transport::Tcp(wanted))
            | (Transport::Udp(own), Transport::Udp(wanted))
                if wanted.port() == 0 =>
            {
                self.origin == AddressOrigin::FreePort && own.ip() == wanted.ip()
            }
            (own, wanted) => own == wanted,
        }
    }

    /// Applies the settings to inherited sockets. A supervisor's socket keeps the backlog and the
    /// permissions that the supervisor gave it.
    pub(super) fn configure(&self, options: SocketOptions) -> Result<()> {
        let is_ours = self.origin != AddressOrigin::Supervisor;
        for socket in &self.sockets {
            bind::configure(socket, options.mark)?;
            if is_ours && socket.r#type()? == Type::STREAM {
                socket.listen(options.backlog)?;
            }
        }
        if let (Transport::Unix(path), true) = (&self.transport, is_ours) {
            fs::set_permissions(path, fs::Permissions::from_mode(options.unix_mode))?;
        }
        Ok(())
    }

    /// Returns the sockets that the loop `thread` of `threads` serves. Every loop gets at least one
    /// socket and every socket gets at least one loop, even if the sockets were bound for a
    /// different number of loops.
    pub(super) fn share_of(
        &self,
        thread: usize,
        threads: usize,
    ) -> impl Iterator<Item = &Arc<Socket>> {
        let first = thread % self.sockets.len();
        self.sockets.iter().skip(first).step_by(threads)
    }

    /// Sets whether dropping the port removes the file of its Unix socket. A supervisor's file is
    /// never removed.
    pub fn set_owns_file(&mut self, owns_file: bool) {
        self.owns_file = owns_file && self.origin != AddressOrigin::Supervisor;
    }

    /// Returns the file of the Unix socket, if this process must remove that file when it stops.
    pub(super) fn own_file(&self) -> Option<&Path> {
        match &self.transport {
            Transport::Unix(path) if self.owns_file => Some(path),
            Transport::Unix(_) | Transport::Tcp(_) | Transport::Udp(_) => None,
        }
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        // After `-u` the process may lack the permission to remove the file. That does no harm,
        // because the next start replaces the file.
        let _ = self.own_file().map(fs::remove_file);
    }
}

fn transport_of(socket: &Socket) -> Result<Transport> {
    let (address, kind) = (socket.local_addr()?, socket.r#type()?);
    let is_listening = kind == Type::STREAM && socket.is_listener()?;
    Ok(match (address.as_socket(), address.as_pathname()) {
        (Some(address), _) if is_listening => Transport::Tcp(address),
        (Some(address), _) if kind == Type::DGRAM => Transport::Udp(address),
        (_, Some(path)) if is_listening => Transport::Unix(path.to_owned()),
        _ => bail!(
            "it is not a listening TCP socket, a UDP socket or a listening Unix socket with a path"
        ),
    })
}
