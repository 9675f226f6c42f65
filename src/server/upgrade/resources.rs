//! The state of the process that the `ringcached` command holds besides its `Server`.

use super::monitor::ProcessMonitor;
use super::program::Program;
use crate::server::process::{LogFile, PidFile, Signals};

/// The parts of the process that an upgrade needs or passes on.
pub struct ProcessResources {
    pub program: Program,
    pub monitor: ProcessMonitor,
    pub signals: Signals,
    pub log_file: Option<LogFile>,
    pub pid_file: Option<PidFile>,
}
