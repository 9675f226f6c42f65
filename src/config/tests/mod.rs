//! The configuration as a user meets it: arguments and files in, settings or a message out.

mod files;
mod flags;
mod getopt;
mod listen;
mod reference;
mod warm;

use super::Config;

fn config(line: &str) -> Config {
    Config::from_args(line.split_whitespace()).unwrap_or_else(|error| panic!("{line}: {error:#}"))
}

#[track_caller]
fn assert_refused(line: &str, expected: &str) {
    let message = format!(
        "{:#}",
        Config::from_args(line.split_whitespace()).expect_err(line)
    );
    assert!(message.contains(expected), "{line}: {message}");
}
