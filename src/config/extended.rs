//! The options of `-o`: one table that says what each name does here, and drives parsing, help and
//! suggestions.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::builder::{PossibleValue, TypedValueParser};
use clap::error::ErrorKind;

use super::values::{factor_above, integer, megabytes, suggestion};
use super::{TlsVersion, Upkeep};

/// What a list of extended options comes to.
#[derive(Debug, Default)]
pub(super) struct Extended {
    pub upkeep: Upkeep,
    pub idle_timeout: Option<Duration>,
    pub buffer_bytes: Option<usize>,
    pub ssl: Ssl,
    pub warnings: Vec<String>,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Ssl {
    pub chain_cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub ca_cert: Option<PathBuf>,
    pub verify_mode: u8,
    pub min_version: Option<TlsVersion>,
    pub handshake_timeout: Option<Duration>,
}

impl Extended {
    /// Applies the options in order, so that a later one overrides an earlier one.
    pub(super) fn from_choices<'a>(choices: impl IntoIterator<Item = &'a Choice>) -> Result<Self> {
        let mut extended = Self::default();
        for choice in choices {
            extended.apply(&choice.0)?;
        }
        Ok(extended)
    }

    fn apply(&mut self, choice: &str) -> Result<()> {
        let (name, value) = match choice.split_once('=') {
            Some((name, value)) => (name.trim(), Some(value.trim())),
            None => (choice.trim(), None),
        };
        // memcached lets a list end in a comma.
        if name.is_empty() && value.is_none() {
            return Ok(());
        }
        if let Some((_, reason)) = REFUSED.iter().find(|(start, _)| name.starts_with(start)) {
            bail!("-o {name} is not supported: {reason}");
        }
        if let Some((_, reason)) = NO_EFFECT.iter().find(|(names, _)| names.contains(&name)) {
            self.warnings
                .push(format!("-o {name} has no effect: {reason}"));
            return Ok(());
        }
        let Some(option) = WORKING.iter().find(|option| option.name == name) else {
            let working = WORKING.iter().map(|option| option.name);
            let idle = NO_EFFECT
                .iter()
                .flat_map(|(names, _)| names.iter().copied());
            bail!(
                "unknown option -o {name}{}",
                suggestion(name, working.chain(idle))
            );
        };
        let value = match (option.takes, value) {
            (Takes::Nothing, Some(_)) => bail!("-o {name} takes no value"),
            (Takes::Nothing, None) => "",
            (Takes::Value, None | Some("")) => bail!("-o {name} needs a value, as in {name}=VALUE"),
            (Takes::ValueOr(implied), None) => implied,
            (Takes::Value | Takes::ValueOr(_), Some(value)) => value,
        };
        (option.set)(self, value).with_context(|| format!("invalid value '{value}' for -o {name}"))
    }
}

#[derive(Clone, Copy)]
enum Takes {
    Nothing,
    Value,
    /// A value, or this one when the name stands alone.
    ValueOr(&'static str),
}

struct Working {
    name: &'static str,
    takes: Takes,
    help: &'static str,
    set: fn(&mut Extended, &str) -> Result<()>,
}

/// Declares the options that work, as `name, what it takes, help => how it is applied;`.
macro_rules! working {
    ($($name:literal, $takes:expr, $help:literal => |$to:pat_param, $value:pat_param| $set:expr;)*) => {
        const WORKING: &[Working] = {
            use Takes::{Nothing, Value, ValueOr};
            &[$(Working {
                name: $name,
                takes: $takes,
                help: $help,
                set: |$to, $value| {
                    $set;
                    Ok(())
                },
            }),*]
        };
    };
}

working! {
    "idle_timeout", Value, "Close a connection that is idle for this many seconds; 0, the default, is never"
        => |to, value| to.idle_timeout = Some(seconds(value, 0)?).filter(|time| !time.is_zero());
    "read_buf_mem_limit", Value, "The same as --buffer-memory"
        => |to, value| set_buffer_limit(to, value)?;
    "maxconns_fast", Nothing, "Turn clients away at once when -c is reached (always so)"
        => |_, _| {};

    "lru_maintainer", Nothing, "Evict from segmented queues (the default)"
        => |to, _| to.upkeep.flat_lru = false;
    "no_lru_maintainer", Nothing, "Evict from one queue a size class, as after 'lru mode flat'"
        => |to, _| to.upkeep.flat_lru = true;
    "hot_lru_pct", Value, "Share of a size class for the HOT queue, 1 to 80"
        => |to, value| to.upkeep.hot_lru_pct = Some(integer(value, 1..=80)?);
    "warm_lru_pct", Value, "Share of a size class for the WARM queue, 1 to 80"
        => |to, value| to.upkeep.warm_lru_pct = Some(integer(value, 1..=80)?);
    "hot_max_factor", Value, "Age limit of the HOT queue, as a multiple of the COLD queue's age"
        => |to, value| to.upkeep.hot_max_factor = Some(factor_above(value, 0.0)?);
    "warm_max_factor", Value, "Age limit of the WARM queue, as a multiple of the COLD queue's age"
        => |to, value| to.upkeep.warm_max_factor = Some(factor_above(value, 0.0)?);
    "temporary_ttl", Value, "Keep items that expire within this many seconds in the TEMP queue; -1, the default, is off"
        => |to, value| to.upkeep.temporary_ttl = integer(value, -1..=i32::MAX)?.try_into().ok();

    "slab_automove", ValueOr("1"), "Move pages between size classes: 0 off, 1 as the load shifts, 2 eagerly"
        => |to, value| to.upkeep.slab_automove = Some(integer(value, 0..=2)?);
    "no_slab_automove", Nothing, "The same as slab_automove=0"
        => |to, _| to.upkeep.slab_automove = Some(0);
    "slab_reassign", Nothing, "Allow pages to change their size class (always so)"
        => |_, _| {};
    "lru_crawler", Nothing, "Reclaim expired items in the background (the default)"
        => |to, _| to.upkeep.crawler_disabled = false;
    "no_lru_crawler", Nothing, "Start as after 'lru_crawler disable'"
        => |to, _| to.upkeep.crawler_disabled = true;
    "lru_crawler_sleep", Value, "Microseconds between the crawler's steps, up to 1000000"
        => |to, value| to.upkeep.crawler_sleep = Some(Duration::from_micros(integer(value, 0..=1_000_000)?));
    "lru_crawler_tocrawl", Value, "Most items that one crawl visits in a size class; 0, the default, is all"
        => |to, value| to.upkeep.crawler_tocrawl = integer(value, 0..=u32::MAX)?;
    "track_sizes", Nothing, "Keep the histogram that 'stats sizes' shows"
        => |to, _| to.upkeep.track_sizes = true;

    "ssl_chain_cert", Value, "PEM file with the server's certificate chain"
        => |to, value| to.ssl.chain_cert = Some(value.into());
    "ssl_key", Value, "PEM file with the private key, if it is not in ssl_chain_cert"
        => |to, value| to.ssl.key = Some(value.into());
    "ssl_keyformat", Value, "Format of the key; only 1 (PEM) is supported"
        => |_, value| ensure!(
            value == "1" || value.eq_ignore_ascii_case("pem"),
            "only PEM keys are supported; 'openssl pkey -inform DER' converts one"
        );
    "ssl_ca_cert", Value, "PEM file with the authorities whose certificates are trusted"
        => |to, value| to.ssl.ca_cert = Some(value.into());
    "ssl_verify_mode", Value, "Client certificates: 0 not asked for (the default), 1 optional, 2 or 3 required"
        => |to, value| to.ssl.verify_mode = integer(value, 0..=3)?;
    "ssl_min_version", Value, "Oldest TLS version to accept: 2 or tlsv1.2 (the default), 3 or tlsv1.3"
        => |to, value| set_min_version(to, value)?;
    "ssl_handshake_timeout", Value, "Seconds that a client has to finish its TLS handshake; 10 by default"
        => |to, value| to.ssl.handshake_timeout = Some(seconds(value, 1)?);
}

/// Options that tune parts of memcached which have no counterpart here. Their values are not read.
const NO_EFFECT: &[(&[&str], &str)] = &[
    (
        &["hashpower", "no_hashexpand", "hash_algorithm"],
        "the index sizes itself and uses its own keyed hash",
    ),
    (
        &["slab_chunk_max", "slab_sizes", "no_chunked_items"],
        "size classes follow from -f and -n",
    ),
    (
        &[
            "slab_automove_ratio",
            "slab_automove_window",
            "slab_automove_freeratio",
            "no_slab_reassign",
        ],
        "slab_automove alone steers how pages move",
    ),
    (
        &["tail_repair_time"],
        "items have no reference counts to repair",
    ),
    (
        &["watcher_logbuf_size", "worker_logbuf_size"],
        "there is no watch command",
    ),
    (
        &["resp_obj_mem_limit", "ssl_wbuf_size"],
        "--buffer-memory bounds all connection buffers",
    ),
    (
        &["no_maxconns_fast"],
        "a client over -c is always told so and closed",
    ),
    (
        &["inline_ascii_resp", "no_inline_ascii_resp"],
        "items never hold their reply header",
    ),
    (&["modern", "no_modern"], "there is one set of defaults"),
    (
        &["no_drop_privileges", "relaxed_privileges"],
        "there is no built-in system call filter",
    ),
    (
        &["ssl_ciphers"],
        "only AEAD ciphers with forward secrecy are offered",
    ),
    (
        &["ssl_session_cache"],
        "session resumption is not configurable",
    ),
    (&["ssl_kernel_tls"], "TLS always runs in the process"),
];

/// Starts of the names of options whose absence would change behaviour or safety.
const REFUSED: &[(&str, &str)] = &[
    (
        "ext_",
        "there is no external storage (extstore); all items live in memory",
    ),
    (
        "proxy_",
        "there is no built-in proxy; put twemproxy in front, or hash in the client",
    ),
    (
        "sock_cookie_id",
        "sockets are not marked, so firewall rules on the mark would not match",
    ),
    (
        "drop_privileges",
        "there is no built-in system call filter; the systemd unit ringcached.service sets one",
    ),
];

fn seconds(text: &str, least: u32) -> Result<Duration> {
    Ok(Duration::from_secs(integer(text, least..=u32::MAX)?.into()))
}

fn set_buffer_limit(to: &mut Extended, value: &str) -> Result<()> {
    if value == "0" {
        let warning =
            "-o read_buf_mem_limit=0 has no effect: connection buffers always have a limit";
        to.warnings.push(warning.to_owned());
    } else {
        to.buffer_bytes = Some(megabytes(value, 1)?);
    }
    Ok(())
}

fn set_min_version(to: &mut Extended, value: &str) -> Result<()> {
    to.ssl.min_version = Some(match value.to_ascii_lowercase().as_str() {
        "0" | "1" | "tlsv1.0" | "tlsv1.1" => {
            let warning =
                "-o ssl_min_version below TLS 1.2 has no effect: 1.2 is the oldest spoken";
            to.warnings.push(warning.to_owned());
            TlsVersion::V1_2
        }
        "2" | "tlsv1.2" => TlsVersion::V1_2,
        "3" | "tlsv1.3" => TlsVersion::V1_3,
        _ => bail!("expected 2 or tlsv1.2, or 3 or tlsv1.3"),
    });
    Ok(())
}

/// One `name` or `name=value` that is known to apply without an error.
#[derive(Clone, Debug)]
pub(super) struct Choice(String);

/// Lets clap check each [`Choice`], and list the working options in help and completions.
#[derive(Clone)]
pub(super) struct ChoiceParser;

impl TypedValueParser for ChoiceParser {
    type Value = Choice;

    fn parse_ref(
        &self,
        _: &clap::Command,
        _: Option<&clap::Arg>,
        value: &OsStr,
    ) -> Result<Choice, clap::Error> {
        let check = || -> Result<Choice> {
            let text = value.to_str().context("-o is not valid UTF-8")?;
            Extended::default().apply(text)?;
            Ok(Choice(text.to_owned()))
        };
        check().map_err(|error| clap::Error::raw(ErrorKind::InvalidValue, format!("{error:#}")))
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        let describe = |option: &Working| PossibleValue::new(option.name).help(option.help);
        Some(Box::new(WORKING.iter().map(describe)))
    }
}
