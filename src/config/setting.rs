//! One row of the table of settings: its name, what it takes, what it does and how it is shown.

use std::ffi::OsStr;
use std::fmt::{self, Display};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::ValueEnum;

use super::show::{Show, UNSET, name_of};
use super::values::{Digits, integer};
use super::{Config, ConfigDraft, Live};

/// How an option is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Name {
    /// A flag of memcached's: a letter, and a long name unless that is empty.
    Flag(char, &'static str),
    /// A flag of our own, which has a long name alone.
    Long(&'static str),
    /// An option of `-o`.
    Extended(&'static str),
    /// Every option of `-o` whose name starts so.
    Family(&'static str),
    /// A word that belongs to no flag.
    Word,
}

impl Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flag(letter, _) => write!(f, "-{letter}"),
            Self::Long(name) => write!(f, "--{name}"),
            Self::Extended(name) => write!(f, "-o {name}"),
            Self::Family(start) => write!(f, "-o {start}*"),
            Self::Word => f.write_str("WORD"),
        }
    }
}

/// What an option comes to.
pub(super) enum OptionEffect {
    Acts(Apply),
    /// It is accepted with a warning, and the help says why it does nothing.
    Ignored,
    /// It stops the start, and the help says why.
    Refused,
}

type Apply = Box<dyn Fn(&mut ConfigDraft, &OsStr) -> Result<()> + Send + Sync>;
type Getter<From, To = String> = Box<dyn Fn(&From) -> To + Send + Sync>;

/// Where a reported value comes from, and who sees it.
pub(super) enum ReportedValue {
    /// Fixed at start. `None` leaves the line out.
    Fixed(Getter<Config, Option<String>>),
    /// Commands can change it.
    Live(Getter<Live>),
    /// For the host's operator and not for the server's clients: only `--check-config` prints it.
    Private(Getter<Config>),
}

/// An option, built up by the methods below.
pub(super) struct Setting {
    pub name: Name,
    /// One sentence in Markdown, without its full stop.
    pub help: &'static str,
    pub effect: OptionEffect,
    /// What help calls the value. `None` for an option that takes none.
    pub placeholder: Option<&'static str>,
    /// The only values allowed, or none for a value that is free.
    pub choices: Vec<String>,
    /// Repeats add up instead of overriding each other.
    pub adds_up: bool,
    /// Without it the server may be more open, so it is never passed over.
    pub protects: bool,
    /// The lines of `stats settings` and `--check-config` that tell of it.
    pub reports: Vec<(&'static str, ReportedValue)>,
    /// The value of an option of `-o` that stands alone.
    implied: Option<&'static str>,
    /// Set where memcached reads a number from the start of any word.
    digits: Option<Digits>,
    default: Option<String>,
}

/// One of memcached's flags.
pub(super) fn flag(letter: char, name: &'static str, help: &'static str) -> Setting {
    Setting::new(Name::Flag(letter, name), help)
}

/// A flag that memcached does not have.
pub(super) fn long(name: &'static str, help: &'static str) -> Setting {
    Setting::new(Name::Long(name), help)
}

/// An option of `-o`.
pub(super) fn extended(name: &'static str, help: &'static str) -> Setting {
    Setting::new(Name::Extended(name), help)
}

/// The options of `-o` whose names begin with `start`.
pub(super) fn family(start: &'static str, help: &'static str) -> Setting {
    Setting::new(Name::Family(start), help)
}

/// The words that belong to no flag.
pub(super) fn word(help: &'static str) -> Setting {
    Setting::new(Name::Word, help)
}

/// What an option takes and does. Without one of these it has no effect.
impl Setting {
    fn new(name: Name, help: &'static str) -> Self {
        Self {
            name,
            help,
            effect: OptionEffect::Ignored,
            placeholder: None,
            choices: Vec::new(),
            adds_up: false,
            protects: false,
            reports: Vec::new(),
            implied: None,
            digits: None,
            default: None,
        }
    }

    /// Takes no value.
    pub(super) fn switch(self, set: fn(&mut ConfigDraft)) -> Self {
        self.acts(move |draft, _| {
            set(draft);
            Ok(())
        })
    }

    /// Takes text that `parse` understands.
    pub(super) fn value<T: 'static>(
        self,
        placeholder: &'static str,
        parse: impl Fn(&str) -> Result<T> + Send + Sync + 'static,
        set: fn(&mut ConfigDraft, T),
    ) -> Self {
        self.takes(placeholder).acts(move |draft, value| {
            set(draft, parse(value.to_str().context("not valid UTF-8")?)?);
            Ok(())
        })
    }

    /// Takes a whole number within `range`.
    pub(super) fn integer<T>(
        self,
        placeholder: &'static str,
        range: RangeInclusive<T>,
        set: fn(&mut ConfigDraft, T),
    ) -> Self
    where
        T: FromStr + PartialOrd + Display + Clone + Send + Sync + 'static,
    {
        self.value(placeholder, move |text| integer(text, range.clone()), set)
    }

    /// Takes the name of a file, or of a directory if the placeholder is `DIR`.
    pub(super) fn path(
        self,
        placeholder: &'static str,
        set: fn(&mut ConfigDraft, PathBuf),
    ) -> Self {
        self.takes(placeholder).acts(move |draft, value| {
            ensure!(!value.is_empty(), "the path is empty");
            set(draft, value.into());
            Ok(())
        })
    }

    /// Takes the name of one of `T`'s variants.
    pub(super) fn choice<T: ValueEnum + 'static>(
        mut self,
        placeholder: &'static str,
        set: fn(&mut ConfigDraft, T),
    ) -> Self {
        self.choices = T::value_variants().iter().cloned().map(name_of).collect();
        let parse = |text: &str| T::from_str(text, false).map_err(|error| anyhow!(error));
        self.value(placeholder, parse, set)
    }

    /// Takes a value, which is not read.
    pub(super) fn takes(mut self, placeholder: &'static str) -> Self {
        self.placeholder = Some(placeholder);
        self
    }

    /// Stops the start.
    pub(super) fn refused(mut self) -> Self {
        self.effect = OptionEffect::Refused;
        self
    }

    /// Stands for `value` when it is given without one.
    pub(super) fn implies(mut self, value: &'static str) -> Self {
        self.implied = Some(value);
        self
    }

    /// Falls back, with a warning, on the number that memcached reads from a malformed value.
    pub(super) fn lenient(mut self, digits: Digits) -> Self {
        self.digits = Some(digits);
        self
    }

    /// Repeats add up, so the command line has to replace a config file's instead of following them.
    pub(super) fn adds_up(mut self) -> Self {
        self.adds_up = true;
        self
    }

    /// Limits who may connect or what they may do, so a start that would pass it over fails.
    pub(super) fn protects(mut self) -> Self {
        self.protects = true;
        self
    }

    fn acts(
        mut self,
        apply: impl Fn(&mut ConfigDraft, &OsStr) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.effect = OptionEffect::Acts(Box::new(apply));
        self
    }
}

/// How an option is shown. Its first report also gives the default that help states.
impl Setting {
    /// Reports a value that is fixed at start.
    pub(super) fn shows<T: Show + 'static>(
        self,
        name: &'static str,
        get: fn(&Config) -> T,
    ) -> Self {
        let read = move |config: &Config| Some(get(config).show());
        let initial = get(&Config::initial()).show();
        self.report(name, ReportedValue::Fixed(Box::new(read)), initial)
    }

    /// Reports a value of a section that may be off, and then leaves it out.
    pub(super) fn shows_if<S: Default + 'static, T: Show + 'static>(
        self,
        section: fn(&Config) -> Option<&S>,
        name: &'static str,
        get: fn(&S) -> T,
    ) -> Self {
        let read = move |config: &Config| Some(get(section(config)?).show());
        let initial = get(&S::default()).show();
        self.report(name, ReportedValue::Fixed(Box::new(read)), initial)
    }

    /// Reports a value that commands can change.
    pub(super) fn shows_live<T: Show + 'static>(
        self,
        name: &'static str,
        get: fn(&Live) -> T,
    ) -> Self {
        let read = move |live: &Live| get(live).show();
        let initial = read(&Config::initial().live());
        self.report(name, ReportedValue::Live(Box::new(read)), initial)
    }

    /// Reports a value to `--check-config` alone.
    pub(super) fn shows_privately<T: Show + 'static>(
        self,
        name: &'static str,
        get: fn(&Config) -> T,
    ) -> Self {
        let read = move |config: &Config| get(config).show();
        let initial = read(&Config::initial());
        self.report(name, ReportedValue::Private(Box::new(read)), initial)
    }

    /// States the default where the report spells it otherwise than the option would.
    pub(super) fn default(mut self, default: impl Display) -> Self {
        self.default = Some(default.to_string());
        self
    }

    fn report(mut self, name: &'static str, source: ReportedValue, initial: String) -> Self {
        self.default.get_or_insert(initial);
        self.reports.push((name, source));
        self
    }
}

/// Using a row.
impl Setting {
    /// The default to state, for an option that takes a value and has one.
    pub(super) fn stated_default(&self) -> Option<&str> {
        let default = self.placeholder.and(self.default.as_deref());
        default.filter(|default| *default != UNSET)
    }

    /// Whether the next word is the value even if it starts with a hyphen, as with memcached's
    /// flags. For one of ours, that is more likely a value left out.
    pub(super) fn takes_any_word(&self) -> bool {
        matches!(self.name, Name::Flag(..))
    }

    /// The help without its Markdown.
    pub(super) fn plain_help(&self) -> String {
        self.help.replace('`', "")
    }

    /// Applies the option, which was written as `name`, to `draft`.
    pub(super) fn apply(
        &self,
        name: &str,
        value: Option<&OsStr>,
        draft: &mut ConfigDraft,
    ) -> Result<()> {
        let apply = match &self.effect {
            OptionEffect::Acts(apply) => apply,
            OptionEffect::Refused => bail!("{name} is not supported: {}", self.plain_help()),
            OptionEffect::Ignored => {
                let warning = format!("{name} has no effect: {}", self.plain_help());
                draft.config.warn(warning);
                return Ok(());
            }
        };
        let value = match (self.placeholder, value.or(self.implied.map(OsStr::new))) {
            (None, None) => OsStr::new(""),
            (None, Some(value)) => {
                let warning = format!("{name} takes no value, so '{}' is ignored", value.display());
                draft.config.warn(warning);
                OsStr::new("")
            }
            (Some(placeholder), None) => bail!("{name} needs a value, as in {name}={placeholder}"),
            (Some(_), Some(value)) => value,
        };
        let Err(error) = apply(draft, value) else {
            return Ok(());
        };
        let value = value.to_string_lossy();
        match self.digits.map(|digits| digits.leading_number(&value)) {
            Some(number) if apply(draft, OsStr::new(number)).is_ok() => {
                let warning =
                    format!("{name}: '{value}' is read as {number}, as memcached reads it");
                draft.config.warn(warning);
                Ok(())
            }
            _ => Err(error.context(format!("invalid value '{value}' for {name}"))),
        }
    }
}
