//! One row of the table of settings: an option's name, the value that it takes, its effect, and how
//! it is reported.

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
    /// One of memcached's flags, with its letter and its long name. The long name is empty if the
    /// flag has none.
    Flag(char, &'static str),
    /// A flag that memcached does not have. It has only a long name.
    Long(&'static str),
    /// An option of `-o`.
    Extended(&'static str),
    /// Every option of `-o` whose name starts with this prefix.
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

/// What happens when an option is given.
pub(super) enum OptionEffect {
    Acts(Apply),
    /// The option is accepted with a warning. Its help text says why it has no effect.
    Ignored,
    /// The option makes the start fail. Its help text says why.
    Refused,
}

type Apply = Box<dyn Fn(&mut ConfigDraft, &OsStr) -> Result<()> + Send + Sync>;
type Getter<From, To = String> = Box<dyn Fn(&From) -> To + Send + Sync>;

/// Where a reported value comes from, and who sees it.
pub(super) enum ReportedValue {
    /// A value that is fixed at start. If the getter returns `None`, the line is left out.
    Fixed(Getter<Config, Option<String>>),
    /// A value that can change while the server runs.
    Live(Getter<Live>),
    /// A value that clients must not see. Only `--check-config` prints it.
    Private(Getter<Config>),
}

/// One option, which is declared by chaining the builder methods.
pub(super) struct Setting {
    pub name: Name,
    /// The help text: one sentence in Markdown, without its full stop.
    pub help: &'static str,
    pub effect: OptionEffect,
    /// The name of the value in the help, such as `FILE`, or `None` if the option takes no value.
    pub placeholder: Option<&'static str>,
    /// The only values that are allowed. If this is empty, the value is not limited to a list.
    pub choices: Vec<String>,
    /// Whether repeats of the option accumulate, instead of overriding each other.
    pub adds_up: bool,
    /// Whether the server may be less protected without the option. The start fails if such an
    /// option would be ignored.
    pub protects: bool,
    /// The option's lines in `stats settings` and `--check-config`.
    pub reports: Vec<(&'static str, ReportedValue)>,
    /// The value that an option of `-o` has when it is given without a value.
    implied: Option<&'static str>,
    /// The kind of number to read from the start of a malformed value. It is set for the options
    /// that memcached parses so leniently.
    digits: Option<Digits>,
    default: Option<String>,
}

/// Declares one of memcached's flags.
pub(super) fn flag(letter: char, name: &'static str, help: &'static str) -> Setting {
    Setting::new(Name::Flag(letter, name), help)
}

/// Declares a flag that memcached does not have.
pub(super) fn long(name: &'static str, help: &'static str) -> Setting {
    Setting::new(Name::Long(name), help)
}

/// Declares an option of `-o`.
pub(super) fn extended(name: &'static str, help: &'static str) -> Setting {
    Setting::new(Name::Extended(name), help)
}

/// Declares all the options of `-o` whose names begin with `start`.
pub(super) fn family(start: &'static str, help: &'static str) -> Setting {
    Setting::new(Name::Family(start), help)
}

/// Declares the row for arguments that belong to no flag.
pub(super) fn word(help: &'static str) -> Setting {
    Setting::new(Name::Word, help)
}

/// The builder methods that say what value an option takes and what it does. An option that is
/// given no action is accepted with a warning that it has no effect.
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

    /// Makes the option a switch, which takes no value and calls `set`.
    pub(super) fn switch(self, set: fn(&mut ConfigDraft)) -> Self {
        self.acts(move |draft, _| {
            set(draft);
            Ok(())
        })
    }

    /// Makes the option take a value, which is read by `parse` and then passed to `set`.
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

    /// Makes the option take a whole number within `range`.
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

    /// Makes the option take the path of a file, or of a directory if the placeholder is `DIR`.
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

    /// Makes the option take the name of one of `T`'s variants.
    pub(super) fn choice<T: ValueEnum + 'static>(
        mut self,
        placeholder: &'static str,
        set: fn(&mut ConfigDraft, T),
    ) -> Self {
        self.choices = T::value_variants().iter().cloned().map(name_of).collect();
        let parse = |text: &str| T::from_str(text, false).map_err(|error| anyhow!(error));
        self.value(placeholder, parse, set)
    }

    /// Makes the option take a value, without giving it an action that reads the value.
    pub(super) fn takes(mut self, placeholder: &'static str) -> Self {
        self.placeholder = Some(placeholder);
        self
    }

    /// Makes the start fail if the option is given.
    pub(super) fn refused(mut self) -> Self {
        self.effect = OptionEffect::Refused;
        self
    }

    /// Sets the value that the option has when it is given without a value.
    pub(super) fn implies(mut self, value: &'static str) -> Self {
        self.implied = Some(value);
        self
    }

    /// Makes the option accept a malformed value with a warning, by using the number at the start
    /// of the value, as memcached does.
    pub(super) fn lenient(mut self, digits: Digits) -> Self {
        self.digits = Some(digits);
        self
    }

    /// Makes repeats of the option accumulate. If the command line has such an option, its values
    /// replace those of the config file instead of being added to them.
    pub(super) fn adds_up(mut self) -> Self {
        self.adds_up = true;
        self
    }

    /// Marks the option as one that limits who may connect or what clients may do. The start fails
    /// if a mistake in quoting would make the server ignore such an option.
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

/// The builder methods that say how an option is reported. An option's first report also supplies
/// the default that the help states.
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

    /// Reports a value of a section that may be turned off. The line is left out while `section`
    /// returns `None`.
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

    /// Reports a value only in `--check-config`.
    pub(super) fn shows_privately<T: Show + 'static>(
        self,
        name: &'static str,
        get: fn(&Config) -> T,
    ) -> Self {
        let read = move |config: &Config| get(config).show();
        let initial = read(&Config::initial());
        self.report(name, ReportedValue::Private(Box::new(read)), initial)
    }

    /// Sets the default that the help states, for when the report spells the value differently from
    /// the option.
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

/// The methods that read and apply a finished row.
impl Setting {
    /// Returns the default to state in the help, if the option takes a value and has a default.
    pub(super) fn stated_default(&self) -> Option<&str> {
        let default = self.placeholder.and(self.default.as_deref());
        default.filter(|default| *default != UNSET)
    }

    /// Returns whether the next argument is the option's value even if it starts with a hyphen.
    /// That is so for memcached's flags. After one of ringcached's own flags, a hyphen more likely
    /// means that the value was left out.
    pub(super) fn takes_any_word(&self) -> bool {
        matches!(self.name, Name::Flag(..))
    }

    /// Returns the help text without its Markdown.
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
