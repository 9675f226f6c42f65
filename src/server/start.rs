//! Builds a running server from a config, in two phases. `Bound::new` does everything that may need
//! privileges, and `Bound::serve` does the rest after privileges have been dropped.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use anyhow::{Context, Result};

use super::background::Background;
use super::discovery::{Discovery, NodeList};
use super::placement::Placement;
use super::upgrade::Inheritance;
use super::{Server, check, flash, memcached_file, options, threads};
use crate::budget::Budget;
use crate::command::{Logins, Runtime, Service};
use crate::compress;
use crate::config::Config;
use crate::host;
use crate::http::Metrics;
use crate::net::{AddressOrigin, Hub, Listeners, Port, Transport};
use crate::persist::Persistence;
use crate::replication::{self, Replication};
use crate::store::Store;
use crate::tls::Tls;
use crate::warm::Warmer;

/// The parts of a server that may need privileges to set up: the bound sockets and the TLS keys.
pub struct Bound {
    pub hub: Arc<Hub>,
    metrics_port: Option<Port>,
    placement: Placement,
    roles: replication::RoleOptions,
    warmer: Option<Warmer>,
}

impl Bound {
    /// Binds the sockets and reads the keys. An address that is among the `inherited` ports is
    /// taken out of that list instead of being bound again.
    pub fn new(config: &Config, inherited: &mut Vec<Port>) -> Result<Self> {
        let tls = config.tls.clone().map(Tls::load).transpose()?;
        let endpoints = options::endpoints(config);
        let listeners = Listeners::open(endpoints, inherited, options::sockets(config))?;
        let placement = Placement::plan(config);
        Ok(Self {
            hub: Hub::new(listeners, tls, placement.steering(config))?,
            placement,
            metrics_port: (config.network.metrics)
                .map(|address| open_metrics_port(address, inherited))
                .transpose()?,
            roles: replication::RoleOptions::load(config)?,
            warmer: Warmer::load(config)?,
        })
    }

    /// Builds the server, and returns once its loops have been told to serve. `on_shutdown` is
    /// called when a client sends `shutdown`.
    ///
    /// With an `inheritance`, the cache comes from the old process of an upgrade. That process is
    /// told to halt as late as possible, so that clients wait only briefly.
    pub fn serve(
        mut self,
        config: &Config,
        on_shutdown: fn(&Hub),
        mut inheritance: Option<Inheritance>,
    ) -> Result<Server> {
        let (warmer, cpus) = (self.warmer.take(), self.placement.cpus_by_loop().to_vec());
        let mut server = self.assemble(config, inheritance.as_mut())?;
        let loops = threads::prepare(config, &cpus, &mut server, on_shutdown)?;
        let (hub, service) = (&server.hub, &server.service);
        let claimed = inheritance
            .as_mut()
            .map(|it| it.claim(&service.replication));
        let cache = claimed.transpose()?.map(|state| state.cache);
        let paused_at = inheritance.as_ref().and_then(Inheritance::claimed_at);
        hub.listeners().set_owns_files(true);
        // Start the HTTP threads before the cache is loaded, so that probes are answered meanwhile.
        if let Some(metrics) = &server.metrics {
            let threads = metrics.start(hub, service);
            server.http_threads = threads.context("cannot start a thread")?.into();
        }
        server.background.analyse(service, hub.clock)?;
        match inheritance.zip(cache) {
            // An upgrade ignores `--warm-from`, whose source has missed every write since the first
            // warming.
            Some(inherited) => server.background.take_over(inherited, service, hub)?,
            None => {
                server.background.start(service, hub.clock)?;
                if let Some(warmer) = warmer {
                    server.background.warm(warmer, service, hub.clock)?;
                }
            }
        }
        // The load ran on this thread, whose compression contexts would otherwise keep the load's
        // dictionaries alive for good.
        compress::free_thread_contexts();
        if !config.memory.lazy_memory {
            server.background.fault_in(service, cpus)?;
        }
        loops.release()?;
        if let Some(pause) = paused_at.map(|it| it.elapsed()) {
            log::info!("serving, after a pause of {} ms", pause.as_millis());
        }
        (server.metrics.iter()).for_each(|metrics| metrics.note_serving(server.hub.clock.now()));
        Ok(server)
    }

    /// Makes the store and the parts around it. No thread serves yet.
    fn assemble(self, config: &Config, inheritance: Option<&mut Inheritance>) -> Result<Server> {
        let (hub, metrics_port) = (self.hub, self.metrics_port);
        let metrics = metrics_port
            .as_ref()
            .map(|port| Metrics::new(port.sockets()[0].try_clone()?.into()));
        let metrics = metrics.transpose()?;
        host::open_page_map();
        // Look the names up here, since that can be slow and a predecessor is still serving.
        let nodes = config.network.cluster_nodes.as_deref();
        let nodes = nodes.map(NodeList::read).transpose()?;
        memcached_file::discard(config)?;
        let persistence = Persistence::open(&config.persistence, hub.clock)?;
        match inheritance {
            None => persistence.lock()?,
            Some(_) => check::check_files(config)?,
        }
        let megabytes = config.store.memory_bytes >> 20;
        let store = Store::new(options::store(config))
            .with_context(|| format!("cannot reserve {megabytes} MB for the store"))?;
        self.placement.spread(&store);
        let replication = Replication::new(self.roles, persistence.log(), &store);
        // The flash files can be opened only after the predecessor has written its last value. So
        // with flash the predecessor must halt here, before the loops' drivers exist. Check first
        // that a driver can be made.
        if let Some(inheritance) = inheritance.filter(|_| !config.flash.files.is_empty()) {
            check::check_driver(config)?;
            inheritance.claim(&replication)?;
        }
        let (flash, flash_locks) = flash::attach(config, &store)?;
        let credentials = config.logins.credentials.iter();
        let service = Service::new(
            (store, flash),
            persistence,
            replication,
            (config.rules, config.network.clone()),
            Logins::new(credentials.map(|login| login.parts())),
            Budget::new(config.memory.buffer_bytes),
            runtime(config, &hub, metrics.as_deref()),
        );
        let discovery = nodes.map(|list| Discovery::start(list, &service));
        Ok(Server {
            discovery: discovery.transpose()?,
            hub,
            service,
            metrics,
            metrics_port,
            threads: Vec::new(),
            http_threads: Vec::new(),
            background: Background::new(flash_locks),
        })
    }
}

fn open_metrics_port(address: SocketAddr, inherited: &mut Vec<Port>) -> Result<Port> {
    let wanted = Transport::Tcp(address);
    if let Some(port) = inherited.extract_if(.., |it| it.serves(&wanted)).next() {
        return Ok(port);
    }
    let listener = TcpListener::bind(address)
        .with_context(|| format!("cannot listen on {address} for --metrics"))?;
    Port::inherit(vec![listener.into()], AddressOrigin::of(&wanted))
}

/// Builds the `Runtime`. The settings that it reports have the real port numbers in place of port
/// 0.
fn runtime(config: &Config, hub: &Hub, metrics: Option<&Metrics>) -> Runtime {
    let mut config = config.clone();
    config.network.metrics = metrics.map(|metrics| metrics.address);
    // The hub lists the TCP endpoints first, in the order of the configured listeners.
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
