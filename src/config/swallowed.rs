//! Detects a protective option in a place where it would be ignored: inside another option's value,
//! as in the single argument `"-m 64 -Y file"`, or in an argument that belongs to no flag.
//!
//! memcached would start without the option. Here the start fails, so that the server never runs
//! with less protection than was asked for.

use std::ffi::OsStr;

use anyhow::{Result, bail};

use super::setting::{Name, Setting};
use super::table;

/// Fails if `value`, which was given to the option `holder`, has a protective option in it.
pub(super) fn ensure_none(holder: Name, value: &OsStr) -> Result<()> {
    let value = value.to_string_lossy();
    let words = value.split(|c: char| c.is_whitespace() || matches!(c, ',' | '"' | '\''));
    for (place, word) in words.enumerate() {
        // The first word is the option's own value, and may be a file with a name like `ssl_key`.
        let is_own_value = place == 0 && holder != Name::Word && !word.starts_with('-');
        if is_own_value {
            continue;
        }
        if let Some(Setting { name, .. }) = options_in(word).into_iter().find(|it| it.protects) {
            let place = match holder == Name::Word {
                true => "belongs to no flag".to_owned(),
                false => format!("is the value of {holder}"),
            };
            bail!(
                "'{value}' {place}, so {name} would be ignored, and it protects the server: \
                 give each option as an argument of its own"
            );
        }
    }
    Ok(())
}

/// Returns the options that `word` would stand for if it were an argument of its own, or an entry
/// of `-o`.
fn options_in(word: &str) -> Vec<&'static Setting> {
    let (name, value) = word.split_once('=').unwrap_or((word, ""));
    if let Some(start) = name.strip_prefix("--") {
        let named = table::settings().filter(|setting| match setting.name {
            Name::Flag(_, long) | Name::Long(long) => !start.is_empty() && long.starts_with(start),
            Name::Extended(_) | Name::Family(_) | Name::Word => false,
        });
        let mut found: Vec<_> = named.collect();
        if found.iter().any(|setting| setting.name == table::EXTENDED) {
            found.extend(table::extended(value.split('=').next().unwrap_or_default()));
        }
        return found;
    }
    let Some(letters) = name.strip_prefix('-') else {
        return table::extended(name).into_iter().collect();
    };
    let mut found = Vec::new();
    for (at, letter) in letters.char_indices() {
        let is_it = |it: &&Setting| matches!(it.name, Name::Flag(own, _) if own == letter);
        let Some(setting) = table::settings().find(is_it) else {
            break;
        };
        found.push(setting);
        if setting.name == table::EXTENDED {
            found.extend(table::extended(&letters[at + 1..]));
        }
        if setting.placeholder.is_some() {
            break;
        }
    }
    found
}
