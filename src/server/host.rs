//! Answers the commands that reach beyond the store: to the process, the sockets and the certificates.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::{TimeVal, TimeValLike};

use super::process;
use crate::clock::Now;
use crate::command::Host;
use crate::config::Config;
use crate::http::Metrics;
use crate::net::{Hub, Transport};
use crate::stats::SocketInfo;

/// The settings that are not known before the start, or do not stay the same after it.
pub struct Status {
    /// The name of the driver.
    pub backend: OnceLock<&'static str>,
    verbosity: AtomicU32,
}

impl Status {
    pub fn new(config: &Config) -> Self {
        Self {
            backend: OnceLock::new(),
            verbosity: AtomicU32::new(config.verbosity.into()),
        }
    }
}

pub struct ServerHost {
    settings: Vec<(&'static str, String)>,
    hub: Arc<Hub>,
    status: Arc<Status>,
    on_shutdown: fn(&Hub),
}

impl ServerHost {
    pub fn new(
        config: &Config,
        hub: &Arc<Hub>,
        metrics: Option<&Metrics>,
        status: &Arc<Status>,
        on_shutdown: fn(&Hub),
    ) -> Self {
        // Show the ports that were chosen for port 0. TCP endpoints come first, in the same order.
        let mut config = config.clone();
        config.metrics = metrics.map(|metrics| metrics.address);
        for (listener, endpoint) in config.listeners.iter_mut().zip(hub.endpoints()) {
            if let Transport::Tcp(address) = endpoint.transport {
                listener.address = address;
            }
        }
        Self {
            settings: config.settings(),
            hub: Arc::clone(hub),
            status: Arc::clone(status),
            on_shutdown,
        }
    }
}

impl Host for ServerHost {
    fn settings(&self) -> Vec<(&'static str, String)> {
        let mut settings = self.settings.clone();
        settings.push(("verbosity", self.status.verbosity.load(Relaxed).to_string()));
        settings.extend(
            self.status
                .backend
                .get()
                .map(|&name| ("io_backend", name.to_owned())),
        );
        settings
    }

    fn cpu_time(&self) -> (Duration, Duration) {
        let duration = |time: TimeVal| Duration::from_micros(time.num_microseconds() as u64);
        let usage = getrusage(UsageWho::RUSAGE_SELF);
        usage
            .map(|usage| (duration(usage.user_time()), duration(usage.system_time())))
            .unwrap_or_default()
    }

    fn open_connections(&self) -> usize {
        self.hub.sockets.open_connections()
    }

    fn is_accepting(&self) -> bool {
        self.hub.sockets.is_accepting()
    }

    fn connections(&self, now: Now) -> Vec<SocketInfo> {
        self.hub.sockets.describe(now)
    }

    fn set_verbosity(&self, level: u32) {
        self.status.verbosity.store(level, Relaxed);
        log::set_max_level(process::log_level(level));
    }

    fn refresh_certificates(&self) -> Result<(), String> {
        let tls = self.hub.tls.as_ref().ok_or("TLS not enabled")?;
        tls.refresh()
            .map_err(|error| format!("{error:#}").replace(['\r', '\n'], " "))
    }

    fn shut_down(&self) {
        (self.on_shutdown)(&self.hub);
    }
}
