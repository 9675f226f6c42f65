//! The state of the process that the `ringcached` command holds besides its `Server`.

use super::program::Program;
use super::watcher::ProcessMonitor;
use crate::server::process::{LogFile, PidFile, Signals};

/// The parts of the process that an upgrade needs or passes on.
pub struct Possessions {
    pub program: Program,
    pub watcher: ProcessMonitor,
    pub signals: Signals,
    pub log_file: Option<LogFile>,
    pub pid_file: Option<PidFile>,
}
