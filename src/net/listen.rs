//! Binds the sockets that clients reach. Each thread gets its own for every network address, and the
//! kernel spreads clients over them by SO_REUSEPORT.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, thread};

use anyhow::{Context, Result, bail};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::protocol::Dialect;
use crate::stats::SocketInfo;
use crate::tls::ClientCerts;

/// The ring of a process that was just killed can hold its sockets for a moment.
const BIND_ATTEMPTS: usize = 10;
const BIND_PAUSE: Duration = Duration::from_millis(50);

/// The kind and address of a listening socket.
#[derive(Clone, Debug)]
pub enum Transport {
    Tcp(SocketAddr),
    Udp(SocketAddr),
    Unix { path: PathBuf, mode: u32 },
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let family = |address: &SocketAddr| if address.is_ipv6() { "6" } else { "" };
        match self {
            Self::Tcp(address) => write!(f, "tcp{}:{address}", family(address)),
            Self::Udp(address) => write!(f, "udp{}:{address}", family(address)),
            Self::Unix { path, .. } => write!(f, "unix:{}", path.display()),
        }
    }
}

/// A place to listen, and how it is served.
#[derive(Clone, Debug)]
pub struct Endpoint {
    pub transport: Transport,
    pub dialect: Dialect,
    /// `None` for no TLS.
    pub tls: Option<ClientCerts>,
}

impl Endpoint {
    /// Whether it takes datagrams.
    pub fn is_udp(&self) -> bool {
        matches!(self.transport, Transport::Udp(_))
    }

    /// Whether it is a Unix socket.
    pub fn is_unix(&self) -> bool {
        matches!(self.transport, Transport::Unix { .. })
    }
}

/// A number that firewall and routing rules can match, and that this process may put on sockets.
#[derive(Clone, Copy, Debug)]
pub struct SocketMark(NonZeroU32);

impl SocketMark {
    /// Fails if the process lacks the privilege.
    pub fn new(mark: NonZeroU32) -> io::Result<Self> {
        Socket::new(Domain::UNIX, Type::DGRAM, None)?.set_mark(mark.get())?;
        Ok(Self(mark))
    }
}

/// Bound sockets. Dropping this removes the files of Unix sockets.
#[derive(Default)]
pub struct Listeners {
    /// With the real port where port 0 was asked for.
    pub endpoints: Vec<Endpoint>,
    /// By thread, then by endpoint.
    sockets: Vec<Vec<Socket>>,
}

impl Listeners {
    /// Opens the sockets of every endpoint, for so many loops.
    pub fn bind(
        endpoints: Vec<Endpoint>,
        threads: usize,
        backlog: i32,
        mark: Option<SocketMark>,
    ) -> Result<Self> {
        let mut bound = Self {
            endpoints: Vec::new(),
            sockets: (0..threads).map(|_| Vec::new()).collect(),
        };
        for mut endpoint in endpoints {
            let sockets = match &mut endpoint.transport {
                Transport::Tcp(address) => {
                    bind_network(address, Type::STREAM, threads, backlog, mark)
                }
                Transport::Udp(address) => {
                    bind_network(address, Type::DGRAM, threads, backlog, mark)
                }
                Transport::Unix { path, mode } => bind_unix(path, *mode, threads, backlog),
            };
            let sockets =
                sockets.with_context(|| format!("cannot listen on {}", endpoint.transport))?;
            bound
                .sockets
                .iter_mut()
                .zip(sockets)
                .for_each(|(own, socket)| own.push(socket));
            bound.endpoints.push(endpoint);
        }
        Ok(bound)
    }

    /// The number of loops that it has sockets for.
    pub(super) fn threads(&self) -> usize {
        self.sockets.len()
    }

    /// Hands a loop its sockets, by endpoint.
    pub(super) fn take(&mut self, thread: usize) -> Vec<Socket> {
        std::mem::take(&mut self.sockets[thread])
    }

    /// As `stats conns` lists them.
    pub(super) fn describe(&self) -> Vec<SocketInfo> {
        let describe = |(endpoint, socket): (&Endpoint, &Socket)| SocketInfo {
            descriptor: socket.as_raw_fd(),
            address: endpoint.transport.to_string().replace(' ', "%20"),
            listen_address: None,
            state: if endpoint.is_udp() {
                "conn_read"
            } else {
                "conn_listening"
            },
            idle_seconds: 0,
        };
        self.endpoints
            .iter()
            .zip(&self.sockets[0])
            .map(describe)
            .collect()
    }
}

impl Drop for Listeners {
    fn drop(&mut self) {
        for endpoint in &self.endpoints {
            if let Transport::Unix { path, .. } = &endpoint.transport {
                // After `-u` the directory may not be ours. The next start replaces the file.
                let _ = fs::remove_file(path);
            }
        }
    }
}

fn network_socket(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    socket.set_nonblocking(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    if kind == Type::STREAM {
        socket.set_reuse_address(true)?;
        // Accepted sockets inherit these.
        socket.set_tcp_nodelay(true)?;
        socket.set_keepalive(true)?;
    }
    Ok(socket)
}

/// SO_REUSEPORT would let a second server join the port unnoticed, and split the cache in two. So
/// the first socket claims the port without it, which fails if anyone else is there, and sets it
/// only afterwards, for the other threads.
fn bind_network(
    address: &mut SocketAddr,
    kind: Type,
    threads: usize,
    backlog: i32,
    mark: Option<SocketMark>,
) -> Result<Vec<Socket>> {
    let open = |address: SocketAddr, shared: bool| {
        let socket = network_socket(address, kind)?;
        if let Some(SocketMark(mark)) = mark {
            // Accepted sockets inherit it.
            socket.set_mark(mark.get())?;
        }
        socket.set_reuse_port(shared)?;
        socket.bind(&address.into())?;
        if kind == Type::STREAM {
            socket.listen(backlog)?;
        }
        socket.set_reuse_port(true)?;
        io::Result::Ok(socket)
    };
    let mut first = open(*address, false);
    for _ in 1..BIND_ATTEMPTS {
        if first
            .as_ref()
            .is_err_and(|error| error.kind() == ErrorKind::AddrInUse)
        {
            thread::sleep(BIND_PAUSE);
            first = open(*address, false);
        }
    }
    let first = match first {
        Err(error) if error.kind() == ErrorKind::AddrInUse => {
            bail!(
                "the address is already in use; stop the server that has it, or choose another port"
            )
        }
        first => first?,
    };
    *address = first
        .local_addr()?
        .as_socket()
        .context("not a network address")?;
    let others = (1..threads).map(|_| open(*address, true));
    Ok(std::iter::once(Ok(first))
        .chain(others)
        .collect::<io::Result<_>>()?)
}

fn is_listening(path: &Path) -> io::Result<bool> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    // A listener whose queue is full says to try again.
    let connected = socket.connect(&SockAddr::unix(path)?);
    Ok(connected
        .err()
        .is_none_or(|error| error.kind() == ErrorKind::WouldBlock))
}

/// All threads accept from one socket, since Unix sockets cannot share a path.
fn bind_unix(path: &Path, mode: u32, threads: usize, backlog: i32) -> Result<Vec<Socket>> {
    if let Ok(metadata) = fs::symlink_metadata(path) {
        if !metadata.file_type().is_socket() {
            bail!("the path exists and is not a socket");
        }
        let mut attempts = 1..BIND_ATTEMPTS;
        while is_listening(path)? {
            if attempts.next().is_none() {
                bail!("the socket is already in use by a running server");
            }
            thread::sleep(BIND_PAUSE);
        }
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    socket.bind(&SockAddr::unix(path)?)?;
    // Nobody can connect before `listen`, so nobody gets in under the wrong mode.
    fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
    socket.listen(backlog)?;
    Ok((0..threads)
        .map(|_| socket.try_clone())
        .collect::<io::Result<_>>()?)
}
