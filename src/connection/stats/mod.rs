//! The `stats` commands. A stat is declared once, with its name, meaning and kind.

mod classes;
mod counters;
mod general;
mod settings;

use std::fmt;

pub use counters::{ClassCounter, Counter, Counters, Tally};

use super::service::Service;
use crate::protocol::StatsGroup;
use crate::store::{Now, PAGE_BYTES};

#[derive(Clone, Debug)]
pub struct Stat {
    pub name: String,
    pub help: &'static str,
    pub value: Value,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// Only rises, until a restart or `stats reset`.
    Count(u64),
    Level(u64),
    /// CPU time.
    Seconds(f64),
    Text(String),
}

impl Stat {
    pub fn new(name: impl Into<String>, value: Value, help: &'static str) -> Self {
        let name = name.into();
        Self { name, help, value }
    }

    pub fn count(name: impl Into<String>, count: u64, help: &'static str) -> Self {
        Self::new(name, Value::Count(count), help)
    }

    pub fn level(name: impl Into<String>, level: impl TryInto<u64>, help: &'static str) -> Self {
        Self::new(
            name,
            Value::Level(level.try_into().unwrap_or(u64::MAX)),
            help,
        )
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Count(number) | Self::Level(number) => number.fmt(f),
            Self::Seconds(seconds) => write!(f, "{seconds:.6}"),
            Self::Text(text) => text.fmt(f),
        }
    }
}

/// Gives each name and value of a group to `emit`.
pub(super) fn list(
    service: &Service,
    group: StatsGroup,
    now: Now,
    mut emit: impl FnMut(&str, &str),
) {
    let mut emit = |name: &dyn fmt::Display, value: &dyn fmt::Display| {
        emit(&name.to_string(), &value.to_string())
    };
    let (report, totals) = (service.store.report(now), service.counters.totals());
    match group {
        StatsGroup::General => {
            general::stats(service, &report, &totals, now)
                .iter()
                .for_each(|s| emit(&s.name, &s.value));
        }
        StatsGroup::Settings => {
            settings::stats(service, &report, now)
                .iter()
                .for_each(|(name, value)| emit(name, value));
        }
        StatsGroup::Items => {
            for (class, stat) in classes::items(&report, &totals) {
                emit(&format_args!("items:{class}:{}", stat.name), &stat.value);
            }
        }
        StatsGroup::Slabs => {
            for (class, stat) in classes::slabs(&report, &totals) {
                emit(&format_args!("{class}:{}", stat.name), &stat.value);
            }
            let pages = report.classes.iter().map(|class| class.pages);
            emit(
                &"active_slabs",
                &pages.clone().filter(|&pages| pages > 0).count(),
            );
            emit(&"total_malloced", &(pages.sum::<usize>() * PAGE_BYTES));
        }
        StatsGroup::Sizes => match &report.sizes {
            Some(sizes) => sizes.iter().for_each(|(size, count)| emit(size, count)),
            None => emit(&"sizes_status", &"disabled"),
        },
        StatsGroup::Connections => {
            for info in service.host.connections(now) {
                let fd = info.descriptor;
                emit(&format_args!("{fd}:addr"), &info.address);
                if let Some(address) = &info.listen_address {
                    emit(&format_args!("{fd}:listen_addr"), address);
                }
                emit(&format_args!("{fd}:state"), &info.state);
                emit(
                    &format_args!("{fd}:secs_since_last_cmd"),
                    &info.idle_seconds,
                );
            }
        }
        StatsGroup::Reset => {
            service.counters.reset();
            service.store.reset_events(now);
        }
    }
}
