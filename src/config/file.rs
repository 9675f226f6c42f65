//! `--config`: turns a config file into options, which the command line then overrides.
//!
//! Debian's format has flags on each line, and `logfile PATH`. Red Hat's and SUSE's formats have
//! shell variables. The format is detected line by line, so the user need not name it. Words are
//! quoted as in a shell, but nothing is expanded. Each entry is first checked on its own, so that
//! an error can name its line.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::command_line::{self, Given, ParsedArguments, ProgramIdentity};
use super::task::ProgramAction;
use super::text::{ConfigLine, ensure_readable, read_lines};
use super::values::suggestion;

/// Red Hat's and SUSE's variables, in the order in which their services pass them. Each has the
/// flag that it stands for, or `None` if its value is a list of flags.
const VARIABLES: [(&str, Option<&str>); 8] = [
    ("PORT", Some("-p")),
    ("USER", Some("-u")),
    ("CACHESIZE", Some("-m")),
    ("MAXCONN", Some("-c")),
    ("MEMCACHED_USER", Some("-u")),
    ("MEMCACHED_GROUP", Some("--group")),
    ("OPTIONS", None),
    ("MEMCACHED_PARAMS", None),
];

/// Returns the options of the file at `path`, followed by the options `given` on the command line.
pub(super) fn merge(path: &Path, given: Vec<Given>) -> Result<Vec<Given>> {
    let mut options = read_options(path)?;
    options.retain(|option| !given.iter().any(|later| later.replaces(option)));
    options.extend(given);
    Ok(options)
}

fn read_options(path: &Path) -> Result<Vec<Given>> {
    let name = path.display();
    let lines = read_lines(path).with_context(|| format!("cannot read the config file {name}"))?;
    let mut lines = lines.into_iter();
    let mut variables: [Vec<Given>; VARIABLES.len()] = Default::default();
    let mut plain = Vec::new();
    while let Some(ConfigLine { number, text }) = lines.next() {
        let entry = parse_entry(text, &mut lines);
        let entry = entry.with_context(|| format!("{name}, line {number}"))?;
        match entry.variable {
            Some(index) => variables[index] = entry.options,
            None => plain.extend(entry.options),
        }
    }
    Ok(variables.into_iter().flatten().chain(plain).collect())
}

struct FileEntry {
    /// If the entry assigns a variable, the index of that variable in [`VARIABLES`].
    variable: Option<usize>,
    options: Vec<Given>,
}

/// Parses the entry whose first line is `text`. Any continuation lines are taken from `more`.
fn parse_entry(text: String, more: &mut impl Iterator<Item = ConfigLine>) -> Result<FileEntry> {
    let (variable, words) = match split_assignment(&text) {
        Some((name, value)) => {
            let names = VARIABLES.map(|(name, _)| name);
            let index = names.iter().position(|known| *known == name);
            let index = index
                .with_context(|| format!("unknown variable {name}{}", suggestion(name, names)))?;
            (
                Some(index),
                variable_args(VARIABLES[index].1, split_words(value, more)?)?,
            )
        }
        None => (None, line_args(split_words(&text, more)?)?),
    };
    let words = redirections_as_log_file(words)?;
    let args: Vec<OsString> = words.into_iter().map(Into::into).collect();
    let ParsedArguments::Options(options) = command_line::parse(&args, ProgramIdentity::Own)?
    else {
        bail!("an option that only prints something belongs on the command line");
    };
    let draft = command_line::apply(&options)?;
    ensure!(
        draft.config_file.is_none() && draft.task == ProgramAction::Serve,
        "--config and the options that start no server belong on the command line"
    );
    Ok(FileEntry { variable, options })
}

fn split_assignment(line: &str) -> Option<(&str, &str)> {
    let (left, value) = line.split_once('=')?;
    let name = match left.split_whitespace().collect::<Vec<_>>()[..] {
        [name] | ["export", name] => name,
        _ => return None,
    };
    let is_name = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    is_name.then_some((name, value))
}

/// Splits an entry into words as a shell does. After an open quote or a trailing backslash, the
/// entry continues with the next line of `more`.
fn split_words(start: &str, more: &mut impl Iterator<Item = ConfigLine>) -> Result<Vec<String>> {
    const MAX_LINES: usize = 256;
    let mut text = start.to_owned();
    for _ in 0..MAX_LINES {
        // Text pasted from a web page has no-break spaces.
        if let Some(words) = shlex::split(&text.replace('\u{a0}', " ")) {
            for word in &words {
                ensure_readable(word)?;
                ensure!(
                    !word.contains(['“', '”', '‘', '’']),
                    "{word} has typographic quotes; use straight ones"
                );
            }
            return Ok(words);
        }
        let Some(next) = more.next() else { break };
        text = format!("{} {}", text.trim_end_matches('\\'), next.text);
    }
    bail!("a quote is never closed, or the last line ends in a backslash")
}

fn variable_args(flag: Option<&str>, words: Vec<String>) -> Result<Vec<String>> {
    let value = words.join(" ");
    ensure!(
        !value.contains(['$', '`']),
        "variables and commands are not expanded; write the value out"
    );
    Ok(match flag {
        _ if value.trim().is_empty() => Vec::new(),
        Some(flag) => vec![flag.to_owned(), value.trim().to_owned()],
        // The outer quotes only served to make the flags one value, so split again. Inner quotes
        // still group words.
        None => shlex::split(&value).context("a quote is never closed")?,
    })
}

fn line_args(mut words: Vec<String>) -> Result<Vec<String>> {
    match words.first().map(String::as_str) {
        Some("logfile") => words[0] = "--logfile".to_owned(),
        Some(word) if !word.starts_with('-') => bail!(
            "expected a flag, logfile or NAME=value, but found '{word}'{}",
            suggestion(word, ["logfile"])
        ),
        _ => {}
    }
    Ok(words)
}

/// Turns a redirection such as `>> FILE 2>&1` into `--logfile FILE`. Init scripts pass these words
/// to a shell, so such a redirection names the log file.
fn redirections_as_log_file(words: Vec<String>) -> Result<Vec<String>> {
    let (mut args, mut output, mut errors) = (Vec::new(), None, None);
    let mut words = words.into_iter();
    while let Some(word) = words.next() {
        let Some((stream @ ("" | "1" | "2" | "&"), rest)) = word.split_once('>') else {
            args.push(word);
            continue;
        };
        let target = match rest.trim_start_matches(['>', '&']) {
            "" => words
                .next()
                .with_context(|| format!("{word} needs a file"))?,
            glued => glued.to_owned(),
        };
        let joins_streams = rest.starts_with('&') && matches!(&*target, "1" | "2" | "-");
        match stream {
            _ if joins_streams => {}
            "2" => errors = Some(target),
            _ => output = Some(target),
        }
    }
    if let Some(file) = errors.or(output) {
        args.extend(["--logfile".to_owned(), file]);
    }
    Ok(args)
}
