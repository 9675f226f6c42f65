//! One server that items are taken from: how to connect to it, how to disconnect from it, and how
//! its failures are logged.

use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::sync::{Arc, Mutex, Once, Weak};
use std::time::Duration;
use std::{fmt, io};

use anyhow::{Result, anyhow, ensure};
use socket2::{Domain, SockAddr, Socket, Type};

use super::link::{SourceLink, SourceSocket};
use super::replies::explain;
use crate::config::{Config, SourceAddress};
use crate::sync::lock;
use crate::tls::TlsClient;

/// A memcached or a ringcached that `--warm-from` names.
pub struct WarmSource {
    address: SourceAddress,
    tls: Option<TlsClient>,
    /// A user and a password, with a space between them.
    login: Option<Vec<u8>>,
    max_value_bytes: usize,
    /// The sockets of the open links. It is `None` once [`Self::hang_up`] has been called.
    sockets: Mutex<Option<Vec<Weak<Socket>>>>,
    failure_report: Once,
}

impl WarmSource {
    /// Prepares the TLS settings and the login for the source at `address`. Like a replica, the
    /// server uses its own certificate, and logs in as the first of its own users.
    pub fn load(address: &SourceAddress, config: &Config) -> Result<Self> {
        let tls = (config.tls.clone()).filter(|_| address.allows_tls());
        let login = config.logins.credentials.first();
        Ok(Self {
            address: address.clone(),
            tls: tls.map(TlsClient::load).transpose()?,
            login: login.map(|login| [&login.user[..], b" ", &login.password].concat()),
            max_value_bytes: config.store.max_value_bytes,
            sockets: Mutex::new(Some(Vec::new())),
            failure_report: Once::new(),
        })
    }

    /// Opens a link to the source. Any operation on the link fails once the source has been silent
    /// for `patience`.
    pub fn connect(&self, patience: Duration) -> Result<SourceLink> {
        let socket = Arc::new(self.open_socket(patience)?);
        socket.set_read_timeout(Some(patience))?;
        socket.set_write_timeout(Some(patience))?;
        self.remember(&socket)?;
        let stream: Box<dyn SourceSocket> = match (&self.tls, &self.address) {
            (Some(tls), SourceAddress::Tcp { host_and_port, .. }) => {
                Box::new(tls.connect(host_and_port, socket.try_clone()?.into())?)
            }
            _ => Box::new(socket.try_clone()?),
        };
        let wire = Box::new(Remembered {
            stream,
            _socket: socket,
        });
        SourceLink::open(wire, self.login.as_deref(), self.max_value_bytes)
    }

    fn open_socket(&self, patience: Duration) -> Result<Socket> {
        match &self.address {
            SourceAddress::Unix(path) => {
                let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
                // On a Unix socket, the write timeout also limits how long a connect waits for room
                // in the listener's backlog.
                socket.set_write_timeout(Some(patience))?;
                socket.connect(&SockAddr::unix(path)?).map_err(explain)?;
                Ok(socket)
            }
            SourceAddress::Tcp { host_and_port, .. } => {
                let mut stream = Err(anyhow!("the name has no address"));
                for address in host_and_port.to_socket_addrs()? {
                    let connect = || TcpStream::connect_timeout(&address, patience);
                    stream = stream.or_else(|_| connect().map_err(explain));
                }
                let stream = stream?;
                stream.set_nodelay(true)?;
                Ok(stream.into())
            }
        }
    }

    fn remember(&self, socket: &Arc<Socket>) -> Result<()> {
        let mut sockets = lock(&self.sockets);
        ensure!(sockets.is_some(), "warming has ended");
        if let Some(sockets) = &mut *sockets {
            sockets.retain(|it| it.strong_count() > 0);
            sockets.push(Arc::downgrade(socket));
        }
        Ok(())
    }

    /// Makes every call on the source's links fail at once, and refuses new links.
    pub fn hang_up(&self) {
        let sockets = lock(&self.sockets).take().unwrap_or_default();
        for socket in sockets.iter().filter_map(Weak::upgrade) {
            // The source may have closed the connection already.
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    /// Warns of the source's first failure. Later failures are logged only at the debug level, since a
    /// source that is gone fails again at every retry.
    pub fn report_failure(&self, error: &anyhow::Error) {
        if lock(&self.sockets).is_none() {
            return;
        }
        let mut level = log::Level::Debug;
        self.failure_report.call_once(|| level = log::Level::Warn);
        log::log!(
            level,
            "cannot warm from {self}: {error:#}. Trying again; meanwhile keys that cannot be fetched are misses"
        );
    }
}

impl fmt::Display for WarmSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}

/// A stream, together with a second handle to its socket, through which [`WarmSource::hang_up`] can
/// shut the stream down.
struct Remembered {
    stream: Box<dyn SourceSocket>,
    _socket: Arc<Socket>,
}

impl io::Read for Remembered {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read(buffer)
    }
}

impl io::Write for Remembered {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}
