//! Works out what a command line asks for, from its arguments and the files that they name.

use std::ffi::OsString;

use anyhow::Result;

use super::command_line::{self, ParsedArguments, ProgramIdentity};
use super::listen::ProbeTarget;
use super::task::ProgramAction;
use super::{Config, file, generate, validate};

/// What a command line asks for.
#[derive(Debug)]
pub(crate) enum Invocation {
    Serve(Config),
    /// `--check-config`: print the warnings and the settings, and exit.
    Check(Config),
    /// Print this text and exit. It is the help, the version, the licence or a generated file.
    Print(String),
    /// `--probe`: ask another server whether it answers, and exit.
    Probe(ProbeTarget),
}

impl Invocation {
    /// Reads the arguments that follow the program's name, and the files that they name.
    pub(crate) fn from_args(
        args: impl IntoIterator<Item: Into<OsString>>,
        identity: ProgramIdentity,
    ) -> Result<Self> {
        let args: Vec<OsString> = args.into_iter().map(Into::into).collect();
        let given = match command_line::parse(&args, identity)? {
            ParsedArguments::Options(given) => given,
            ParsedArguments::Text(text) => return Ok(Self::Print(text)),
        };
        let mut draft = command_line::apply(&given)?;
        match draft.task {
            ProgramAction::Generate(artifact) => {
                return Ok(Self::Print(generate::render(artifact)?));
            }
            ProgramAction::License => {
                return Ok(Self::Print(include_str!("../../LICENSE").to_owned()));
            }
            ProgramAction::Probe(target) => return Ok(Self::Probe(target)),
            ProgramAction::Serve | ProgramAction::Check => {}
        }
        if let Some(path) = &draft.config_file {
            draft = command_line::apply(&file::merge(path, given)?)?;
        }
        let check_only = draft.task == ProgramAction::Check;
        let config = validate::build(draft)?;
        Ok(if check_only {
            Self::Check(config)
        } else {
            Self::Serve(config)
        })
    }
}
