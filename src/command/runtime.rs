//! The process around the cache, as far as commands can see or steer it.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, RwLock};
use std::time::Duration;

use crate::config::log_level;
use crate::stats::{CpuTime, SocketTable};
use crate::sync::NO_PANIC;
use crate::tls::Tls;

/// The layers above fill it in, and look here for what a command has asked of them.
pub struct Runtime {
    pub sockets: Arc<SocketTable>,
    /// Passed in, as the time is.
    pub cpu_time: fn() -> CpuTime,
    /// Those that are fixed at start, under their `stats settings` names.
    settings: Vec<(&'static str, String)>,
    tls: Option<Arc<Tls>>,
    driver: OnceLock<&'static str>,
    node_list: RwLock<Option<Arc<str>>>,
    verbosity: AtomicU32,
    shutdown_requested: AtomicBool,
}

impl Runtime {
    /// `settings` are the names and values for `stats settings`.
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

    /// The settings that are fixed at start.
    pub fn settings(&self) -> &[(&'static str, String)] {
        &self.settings
    }

    /// The name of the driver, once it has been chosen.
    pub fn driver(&self) -> Option<&'static str> {
        self.driver.get().copied()
    }

    /// The first choice stands.
    pub fn set_driver(&self, name: &'static str) {
        self.driver.get_or_init(|| name);
    }

    /// Sets the value that `config get cluster` answers with.
    pub fn set_node_list(&self, list: &str) {
        let list = Some(list.into());
        *self.node_list.write().expect(NO_PANIC) = list;
    }

    /// `None` without `--cluster-nodes`.
    pub(super) fn node_list(&self) -> Option<Arc<str>> {
        self.node_list.read().expect(NO_PANIC).clone()
    }

    /// As `-v` or the `verbosity` command has set it.
    pub fn verbosity(&self) -> u32 {
        self.verbosity.load(Relaxed)
    }

    /// The `verbosity` command, which sets the log's level.
    pub(super) fn set_verbosity(&self, level: u32) {
        self.verbosity.store(level, Relaxed);
        log::set_max_level(log_level(level));
    }

    /// On failure, the reason as one line.
    pub(super) fn refresh_certificates(&self) -> Result<(), String> {
        let tls = self.tls.as_ref().ok_or("TLS not enabled")?;
        (tls.refresh()).map_err(|error| format!("{error:#}").replace(['\r', '\n'], " "))
    }

    /// The time since the certificates were last read. `None` without TLS.
    pub(super) fn certificate_age(&self) -> Option<Duration> {
        self.tls.as_ref().map(|tls| tls.age())
    }

    /// The `shutdown` command.
    pub(super) fn request_shutdown(&self) {
        self.shutdown_requested.store(true, Relaxed);
    }

    /// Whether a client has sent `shutdown`. A loop that sees it ends.
    #[inline]
    pub fn is_shutdown_requested(&self) -> bool {
        self.shutdown_requested.load(Relaxed)
    }
}
