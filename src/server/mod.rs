//! Puts the parts together: binds the sockets, makes the store, and starts and stops the threads.

mod activation;
mod background;
mod check;
mod command;
mod discovery;
mod flash;
mod memcached_file;
mod options;
mod port_file;
mod probe;
mod process;
mod reload;
#[cfg(test)]
mod tests;
mod threads;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Context, Result};

use self::background::{Background, join};
pub use self::command::run_command;
use self::discovery::Discovery;
use crate::budget::Budget;
use crate::command::{Logins, Runtime, Service};
use crate::config::Config;
use crate::http::Metrics;
use crate::net::{Hub, Listeners, Port, Transport};
use crate::persist::Persistence;
use crate::replication::{self, Replication};
use crate::store::Store;
use crate::tls::Tls;
use crate::warm::Warmer;

/// A running server. Dropping it stops it, as [`Server::stop`] does.
///
/// It leaves the process alone: the flags for limits, daemons, users and logs act only in the
/// `ringcached` command.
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
    discovery: Option<Discovery>,
    threads: Vec<JoinHandle<()>>,
    http_threads: Vec<JoinHandle<()>>,
    background: Background,
}

/// Everything that may need privileges: sockets that are bound, and keys that are read.
struct Bound {
    hub: Arc<Hub>,
    metrics: Option<Arc<Metrics>>,
    roles: replication::Options,
    warmer: Option<Warmer>,
}

impl Bound {
    /// An address that is among the `inherited` ports is not bound again.
    fn new(config: &Config, inherited: &mut Vec<Port>) -> Result<Self> {
        let tls = config.tls.clone().map(Tls::load).transpose()?;
        let endpoints = options::endpoints(config);
        let listeners = Listeners::open(endpoints, inherited, options::sockets(config))?;
        let hub = Hub::new(listeners, tls)?;
        let metrics = (config.network.metrics)
            .map(|address| open_metrics(address, inherited))
            .transpose()?;
        let roles = replication::Options::load(config)?;
        Ok(Self {
            hub,
            metrics,
            roles,
            warmer: Warmer::load(config)?,
        })
    }

    /// Returns once every thread serves. `on_shutdown` is what the `shutdown` command does.
    fn serve(self, config: &Config, on_shutdown: fn(&Hub)) -> Result<Server> {
        let Self {
            hub,
            metrics,
            roles,
            warmer,
        } = self;
        memcached_file::discard(config)?;
        let persistence = Persistence::open(&config.persistence, hub.clock)?;
        let megabytes = config.store.memory_bytes >> 20;
        let store = Store::new(options::store(config))
            .with_context(|| format!("cannot reserve {megabytes} MB for the store"))?;
        let flash = flash::attach(config, &store)?;
        let credentials = config.logins.credentials.iter();
        let replication = Replication::new(roles, persistence.log(), &store);
        let service = Service::new(
            (store, flash),
            persistence,
            replication,
            (config.rules, config.network.clone()),
            Logins::new(credentials.map(|login| login.parts())),
            Budget::new(config.memory.buffer_bytes),
            runtime(config, &hub, metrics.as_deref()),
        );
        let nodes = config.network.cluster_nodes.as_deref();
        let discovery = nodes
            .map(|path| Discovery::start(path, &service))
            .transpose()?;
        let mut server = Server {
            hub,
            service,
            metrics,
            discovery,
            threads: Vec::new(),
            http_threads: Vec::new(),
            background: Background::default(),
        };
        // First, so that probes are answered while the cache is loaded.
        if let Some(metrics) = &server.metrics {
            let threads = metrics.start(&server.hub, &server.service);
            server.http_threads = threads.context("cannot start a thread")?.into();
        }
        threads::start(config, &mut server, warmer, on_shutdown)?;
        (server.metrics.iter()).for_each(|metrics| metrics.note_serving(server.hub.clock.now()));
        Ok(server)
    }
}

fn open_metrics(address: SocketAddr, inherited: &mut Vec<Port>) -> Result<Arc<Metrics>> {
    let is_wanted = |port: &mut Port| port.serves(&Transport::Tcp(address));
    let listener = match inherited.extract_if(.., is_wanted).next() {
        Some(port) => port.sockets()[0].try_clone().map(TcpListener::from),
        None => TcpListener::bind(address),
    };
    Metrics::new(listener.with_context(|| format!("cannot listen on {address} for --metrics"))?)
}

/// The settings with the ports that were chosen for port 0.
fn runtime(config: &Config, hub: &Hub, metrics: Option<&Metrics>) -> Runtime {
    let mut config = config.clone();
    config.network.metrics = metrics.map(|metrics| metrics.address);
    // TCP endpoints come first, in the same order.
    for (listener, endpoint) in config.network.listeners.iter_mut().zip(hub.endpoints()) {
        if let Transport::Tcp(address) = endpoint.transport {
            listener.address = address;
        }
    }
    let sockets = Arc::clone(&hub.sockets);
    Runtime::new(
        config.settings(),
        config.process.verbosity.into(),
        sockets,
        hub.tls.clone(),
    )
}

impl Server {
    /// Starts a server, and returns once it answers.
    ///
    /// # Errors
    ///
    /// Fails, with a message for the operator, if an address is in use, a certificate is bad, or the
    /// memory or the chosen driver is not to be had.
    pub fn start(config: Config) -> Result<Self> {
        options::check_memory(&config)?;
        Bound::new(&config, &mut Vec::new())?.serve(&config, Hub::stop)
    }

    /// The TCP addresses that it listens on, with the real port where port 0 was asked for.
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

    /// Where `--metrics` is served, with the real port if port 0 was asked for.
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
