//! `--generate`: the man page and shell completions, rendered from the table of settings.

use anyhow::Result;
use clap_complete::Shell;

use super::command_line;
use super::task::Artifact;

/// Returns the text of the man page, or of one shell's completions.
pub(super) fn render(artifact: Artifact) -> Result<String> {
    let mut command = command_line::command();
    let mut text = Vec::new();
    let mut complete = |shell: Shell| {
        clap_complete::generate(shell, &mut command, "ringcached", &mut text);
    };
    match artifact {
        Artifact::Bash => complete(Shell::Bash),
        Artifact::Zsh => complete(Shell::Zsh),
        Artifact::Fish => complete(Shell::Fish),
        Artifact::Man => {
            clap_mangen::Man::new(command).render(&mut text)?;
            text.extend_from_slice(include_bytes!("man_sections.roff"));
        }
    }
    Ok(String::from_utf8(text)?)
}
