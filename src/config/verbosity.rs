//! What `-v` means for the log.

use log::LevelFilter;

/// Returns the log level for a count of `-v`, or for the argument of the `verbosity` command.
pub(crate) fn log_level(verbosity: u32) -> LevelFilter {
    match verbosity {
        0 => LevelFilter::Info,
        1 => LevelFilter::Debug,
        _ => LevelFilter::Trace,
    }
}
