//! What the options have said so far.

use std::path::PathBuf;

use clap::ValueEnum;

use super::fields::{Config, JournalSync, Tls};
use super::listen::{Network, ProbeTarget};

/// Most options write straight into `config`. Those whose meaning depends on other options wait in
/// the fields beside it, until all have been read.
pub(super) struct Draft {
    pub config: Config,
    pub task: Task,
    pub config_file: Option<PathBuf>,
    pub network: Network,
    pub threads: Option<usize>,
    pub warm_percent: Option<u32>,
    pub sasl: bool,
    pub tls_enabled: bool,
    pub tls: Tls,
    pub journal: bool,
    pub journal_sync: Option<JournalSync>,
    pub supervised: bool,
}

impl Draft {
    /// A draft to which no option has been applied.
    pub(super) fn new() -> Self {
        Self {
            config: Config::initial(),
            task: Task::Serve,
            config_file: None,
            network: Network::default(),
            threads: None,
            warm_percent: None,
            sasl: false,
            tls_enabled: false,
            tls: Tls::default(),
            journal: false,
            journal_sync: None,
            supervised: false,
        }
    }
}

/// What the command is to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Task {
    Serve,
    Check,
    Generate(Artifact),
    License,
    Probe(ProbeTarget),
}

/// What `--generate` can print.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Artifact {
    Man,
    Bash,
    Zsh,
    Fish,
}
