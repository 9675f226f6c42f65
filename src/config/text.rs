//! Reads a small text file in any form that editors save: with a byte-order mark, in UTF-16, or
//! with any line ending. Config files and auth files are both read here.
//!
//! Legacy code pages cannot be told apart, so bytes that are not valid UTF-8 are allowed in a
//! comment and are an error anywhere else. No error quotes the file, because it may hold passwords.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::values::MB;

const MAX_FILE_BYTES: usize = 4 * MB;

/// A line that is neither blank nor a comment, trimmed.
#[derive(Debug)]
pub(super) struct ConfigLine {
    pub number: usize,
    pub text: String,
}

/// Returns the lines of a text file, without blank lines and comments. Fails if the file is larger
/// than `MAX_FILE_BYTES`.
pub(super) fn read_lines(path: &Path) -> Result<Vec<ConfigLine>> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(MAX_FILE_BYTES as u64 + 1)
        .read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() <= MAX_FILE_BYTES,
        "it is larger than {} MB",
        MAX_FILE_BYTES / MB
    );

    let text = decode(&bytes)?.replace("\r\n", "\n");
    // Joining two files leaves a byte-order mark in the middle, and DOS ends a file with Ctrl-Z.
    let is_padding = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}');
    let lines = (1..).zip(
        text.split(['\n', '\r'])
            .map(|line| line.trim_matches(is_padding)),
    );
    Ok(lines
        .filter(|(_, text)| !text.is_empty() && !text.starts_with('#'))
        .map(|(number, text)| ConfigLine {
            number,
            text: text.to_owned(),
        })
        .collect())
}

/// Fails if `text`, which comes from a [`ConfigLine`], has control characters or had bytes that
/// could not be decoded.
pub(super) fn ensure_readable(text: &str) -> Result<()> {
    ensure!(
        !text.contains(char::REPLACEMENT_CHARACTER),
        "a character is not valid UTF-8; save the file as UTF-8"
    );
    ensure!(
        !text.contains(|c: char| c.is_control() && !c.is_whitespace()),
        "there is a control character; save the file as plain UTF-8 text"
    );
    Ok(())
}

fn decode(bytes: &[u8]) -> Result<String> {
    // UTF-16 without a byte-order mark is recognised by the zero byte in its first character.
    let unit_from = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            anyhow::bail!("it is in UTF-32; save it as UTF-8")
        }
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => u16::from_be_bytes,
        _ => return Ok(String::from_utf8_lossy(bytes).into_owned()),
    };
    let (pairs, rest) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit_from).collect();
    let text = String::from_utf16(&units).ok().filter(|_| rest.is_empty());
    text.context("it starts as UTF-16 but does not go on so; save it as UTF-8")
}
