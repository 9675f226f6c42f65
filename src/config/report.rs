//! Lists the settings as names and values, for `stats settings` and `--check-config`. No secret is
//! among the values.

use super::setting::ReportedValue;
use super::{Config, Live, table};

type Settings = Vec<(&'static str, String)>;

fn collect(read: impl Fn(&ReportedValue) -> Option<String>) -> Settings {
    let reports = table::settings().flat_map(|setting| &setting.reports);
    reports
        .filter_map(|(name, source)| Some((*name, read(source)?)))
        .collect()
}

/// Returns the part of `stats settings` that commands can change.
pub(super) fn live_settings(live: &Live) -> Settings {
    collect(|source| match source {
        ReportedValue::Live(read) => Some(read(live)),
        ReportedValue::Fixed(_) | ReportedValue::Private(_) => None,
    })
}

/// Returns the part of `stats settings` that is fixed at start.
pub(super) fn fixed_settings(config: &Config) -> Settings {
    collect(|source| match source {
        ReportedValue::Fixed(read) => read(config),
        ReportedValue::Live(_) | ReportedValue::Private(_) => None,
    })
}

/// Returns the text of `--check-config`, which has a `name value` line for every effective setting.
pub(super) fn text(config: &Config) -> String {
    let settings = collect(|source| match source {
        ReportedValue::Fixed(read) => read(config),
        ReportedValue::Live(read) => Some(read(&config.live())),
        ReportedValue::Private(read) => Some(read(config)),
    });
    let lines = settings
        .iter()
        .map(|(name, value)| format!("{name} {value}\n"));
    lines.collect()
}
