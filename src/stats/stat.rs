//! One figure, with its name, meaning and kind.

use std::fmt;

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
