//! Parsers for the values of options, and the suggestion for a mistyped name.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};

/// Bytes in a kilobyte.
pub(super) const KB: usize = 1 << 10;
/// Bytes in a megabyte.
pub(super) const MB: usize = 1 << 20;

/// The largest size that is accepted. It is far above the memory of any machine, and low enough
/// that sums of sizes cannot overflow.
const MAX_SIZE_BYTES: u64 = 1 << 50;

/// Parses a size such as `64`, `32m`, `4G` or `1.5GiB` into bytes. Units are powers of 1024, and a
/// number without a unit is multiplied by `bare_unit`.
fn size(text: &str, bare_unit: usize) -> Result<usize> {
    // `parse_size` would read two numbers with a space between them as one number.
    let mut later_words = text.split_whitespace().skip(1);
    ensure!(
        !later_words.any(|word| word.contains(|c: char| c.is_ascii_digit())),
        "expected one number"
    );
    let units = parse_size::Config::new().with_binary();
    match units
        .with_default_factor(bare_unit as u64)
        .parse_size(text.trim())
    {
        Ok(bytes) if bytes <= MAX_SIZE_BYTES => Ok(bytes as usize),
        Ok(_) | Err(parse_size::Error::PosOverflow) => bail!("that is more than any machine has"),
        Err(_) => bail!("expected a number, with an optional unit k, m, g or t"),
    }
}

/// Parses a size of at least `least` megabytes, and returns it in bytes, rounded down to whole
/// megabytes. A number without a unit counts megabytes.
pub(super) fn megabytes(text: &str, least: usize) -> Result<usize> {
    let megabytes = size(text, MB)? / MB;
    ensure!(megabytes >= least, "must be at least {least} MB");
    Ok(megabytes * MB)
}

/// Parses the value of `-I` into bytes.
pub(super) fn item_size(text: &str) -> Result<usize> {
    let bytes = size(text, 1)?;
    ensure!(
        (KB..=1024 * MB).contains(&bytes),
        "must be from 1k to 1024m (a bare number counts bytes)"
    );
    Ok(bytes)
}

/// Parses a whole number within `range`.
pub(super) fn integer<T>(text: &str, range: RangeInclusive<T>) -> Result<T>
where
    T: FromStr + PartialOrd + Display,
{
    let number = text.trim().parse().ok().filter(|n| range.contains(n));
    number.with_context(|| {
        let (least, most) = (range.start(), range.end());
        format!("expected a whole number from {least} to {most}")
    })
}

/// Parses a finite number above `floor`.
pub(super) fn factor_above(text: &str, floor: f64) -> Result<f64> {
    let factor = text.trim().parse::<f64>().ok();
    factor
        .filter(|factor| factor.is_finite() && *factor > floor)
        .with_context(|| format!("expected a number above {floor}"))
}

/// Parses a fraction that should be from 0 to 1. Any finite number is returned, and the caller
/// decides what one outside that range means.
pub(super) fn share(text: &str) -> Result<f64> {
    let share = text.trim().parse::<f64>().ok();
    (share.filter(|share| share.is_finite())).context("expected a number from 0 to 1")
}

/// Parses file permissions in octal.
pub(super) fn file_mode(text: &str) -> Result<u32> {
    let mode = u32::from_str_radix(text.trim(), 8).ok();
    mode.filter(|mode| *mode <= 0o7777)
        .context("expected octal permissions, such as 700 or 0660")
}

/// The kind of number that memcached reads from the start of a value, ignoring the rest.
#[derive(Clone, Copy)]
pub(super) enum Digits {
    Whole,
    Decimal,
}

impl Digits {
    /// Returns the number that `text` starts with, or "0" if it does not start with a number.
    pub(super) fn leading_number(self, text: &str) -> &str {
        let is_digit = |c: char| match self {
            Self::Whole => c.is_ascii_digit(),
            Self::Decimal => c.is_ascii_digit() || c == '.',
        };
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
        let rest = unsigned.trim_start_matches(is_digit);
        if rest.len() == unsigned.len() {
            return "0";
        }
        &text[..text.len() - rest.len()]
    }
}

/// Returns `; did you mean 'x'?` with the known name nearest to `typo`, or an empty string if no
/// name is near.
pub(super) fn suggestion<'a>(typo: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const LEAST_SIMILARITY: f64 = 0.75;
    let typo = typo.to_lowercase();
    known
        .into_iter()
        .map(|name| (strsim::jaro(&typo, &name.to_lowercase()), name))
        .filter(|(similarity, _)| *similarity >= LEAST_SIMILARITY)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| format!("; did you mean '{name}'?"))
        .unwrap_or_default()
}

/// Parses the value of `-D`. As in memcached, only the first byte counts.
pub(super) fn delimiter(text: &str) -> Result<u8> {
    text.bytes().next().context("expected a character")
}
