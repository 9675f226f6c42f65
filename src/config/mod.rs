//! The settings of one server. The command line and config files go in, and one validated
//! [`Config`] comes out.
//!
//! Every option is one row of [`table`]. Parsing, `--help`, the man page, the reference in the
//! manual, `--check-config` and `stats settings` are all derived from that table. A `Config` holds
//! one struct for each section of the table, and the other layers are given those structs as they
//! are. Options are applied in order to a [`ConfigDraft`], which [`validate`] then checks as a
//! whole.
//!
//! Every option of memcached either works, is accepted with one warning that it has no effect, or
//! is refused by name. This module imports nothing from the rest of the crate. Every `Config` is
//! consistent, so code that reads one need not check it again.

mod activation;
mod auth_file;
mod command_line;
mod file;
mod generate;
mod invocation;
mod listen;
mod nodes;
mod report;
mod sasl;
mod setting;
mod show;
mod swallowed;
mod table;
mod task;
#[cfg(test)]
mod tests;
mod text;
mod validate;
mod values;
mod verbosity;

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, bail};

pub(crate) use self::activation::GivenAddresses;
pub(crate) use self::command_line::ProgramIdentity;
pub(crate) use self::invocation::Invocation;
use self::listen::Network;
pub(crate) use self::listen::{ProbeTarget, Protocol, TlsMode, is_primary_address};
pub(crate) use self::nodes::{ClusterNode, read_nodes};
pub use self::table::{
    DEFAULT_PREFIX_DELIMITER, FlashPolicy, FlashSettings, IoChoice, NetworkSettings,
    PersistenceSettings, Policy, Rules, SourceAddress, StoreOptions, SyncPolicy, TlsSettings,
    TlsVersion, WarmSettings,
};
use self::table::{LoginSettings, MemorySettings, ProcessSettings};
use self::task::ProgramAction;
pub(crate) use self::verbosity::log_level;

/// The validated settings of a server.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) store: StoreOptions,
    pub(crate) memory: MemorySettings,
    pub(crate) network: NetworkSettings,
    pub(crate) flash: FlashSettings,
    pub(crate) rules: Rules,
    pub(crate) logins: LoginSettings,
    pub(crate) tls: Option<TlsSettings>,
    pub(crate) persistence: PersistenceSettings,
    pub(crate) warm: WarmSettings,
    pub(crate) process: ProcessSettings,
    /// The warnings to show the operator at start, without duplicates.
    pub(crate) warnings: Vec<String>,
}

impl Config {
    /// Builds the settings from the flags of the `ringcached` command, without the program's name.
    ///
    /// ```
    /// let config = ringcached::Config::from_args(["-l", "127.0.0.1:0", "-m", "1G"]);
    /// assert!(config.is_ok());
    /// ```
    ///
    /// # Errors
    ///
    /// Fails, with a message for the operator, on an unknown, refused or contradictory flag, on a
    /// config or auth file that cannot be read, and on a flag such as `--help` that starts no server.
    pub fn from_args(args: impl IntoIterator<Item: Into<OsString>>) -> Result<Self> {
        match Invocation::from_args(args, ProgramIdentity::Own)? {
            Invocation::Serve(config) => Ok(config),
            Invocation::Check(_) | Invocation::Print(_) | Invocation::Probe(_) => {
                bail!("these flags ask for a check or for text, not for a server")
            }
        }
    }

    /// Returns the part of `stats settings` that is fixed at start.
    pub(crate) fn settings(&self) -> Vec<(&'static str, String)> {
        report::fixed_settings(self)
    }

    /// Returns the text that `--check-config` prints.
    pub(crate) fn report(&self) -> String {
        report::text(self)
    }

    /// Returns the defaults, before any option is applied. The defaults in `--help` and the manual
    /// come from here too.
    fn initial() -> Self {
        Self {
            store: StoreOptions::default(),
            memory: MemorySettings::default(),
            network: NetworkSettings::default(),
            flash: FlashSettings::default(),
            rules: Rules::default(),
            logins: LoginSettings::default(),
            tls: None,
            persistence: PersistenceSettings::default(),
            warm: WarmSettings::default(),
            process: ProcessSettings::default(),
            warnings: Vec::new(),
        }
    }

    /// Returns the initial values of the settings that can change while the server runs.
    fn live(&self) -> Live {
        Live {
            memory_bytes: self.store.memory_bytes,
            policy: self.store.policy,
            verbosity: self.process.verbosity.into(),
            driver: Some(show::name_of(self.network.io)),
        }
    }

    /// Adds `warning` to the warnings for the operator, unless it is a duplicate.
    fn warn(&mut self, warning: impl Into<String>) {
        let warning = warning.into();
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }
}

/// The current values of the settings that commands can change or that the running server chooses.
pub(crate) struct Live {
    pub(crate) memory_bytes: u64,
    pub(crate) policy: Policy,
    pub(crate) verbosity: u32,
    /// The name of the IO driver, or `None` until the threads have chosen a driver.
    pub(crate) driver: Option<String>,
}

impl Live {
    /// Returns the part of `stats settings` that commands can change.
    pub(crate) fn settings(&self) -> Vec<(&'static str, String)> {
        report::live_settings(self)
    }
}

/// The settings while options are still being applied. Most options write straight into `config`.
/// An option whose meaning depends on other options is kept in one of the other fields until all
/// options have been read.
struct ConfigDraft {
    config: Config,
    task: ProgramAction,
    config_file: Option<PathBuf>,
    network: Network,
    threads: Option<usize>,
    buffer_bytes: Option<usize>,
    write_buffer_bytes: Option<usize>,
    warm_percent: Option<u32>,
    sasl: bool,
    tls_enabled: bool,
    tls: TlsSettings,
    journal: bool,
    journal_sync: Option<SyncPolicy>,
    warm_rate: Option<u64>,
}

impl ConfigDraft {
    /// Creates a draft to which no option has been applied.
    fn new() -> Self {
        Self {
            config: Config::initial(),
            task: ProgramAction::Serve,
            config_file: None,
            network: Network::default(),
            threads: None,
            buffer_bytes: None,
            write_buffer_bytes: None,
            warm_percent: None,
            sasl: false,
            tls_enabled: false,
            tls: TlsSettings::default(),
            journal: false,
            journal_sync: None,
            warm_rate: None,
        }
    }
}
