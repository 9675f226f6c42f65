//! What the `ringcached` program can be asked to do.

use clap::ValueEnum;

use super::listen::ProbeTarget;

/// The action that the options have chosen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum ProgramAction {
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
