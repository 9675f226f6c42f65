//! How a setting's value is spelled in `stats settings` and `--check-config`.
//!
//! Spellings are memcached's wherever it has the setting. A value is always one non-empty token.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::ValueEnum;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

/// How memcached spells a value that is not set.
pub(super) const UNSET: &str = "NULL";

/// A value that can be shown.
pub(super) trait Show {
    /// Returns the value as one token.
    fn show(&self) -> String;
}

macro_rules! show_as_displayed {
    ($($kind:ty),*) => {$(
        impl Show for $kind {
            fn show(&self) -> String {
                self.to_string()
            }
        }
    )*};
}

show_as_displayed!(u8, u16, u32, u64, usize, i32, SocketAddr);

impl Show for bool {
    fn show(&self) -> String {
        if *self { "yes" } else { "no" }.to_owned()
    }
}

impl Show for f64 {
    fn show(&self) -> String {
        format!("{self:.2}")
    }
}

impl Show for &str {
    fn show(&self) -> String {
        /// The characters that could split a `STAT` line, and `%` itself. Bytes beyond ASCII are
        /// always escaped too.
        const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');
        match *self {
            "" => UNSET.to_owned(),
            text => utf8_percent_encode(text, ESCAPED).to_string(),
        }
    }
}

impl Show for String {
    fn show(&self) -> String {
        self.as_str().show()
    }
}

impl Show for PathBuf {
    fn show(&self) -> String {
        self.to_string_lossy().as_ref().show()
    }
}

impl<T: Show> Show for Option<T> {
    fn show(&self) -> String {
        self.as_ref().map_or_else(|| UNSET.to_owned(), T::show)
    }
}

/// Returns the word that selects `choice` on the command line.
pub(super) fn name_of(choice: impl ValueEnum) -> String {
    let value = choice.to_possible_value();
    value.map_or_else(String::new, |value| value.get_name().to_owned())
}
