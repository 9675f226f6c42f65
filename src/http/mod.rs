//! `--metrics`: Prometheus metrics, health and readiness checks and a status page, over HTTP.
//!
//! Two threads serve the port, and neither is an event loop. The first (`clients`) does all the
//! socket IO, and never blocks. The second writes the *reports*, which are the responses that need
//! the store's locks. So `/healthz` answers whatever a client, a loop or a shard is doing.

mod analysis;
mod clients;
mod exporter;
mod exposition;
mod message;
mod page;
mod site;
#[cfg(test)]
mod tests;

use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, JoinHandle};

use anyhow::Result;
use nix::sys::eventfd::{EfdFlags, EventFd};

pub use self::clients::MAX_CLIENTS;
use self::clients::{Clients, ReportOrder};
use self::site::Site;
use crate::clock::Now;
use crate::command::Service;
use crate::net::Hub;
use crate::sync::abort_on_panic;

/// The bound port of `--metrics`, and the means to wake the thread that serves it.
pub struct Metrics {
    pub address: SocketAddr,
    listener: TcpListener,
    wake: EventFd,
    site: OnceLock<Arc<Site>>,
}

impl Metrics {
    /// Takes over the listener that has been bound for `--metrics`.
    pub fn new(listener: TcpListener) -> Result<Arc<Self>> {
        listener.set_nonblocking(true)?;
        Ok(Arc::new(Self {
            address: listener.local_addr()?,
            listener,
            site: OnceLock::new(),
            wake: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
        }))
    }

    /// Starts the two threads, which run until [`Self::stop`] is called.
    pub fn start(
        self: &Arc<Self>,
        hub: &Arc<Hub>,
        service: &Arc<Service>,
    ) -> Result<[JoinHandle<()>; 2]> {
        let site = Arc::new(Site::new(Arc::clone(hub), Arc::clone(service)));
        self.site.get_or_init(|| Arc::clone(&site));
        log::info!("metrics and status page at http://{}/", self.address);
        let (orders, inbox) = mpsc::sync_channel::<ReportOrder>(MAX_CLIENTS);
        let clients = Clients::new(Arc::clone(self), Arc::clone(&site), orders);
        let metrics = Arc::clone(self);
        let write_reports = move || {
            for order in inbox {
                // The client may have gone meanwhile.
                let _ = order.reply.send(site.report(order.report));
                metrics.wake();
            }
        };
        let named = |name: &str| thread::Builder::new().name(name.to_owned());
        let reporter = named("metrics-report").spawn(abort_on_panic(write_reports))?;
        Ok([
            named("metrics-http").spawn(abort_on_panic(|| clients.run()))?,
            reporter,
        ])
    }

    /// Records that the loops have been started. From then on, a loop that does not turn counts as
    /// stuck.
    pub fn note_serving(&self, now: Now) {
        self.site.get().inspect(|site| site.note_serving(now));
    }

    /// Tells the two threads to end.
    pub fn stop(&self) {
        self.site.get().inspect(|site| site.stop());
        self.wake();
    }

    fn wake(&self) {
        // The write fails only if a wake-up is already pending.
        let _ = self.wake.write(1);
    }
}
