//! The settings of one server: command line and files in, one validated [`Config`] out.
//!
//! Every option is one row of [`table`], from which come parsing, help, the man page, the reference
//! in the manual, `--check-config` and `stats settings`. A new flag is a row there and a field in
//! [`fields`]. Options are applied in order to a draft, which [`validate`] then checks as a whole.
//!
//! Every option of memcached works, is accepted with one warning that it has no effect, or is
//! refused by name. This module imports nothing from the rest of the crate, and a `Config` that
//! exists is consistent, so its readers check nothing again.

mod auth_file;
mod command_line;
mod draft;
mod fields;
mod file;
mod flash;
mod generate;
mod listen;
mod nodes;
mod policy;
mod report;
mod sasl;
mod setting;
mod show;
mod swallowed;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod validate;
mod values;
mod verbosity;

use std::ffi::OsString;

use anyhow::{Result, bail};

pub(crate) use command_line::Identity;
use command_line::Parsed;
use draft::Task;
pub use fields::Config;
pub(crate) use fields::{
    DEFAULT_PREFIX_DELIMITER, IoChoice, JournalSync, Protocol, TlsMode, TlsVersion,
};
pub use flash::{FlashPolicy, FlashSettings};
pub(crate) use listen::ProbeTarget;
pub(crate) use nodes::{Node, read_nodes};
pub use policy::Policy;
pub(crate) use show::Live;
pub(crate) use verbosity::log_level;

/// What a command line asks for.
#[derive(Debug)]
pub(crate) enum Invocation {
    Serve(Config),
    /// `--check-config`: print the warnings and [`Config::report`], and exit.
    Check(Config),
    /// Help, the version, the licence or a generated file: print it as it is, and exit.
    Print(String),
    /// `--probe`: ask another server whether it answers, and exit.
    Probe(ProbeTarget),
}

impl Invocation {
    /// Reads the arguments that follow the program's name, and the files that they name.
    pub(crate) fn from_args(
        args: impl IntoIterator<Item: Into<OsString>>,
        identity: Identity,
    ) -> Result<Self> {
        let args: Vec<OsString> = args.into_iter().map(Into::into).collect();
        let given = match command_line::parse(&args, identity)? {
            Parsed::Options(given) => given,
            Parsed::Text(text) => return Ok(Self::Print(text)),
        };
        let mut draft = command_line::apply(&given)?;
        match draft.task {
            Task::Generate(artifact) => return Ok(Self::Print(generate::render(artifact)?)),
            Task::License => return Ok(Self::Print(include_str!("../../LICENSE").to_owned())),
            Task::Probe(target) => return Ok(Self::Probe(target)),
            Task::Serve | Task::Check => {}
        }
        if let Some(path) = &draft.config_file {
            draft = command_line::apply(&file::merge(path, given)?)?;
        }
        let check_only = draft.task == Task::Check;
        let config = validate::build(draft)?;
        Ok(if check_only {
            Self::Check(config)
        } else {
            Self::Serve(config)
        })
    }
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
        match Invocation::from_args(args, Identity::Own)? {
            Invocation::Serve(config) => Ok(config),
            Invocation::Check(_) | Invocation::Print(_) | Invocation::Probe(_) => {
                bail!("these flags ask for a check or for text, not for a server")
            }
        }
    }
}
