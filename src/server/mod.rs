//! Puts the parts together: binds the sockets, makes the store, and starts and stops the threads.

mod activation;
mod background;
mod check;
mod command;
mod discovery;
mod flash;
mod memcached_file;
mod options;
mod placement;
mod port_file;
mod probe;
mod process;
mod reload;
mod start;
#[cfg(test)]
mod tests;
mod threads;
mod upgrade;

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::Result;

use self::background::{Background, join};
pub use self::command::run_command;
use self::discovery::Discovery;
use self::start::Bound;
use crate::command::Service;
use crate::config::Config;
use crate::http::Metrics;
use crate::net::{Hub, Port, Transport};

/// A running server. Dropping it stops it, as [`Server::stop`] does.
///
/// The server does not change the process that it runs in: the flags for limits, daemons, users and
/// logs act only in the `ringcached` command. The one exception is a panic hook, which aborts the
/// process if one of the server's own threads panics. The hook calls the previous hook first, and
/// other threads unwind as usual.
///
/// ```
/// use std::io::{BufRead, BufReader, Write};
///
/// let config = ringcached::Config::from_args(["-l", "127.0.0.1:0", "-m", "8"])?;
/// let server = ringcached::Server::start(config)?;
///
/// let mut client = std::net::TcpStream::connect(server.addresses()[0])?;
/// client.write_all(b"set greeting 0 0 5\r\nhello\r\n")?;
/// assert_eq!(BufReader::new(client).lines().next().unwrap()?, "STORED");
/// server.stop()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Server {
    hub: Arc<Hub>,
    service: Arc<Service>,
    metrics: Option<Arc<Metrics>>,
    metrics_port: Option<Port>,
    discovery: Option<Discovery>,
    threads: Vec<JoinHandle<()>>,
    http_threads: Vec<JoinHandle<()>>,
    background: Background,
}

impl Server {
    /// Starts a server, and returns once it answers.
    ///
    /// # Errors
    ///
    /// Fails, with a message for the operator, if an address is in use, a certificate is bad, or the
    /// memory or the chosen driver is not available.
    pub fn start(config: Config) -> Result<Self> {
        options::check_memory(&config)?;
        Bound::new(&config, &mut Vec::new())?.serve(&config, Hub::stop, None)
    }

    /// Returns the server's TCP addresses, with the real port where port 0 was asked for.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        let tcp = |transport: &Transport| match *transport {
            Transport::Tcp(address) => Some(address),
            Transport::Udp(_) | Transport::Unix(_) => None,
        };
        self.hub
            .endpoints()
            .iter()
            .filter_map(|endpoint| tcp(&endpoint.transport))
            .collect()
    }

    /// Returns the address of `--metrics`, with the real port if port 0 was asked for.
    pub fn metrics_address(&self) -> Option<SocketAddr> {
        self.metrics.as_ref().map(|metrics| metrics.address)
    }

    /// Closes every connection, and returns once the threads have ended and the cache is saved.
    ///
    /// # Errors
    ///
    /// Fails if a thread has not ended cleanly, or the cache was to be saved and could not be.
    pub fn stop(mut self) -> Result<()> {
        self.halt()
    }

    fn halt(&mut self) -> Result<()> {
        self.hub.stop();
        let stopped = join(&mut self.threads);
        self.hub.close_ports();
        let saved = stopped.and_then(|()| self.background.finish(&self.service));
        self.metrics.iter().for_each(|metrics| metrics.stop());
        saved.and(join(&mut self.http_threads))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Err(error) = self.halt() {
            log::error!("{error:#}");
        }
    }
}
