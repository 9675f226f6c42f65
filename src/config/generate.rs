//! `--generate`: the man page and shell completions, rendered from the flags' declaration.

use anyhow::Result;
use clap::{CommandFactory, ValueEnum};
use clap_complete::Shell;

use super::flags::Flags;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(super) enum Artifact {
    Man,
    Bash,
    Zsh,
    Fish,
}

impl Artifact {
    pub(super) fn render(self) -> Result<String> {
        let mut command = Flags::command();
        let mut text = Vec::new();
        let mut complete = |shell: Shell| {
            clap_complete::generate(shell, &mut command, "ringcached", &mut text);
        };
        match self {
            Self::Bash => complete(Shell::Bash),
            Self::Zsh => complete(Shell::Zsh),
            Self::Fish => complete(Shell::Fish),
            Self::Man => clap_mangen::Man::new(command).render(&mut text)?,
        }
        Ok(String::from_utf8(text)?)
    }
}
