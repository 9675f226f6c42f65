//! Splits arguments into options, using a clap command that is built from the table of settings.
//!
//! The syntax is that of memcached's getopt. A value may be attached to its flag (`-m64`), follow
//! spaces in the same argument (`"-m 64"`), or be the next argument, whatever that argument starts
//! with. A long name may be abbreviated, and an argument that belongs to no flag is ignored with a
//! warning.

use std::cell::RefCell;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, bail};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Arg, ArgAction, ArgMatches, Command, ValueHint};

use super::setting::{Name, OptionEffect, Setting};
use super::values::suggestion;
use super::{ConfigDraft, swallowed, table};

/// One option as it was given.
pub(super) struct Given {
    setting: &'static Setting,
    /// The option's name, for messages.
    name: String,
    value: Option<OsString>,
}

impl Given {
    /// Returns whether this option, given on the command line, cancels the option `earlier` from a
    /// config file.
    pub(super) fn replaces(&self, earlier: &Self) -> bool {
        self.setting.adds_up && self.setting.name == earlier.setting.name
    }

    /// Looks up one `name` or `name=value` of `-o`.
    fn extended(text: &str) -> Result<Self> {
        let (name, value) = match text.split_once('=') {
            Some((name, value)) => (name.trim(), Some(value.trim())),
            None => (text.trim(), None),
        };
        let setting = table::extended(name).with_context(|| {
            let known = extended_options().map(|(name, _)| name);
            format!("unknown option -o {name}{}", suggestion(name, known))
        })?;
        Ok(Self {
            setting,
            name: format!("-o {name}"),
            value: value.map(Into::into),
        })
    }
}

/// What `-h` and `-V` say that the program is.
#[derive(Clone, Copy)]
pub(crate) enum ProgramIdentity {
    Own,
    /// Claims to be this version of memcached, because test harnesses look for that in the output
    /// of a program named `memcached`.
    Memcached(&'static str),
}

impl ProgramIdentity {
    fn matches(self, args: Vec<OsString>) -> Result<ArgMatches, clap::Error> {
        thread_local! {
            /// The command is built once, because each line of a config file is parsed separately,
            /// and building the command costs far more than parsing.
            static OWN: RefCell<Command> = RefCell::new(command());
        }
        let Self::Memcached(version) = self else {
            return OWN.with_borrow_mut(|own| own.try_get_matches_from_mut(args));
        };
        let command = command();
        let first_line = format!("memcached {version} ({})", command.render_version().trim());
        let renamed = command.name("memcached").bin_name("memcached");
        let introduced = renamed.version(version).before_help(first_line);
        introduced.try_get_matches_from(args)
    }
}

/// The result of parsing a well-formed list of arguments.
pub(super) enum ParsedArguments {
    Options(Vec<Given>),
    /// The answer to a flag such as `--help`.
    Text(String),
}

/// Finds the options in `args`, in their order. Their values are checked later, by [`apply`].
pub(super) fn parse(args: &[OsString], identity: ProgramIdentity) -> Result<ParsedArguments> {
    // memcached accepts `--verbose` with or without a value, and ignores the value.
    let without_level = |arg: &OsString| match arg.as_bytes().strip_prefix(b"--verbose=") {
        Some(level) => swallowed::ensure_none(Name::Long("verbose"), OsStr::from_bytes(level))
            .map(|()| "--verbose".into()),
        None => Ok(arg.clone()),
    };
    let args: Vec<OsString> = args.iter().map(without_level).collect::<Result<_>>()?;
    let matches = match identity.matches(args) {
        Ok(matches) => matches,
        Err(answer) if !answer.use_stderr() => {
            return Ok(ParsedArguments::Text(answer.to_string()));
        }
        Err(error) => bail!(complaint(&error)),
    };
    let mut found = Vec::new();
    for (id, setting) in flags() {
        let given = |value| Given {
            setting,
            name: setting.name.to_string(),
            value,
        };
        if setting.placeholder.is_none() {
            let times = match setting.adds_up {
                true => matches.get_count(&id),
                false => matches.get_flag(&id).into(),
            };
            found.extend((0..times).map(|_| (0, given(None))));
            continue;
        }
        let places = matches.indices_of(&id).into_iter().flatten();
        for (place, value) in places.zip(matches.get_many::<OsString>(&id).into_iter().flatten()) {
            // A template leaves an empty argument where one of its variables is unset.
            if setting.name == Name::Word && value.is_empty() {
                continue;
            }
            if setting.name != table::EXTENDED {
                found.push((place, given(Some(value.clone()))));
                continue;
            }
            let list = value.to_str().context("-o is not valid UTF-8")?;
            // memcached lets a list end in a comma.
            for option in list.split(',').filter(|option| !option.trim().is_empty()) {
                found.push((place, Given::extended(option)?));
            }
        }
    }
    found.sort_by_key(|(place, _)| *place);
    Ok(ParsedArguments::Options(
        found.into_iter().map(|(_, given)| given).collect(),
    ))
}

/// Applies the options in order, so that a later one overrides an earlier one.
pub(super) fn apply(options: &[Given]) -> Result<ConfigDraft> {
    let mut draft = ConfigDraft::new();
    for Given {
        setting,
        name,
        value,
    } in options
    {
        if let Some(value) = value {
            swallowed::ensure_none(setting.name, value)?;
        }
        setting.apply(name, value.as_deref(), &mut draft)?;
    }
    Ok(draft)
}

/// Builds the clap command, which is used for parsing, help, the man page and completions.
pub(super) fn command() -> Command {
    Command::new("ringcached")
        .bin_name("ringcached")
        .about("A drop-in replacement for memcached on Linux")
        .version(env!("CARGO_PKG_VERSION"))
        .no_binary_name(true)
        // memcached's getopt accepts any unambiguous abbreviation of a long name.
        .infer_long_args(true)
        .args_override_self(true)
        .max_term_width(100)
        .args(table::sections().iter().flat_map(|section| {
            let args = section.settings.iter().filter_map(argument);
            // Clap already has a heading called "Options", under which it puts -h and -V.
            let heading = Some(section.title).filter(|title| *title != "Options");
            args.map(move |arg| arg.help_heading(heading))
        }))
        // memcached's help spells this name with an underscore, and its parser with a hyphen.
        .mut_arg("-N", |arg| arg.alias("napi_ids"))
}

/// Returns the settings that are flags, each with its id in clap.
fn flags() -> impl Iterator<Item = (String, &'static Setting)> {
    table::settings()
        .filter(|setting| matches!(setting.name, Name::Flag(..) | Name::Long(_) | Name::Word))
        .map(|setting| (setting.name.to_string(), setting))
}

fn extended_options() -> impl Iterator<Item = (&'static str, &'static Setting)> {
    table::settings().filter_map(|setting| match setting.name {
        Name::Extended(name) => Some((name, setting)),
        Name::Flag(..) | Name::Long(_) | Name::Family(_) | Name::Word => None,
    })
}

fn argument(setting: &'static Setting) -> Option<Arg> {
    let arg = Arg::new(setting.name.to_string());
    let arg = match setting.name {
        Name::Flag(letter, "") => arg.short(letter),
        Name::Flag(letter, name) => arg.short(letter).long(name).aliases(contested_starts(name)),
        Name::Long(name) => arg.long(name),
        Name::Word => arg,
        Name::Extended(_) | Name::Family(_) => return None,
    };
    let arg = arg
        .help(help(setting))
        .hide(matches!(setting.effect, OptionEffect::Refused) || setting.name == Name::Word);
    let Some(placeholder) = setting.placeholder else {
        return Some(arg.action(match setting.adds_up {
            true => ArgAction::Count,
            false => ArgAction::SetTrue,
        }));
    };
    let hint = match placeholder {
        "FILE" => ValueHint::AnyPath,
        "DIR" => ValueHint::DirPath,
        "USER" => ValueHint::Username,
        _ => ValueHint::Unknown,
    };
    let arg = arg
        .action(ArgAction::Append)
        .value_name(placeholder)
        .allow_hyphen_values(setting.takes_any_word());
    Some(arg.value_hint(hint).value_parser(FlagValueParser(setting)))
}

/// Returns the abbreviations of a long name that are unambiguous in memcached, but that also match
/// one of ringcached's own flags. They become aliases, so that they keep memcached's meaning.
fn contested_starts(name: &'static str) -> impl Iterator<Item = &'static str> {
    (1..name.len())
        .map(|len| &name[..len])
        .filter(move |start| {
            let (mut theirs, mut ours) = (false, false);
            for setting in table::settings() {
                match setting.name {
                    Name::Flag(_, other) => theirs |= other != name && other.starts_with(start),
                    Name::Long(other) => ours |= other.starts_with(start),
                    Name::Extended(_) | Name::Family(_) | Name::Word => {}
                }
            }
            ours && !theirs
        })
}

fn help(setting: &Setting) -> String {
    match setting.stated_default() {
        Some(default) => format!("{} [default: {default}]", setting.plain_help()),
        None => setting.plain_help(),
    }
}

/// Tells clap which values a flag takes, so that it can list them and correct a typo.
#[derive(Clone)]
struct FlagValueParser(&'static Setting);

impl TypedValueParser for FlagValueParser {
    type Value = OsString;

    fn parse_ref(
        &self,
        command: &Command,
        arg: Option<&Arg>,
        value: &OsStr,
    ) -> Result<OsString, clap::Error> {
        let value = OsStr::from_bytes(value.as_bytes().trim_ascii_start());
        if !self.0.choices.is_empty() {
            PossibleValuesParser::new(&self.0.choices).parse_ref(command, arg, value)?;
        }
        Ok(value.to_owned())
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        if self.0.name == table::EXTENDED {
            let working =
                extended_options().filter(|(_, it)| matches!(it.effect, OptionEffect::Acts(_)));
            let describe = |(name, setting)| PossibleValue::new(name).help(help(setting));
            return Some(Box::new(working.map(describe)));
        }
        let choices = self.0.choices.iter().map(PossibleValue::new);
        (!self.0.choices.is_empty()).then(|| Box::new(choices) as _)
    }
}

/// Returns clap's message and tips as one line. The usage text is left out, because it would add
/// nothing.
fn complaint(error: &clap::Error) -> String {
    let text = error.to_string();
    let lines = text
        .trim_start_matches("error: ")
        .lines()
        .map(str::trim)
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"))
        .filter(|line| !line.is_empty());
    lines.collect::<Vec<_>>().join(" ").replace(" tip: ", "; ")
}
