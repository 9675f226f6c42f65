//! The settings as names and values, for `stats settings` and `--check-config`. None is a secret.

use super::fields::Config;
use super::setting::Source;
use super::show::Live;
use super::table;

type Settings = Vec<(&'static str, String)>;

fn collect(read: impl Fn(&Source) -> Option<String>) -> Settings {
    let reports = table::settings().flat_map(|setting| &setting.reports);
    reports
        .filter_map(|(name, source)| Some((*name, read(source)?)))
        .collect()
}

impl Live {
    /// The part of `stats settings` that commands can change.
    pub(crate) fn settings(&self) -> Settings {
        collect(|source| match source {
            Source::Live(read) => Some(read(self)),
            Source::Fixed(_) | Source::Private(_) => None,
        })
    }
}

impl Config {
    /// The part of `stats settings` that is fixed at start.
    pub(crate) fn settings(&self) -> Settings {
        collect(|source| match source {
            Source::Fixed(read) => read(self),
            Source::Live(_) | Source::Private(_) => None,
        })
    }

    /// The text of `--check-config`: every effective setting, one `name value` a line.
    pub(crate) fn report(&self) -> String {
        let settings = collect(|source| match source {
            Source::Fixed(read) => read(self),
            Source::Live(read) => Some(read(&self.live())),
            Source::Private(read) => Some(read(self)),
        });
        let lines = settings
            .iter()
            .map(|(name, value)| format!("{name} {value}\n"));
        lines.collect()
    }
}
