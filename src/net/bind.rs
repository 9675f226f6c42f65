//! Binds the sockets of one address. A network address gets one socket for each thread, and the
//! kernel spreads clients over those sockets through `SO_REUSEPORT`.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use socket2::{Domain, SockAddr, Socket, Type};

use super::endpoint::Transport;

/// How often to try an address that is in use. The io_uring of a process that was just killed can
/// keep that process's sockets open for a moment.
const BIND_ATTEMPTS: usize = 30;
const BIND_PAUSE: Duration = Duration::from_millis(50);

/// A value for `SO_MARK`, which firewall and routing rules can match. Having a `SocketMark` shows
/// that this process is allowed to mark sockets.
#[derive(Clone, Copy, Debug)]
pub struct SocketMark(NonZeroU32);

impl SocketMark {
    /// Tries the mark on a scratch socket, and fails if the process lacks the privilege.
    pub fn new(mark: NonZeroU32) -> io::Result<Self> {
        Socket::new(Domain::UNIX, Type::DGRAM, None)?.set_mark(mark.get())?;
        Ok(Self(mark))
    }
}

/// The settings that all listening sockets share.
#[derive(Clone, Copy, Debug)]
pub struct SocketOptions {
    pub threads: usize,
    pub backlog: i32,
    pub mark: Option<SocketMark>,
    /// The permissions of a Unix socket's file.
    pub unix_mode: u32,
}

/// Opens the sockets that listen at `transport`.
pub fn bind(transport: &Transport, options: SocketOptions) -> Result<Vec<Socket>> {
    match transport {
        Transport::Tcp(address) => bind_network(*address, Type::STREAM, options),
        Transport::Udp(address) => bind_network(*address, Type::DGRAM, options),
        Transport::Unix(path) => Ok(vec![bind_unix(path, options)?]),
    }
}

/// Sets the options that the loops rely on, on a new or an inherited listening socket. Accepted
/// sockets inherit the TCP options and the mark.
pub fn configure(socket: &Socket, mark: Option<SocketMark>) -> io::Result<()> {
    socket.set_nonblocking(true)?;
    if socket.domain()? == Domain::UNIX {
        return Ok(());
    }
    if socket.r#type()? == Type::STREAM {
        socket.set_tcp_nodelay(true)?;
        socket.set_keepalive(true)?;
    }
    mark.map_or(Ok(()), |SocketMark(mark)| socket.set_mark(mark.get()))
}

/// Binds one socket for each thread to a TCP or UDP address.
///
/// `SO_REUSEPORT` would let a second server join the port unnoticed, which would split the cache in
/// two. So the first socket binds without that option, and fails if the port is taken. It sets the
/// option only afterwards, so that the other threads' sockets can join.
fn bind_network(address: SocketAddr, kind: Type, options: SocketOptions) -> Result<Vec<Socket>> {
    let open = |address: SocketAddr, shared: bool| {
        let socket = Socket::new(Domain::for_address(address), kind, None)?;
        configure(&socket, options.mark)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(kind == Type::STREAM)?;
        socket.set_reuse_port(shared)?;
        socket.bind(&address.into())?;
        if kind == Type::STREAM {
            socket.listen(options.backlog)?;
        }
        socket.set_reuse_port(true)?;
        io::Result::Ok(socket)
    };
    let mut first = open(address, false);
    for _ in 1..BIND_ATTEMPTS {
        if first
            .as_ref()
            .is_err_and(|error| error.kind() == ErrorKind::AddrInUse)
        {
            thread::sleep(BIND_PAUSE);
            first = open(address, false);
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
    let address = first
        .local_addr()?
        .as_socket()
        .context("not a network address")?;
    let others = (1..options.threads).map(|_| open(address, true));
    Ok(std::iter::once(Ok(first))
        .chain(others)
        .collect::<io::Result<_>>()?)
}

fn is_listening(path: &Path) -> io::Result<bool> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    // `WouldBlock` means that a server listens there, but its queue is full.
    let connected = socket.connect(&SockAddr::unix(path)?);
    Ok(connected
        .err()
        .is_none_or(|error| error.kind() == ErrorKind::WouldBlock))
}

/// Binds one socket for all threads, since Unix sockets cannot share a path. Replaces a socket file
/// on which no server listens.
fn bind_unix(path: &Path, options: SocketOptions) -> Result<Socket> {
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
    // No client can connect before `listen`, so none gets in before the mode is set.
    fs::set_permissions(path, fs::Permissions::from_mode(options.unix_mode))?;
    socket.listen(options.backlog)?;
    Ok(socket)
}
