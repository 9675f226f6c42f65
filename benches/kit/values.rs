//! The lists of values for the compression mode: made up, or read from files.

#[path = "../../src/compress/test_values.rs"]
mod made_up;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::item::MAX_VALUE_BYTES;
use made_up::ValueKind;

/// The number of values in a generated list. They take many times more than a dictionary can hold,
/// so no server gains from the fact that the list repeats.
const MADE_UP_VALUES: u64 = 60_000;

/// Values of one kind. A list lasts as long as the process, so that items can point into it.
#[derive(Clone, Copy)]
pub struct List {
    pub name: &'static str,
    pub values: &'static [Vec<u8>],
}

impl List {
    fn new(name: String, values: Vec<Vec<u8>>) -> Self {
        Self {
            name: name.leak(),
            values: values.leak(),
        }
    }

    /// Generates four lists: product records as JSON, in PHP's `serialize` format and as HTML, and
    /// random bytes.
    pub fn made_up() -> Vec<Self> {
        let list = |kind: ValueKind| {
            let values = (0..MADE_UP_VALUES).map(|number| kind.value(number));
            Self::new(format!("{kind:?}").to_lowercase(), values.collect())
        };
        [
            ValueKind::Json,
            ValueKind::Php,
            ValueKind::Html,
            ValueKind::Random,
        ]
        .map(list)
        .into()
    }

    /// Reads a file in which each value follows its length, a little-endian `u32`.
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let values =
            split(&bytes).with_context(|| format!("{} is no file of values", path.display()))?;
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        Ok(Self::new(name.into_owned(), values))
    }

    /// Returns a list that takes one value from each of `lists` in turn.
    pub fn interleave(lists: &[Self]) -> Self {
        let longest = lists
            .iter()
            .map(|list| list.values.len())
            .max()
            .unwrap_or(0);
        let row = |number: usize| {
            lists
                .iter()
                .map(move |list| list.values[number % list.values.len()].clone())
        };
        Self::new("all".to_owned(), (0..longest).flat_map(row).collect())
    }

    pub fn mean_bytes(self) -> u32 {
        (self.values.iter().map(Vec::len).sum::<usize>() / self.values.len()) as u32
    }
}

fn split(mut bytes: &[u8]) -> Result<Vec<Vec<u8>>> {
    let mut values = Vec::new();
    while !bytes.is_empty() {
        let (len, rest) = bytes
            .split_first_chunk()
            .context("it ends inside a length")?;
        let len = u32::from_le_bytes(*len);
        ensure!(
            len <= MAX_VALUE_BYTES,
            "value {} would have {len} bytes",
            values.len() + 1
        );
        let value;
        (value, bytes) = rest
            .split_at_checked(len as usize)
            .context("it ends inside a value")?;
        values.push(value.to_vec());
    }
    ensure!(!values.is_empty(), "it is empty");
    Ok(values)
}
