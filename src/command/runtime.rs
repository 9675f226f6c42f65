//! The parts of the server process that commands can inspect or control.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, RwLock};
use std::time::Duration;

use crate::config::log_level;
use crate::stats::{CpuTime, SocketTable};
use crate::sync::NO_PANIC;
use crate::tls::Tls;

/// The state that commands share with the layers above them. Those layers set the facts about the
/// process here, and read what commands have requested, such as a shutdown.
pub struct Runtime {
    pub sockets: Arc<SocketTable>,
    /// Reads the CPU time of the process. It is a field so that tests can replace it.
    pub cpu_time: fn() -> CpuTime,
    /// The settings that are fixed at start, under their `stats settings` names.
    settings: Vec<(&'static str, String)>,
    tls: Option<Arc<Tls>>,
    driver: OnceLock<&'static str>,
    node_list: RwLock<Option<Arc<str>>>,
    verbosity: AtomicU32,
    shutdown_requested: AtomicBool,
}

impl Runtime {
    /// Creates the runtime state. `settings` has the fixed names and values for `stats settings`.
    pub fn new(
        settings: Vec<(&'static str, String)>,
        verbosity: u32,
        sockets: Arc<SocketTable>,
        tls: Option<Arc<Tls>>,
    ) -> Self {
        Self {
            sockets,
            cpu_time: CpuTime::of_process,
            settings,
            tls,
            driver: OnceLock::new(),
            node_list: RwLock::default(),
            verbosity: AtomicU32::new(verbosity),
            shutdown_requested: AtomicBool::new(false),
        }
    }

    /// Returns the settings that are fixed at start.
    pub fn settings(&self) -> &[(&'static str, String)] {
        &self.settings
    }

    /// Returns the name of the IO driver, or `None` until a driver has been chosen.
    pub fn driver(&self) -> Option<&'static str> {
        self.driver.get().copied()
    }

    /// Records the name of the IO driver. Only the first call has an effect.
    pub fn set_driver(&self, name: &'static str) {
        self.driver.get_or_init(|| name);
    }

    /// Sets the value that `config get cluster` answers with.
    pub fn set_node_list(&self, list: &str) {
        let list = Some(list.into());
        *self.node_list.write().expect(NO_PANIC) = list;
    }

    /// Returns the value for `config get cluster`, or `None` without `--cluster-nodes`.
    pub(super) fn node_list(&self) -> Option<Arc<str>> {
        self.node_list.read().expect(NO_PANIC).clone()
    }

    /// Returns the level that `-v` or the `verbosity` command has set.
    pub fn verbosity(&self) -> u32 {
        self.verbosity.load(Relaxed)
    }

    /// Sets the level of the log, for the `verbosity` command.
    pub(super) fn set_verbosity(&self, level: u32) {
        self.verbosity.store(level, Relaxed);
        log::set_max_level(log_level(level));
    }

    /// Reloads the TLS certificates, for `refresh_certs`. An error is the reason as a single line,
    /// so that it fits in a reply.
    pub(super) fn refresh_certificates(&self) -> Result<(), String> {
        let tls = self.tls.as_ref().ok_or("TLS not enabled")?;
        (tls.refresh()).map_err(|error| format!("{error:#}").replace(['\r', '\n'], " "))
    }

    /// Returns the time since the certificates were last read, or `None` without TLS.
    pub(super) fn certificate_age(&self) -> Option<Duration> {
        self.tls.as_ref().map(|tls| tls.age())
    }

    /// Asks the server to stop, for the `shutdown` command.
    pub(super) fn request_shutdown(&self) {
        self.shutdown_requested.store(true, Relaxed);
    }

    /// Returns whether a client has sent `shutdown`. Each event loop ends when it sees this.
    #[inline]
    pub fn is_shutdown_requested(&self) -> bool {
        self.shutdown_requested.load(Relaxed)
    }
}
