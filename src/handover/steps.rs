//! The steps of a hand-over, for the log and for the tests that kill a process at each of them.

/// A point that one of the two processes has reached. The steps are listed in their usual order,
/// but the connections and the items move at the same time.
#[derive(Clone, Copy, Debug)]
pub enum UpgradeStep {
    /// The predecessor has started its successor.
    Spawned,
    /// The successor has the listening sockets.
    Offered,
    /// The successor is prepared, and is about to send `Ready`.
    Prepared,
    /// The predecessor runs no more requests.
    Halted,
    /// The predecessor has synced and unlocked its files.
    Released,
    /// The successor has the state of the cache.
    Inherited,
    /// The predecessor has sent its connections.
    Moved,
    /// The successor has taken some of the items.
    Filling,
    /// The predecessor has sent its last item.
    Drained,
}

/// Logs the step. In a build for tests, the process stops itself at the step that
/// `RINGCACHED_STOP_AT` names.
pub fn reach(step: UpgradeStep) {
    let pid = std::process::id();
    log::debug!("upgrade: process {pid} is at the step {step:?}");
    #[cfg(feature = "internals")]
    if std::env::var("RINGCACHED_STOP_AT").is_ok_and(|name| name == format!("{step:?}")) {
        nix::sys::signal::raise(nix::sys::signal::SIGSTOP).expect("a process may stop itself");
    }
}
