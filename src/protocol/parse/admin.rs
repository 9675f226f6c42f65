//! Parses the text commands that concern the server and not a key.

use std::ops::RangeInclusive;

use crate::clock::Now;
use crate::protocol::admin::{
    AdminCommand, ClassSet, Detail, DumpFormat, PolicyChange, ReplicaCommand, StatsGroup,
    flush_time,
};
use crate::protocol::error::ProtocolError;
use crate::protocol::syntax::words::{Words, signed, unsigned};
use crate::protocol::watch::Topics;
use crate::store::{ClassId, Policy};

const MAX_CRAWLER_SLEEP_US: u32 = 1_000_000;
/// The values of `slabs automove window` that memcached takes.
const AUTOMOVE_WINDOWS: RangeInclusive<u32> = 3..=1800;

/// Returns whether the command accepts `noreply`. Commands whose purpose is to report something
/// always answer.
pub fn takes_noreply(command: &[u8], words: &Words) -> bool {
    if command == b"lru_crawler" {
        return !matches!(words.clone().next(), Some(b"metadump" | b"mgdump"));
    }
    matches!(
        command,
        b"verbosity"
            | b"flush_all"
            | b"flush_prefix"
            | b"cache_memlimit"
            | b"slabs"
            | b"lru"
            | b"extstore"
    )
}

/// Parses a text command that has no key.
pub fn parse<'a>(
    command: &[u8],
    mut words: Words<'a>,
    now: Now,
) -> Result<AdminCommand<'a>, ProtocolError> {
    Ok(match command {
        b"version" => AdminCommand::Version,
        b"verbosity" => match (words.unsigned(), words.next()) {
            (Some(level), None) => AdminCommand::Verbosity(level),
            _ => return Err(ProtocolError::BAD_FORMAT),
        },
        b"flush_all" => {
            let delay = words
                .next()
                .map_or(Some(0), signed)
                .ok_or(ProtocolError::BAD_EXPTIME)?;
            AdminCommand::Flush(flush_time(delay, now))
        }
        b"flush_prefix" => match (words.key(), words.next()) {
            (Some(prefix), None) => AdminCommand::FlushPrefix(prefix),
            _ => return Err(ProtocolError::BAD_FORMAT),
        },
        b"stats" => parse_stats(words)?,
        b"watch" if words.clone().next().is_none() => AdminCommand::Watch(Topics::FETCHERS),
        b"watch" => {
            let add = |all: Topics, word| Some(all.union(Topics::named(word)?));
            AdminCommand::Watch(
                words
                    .try_fold(Topics::default(), add)
                    .ok_or(ProtocolError::UNKNOWN)?,
            )
        }
        b"cache_memlimit" => AdminCommand::MemoryLimit {
            megabytes: words.unsigned().ok_or(ProtocolError::UNKNOWN)?,
        },
        b"slabs" => parse_slabs(words)?,
        b"lru" => parse_lru(words).ok_or(ProtocolError::UNKNOWN)??,
        b"lru_crawler" => parse_crawler(words)?,
        b"extstore" => AdminCommand::Policy(parse_extstore(words).ok_or(ProtocolError::UNKNOWN)?),
        b"replica" => AdminCommand::Replica(parse_replica(words).ok_or(ProtocolError::UNKNOWN)?),
        b"refresh_certs" => AdminCommand::RefreshCerts,
        b"config" => match (words.next(), words.next(), words.next()) {
            (Some(b"get"), Some(b"cluster"), None) => AdminCommand::ClusterConfig,
            _ => return Err(ProtocolError::UNKNOWN),
        },
        b"shutdown" => match words.next() {
            None | Some(b"graceful") => AdminCommand::Shutdown,
            Some(_) => return Err(ProtocolError::text("CLIENT_ERROR invalid shutdown mode")),
        },
        _ => return Err(ProtocolError::UNKNOWN),
    })
}

fn parse_stats(mut words: Words) -> Result<AdminCommand<'static>, ProtocolError> {
    let name = words.next().unwrap_or_default();
    if name == b"detail" {
        let usage = ProtocolError::text("CLIENT_ERROR usage: stats detail on|off|dump");
        return words
            .next()
            .and_then(Detail::named)
            .map(AdminCommand::Detail)
            .ok_or(usage);
    }
    if name != b"cachedump" {
        return StatsGroup::named(name)
            .map(AdminCommand::Stats)
            .ok_or(ProtocolError::UNKNOWN);
    }
    let (number, limit) = words
        .unsigned()
        .zip(words.unsigned())
        .ok_or(ProtocolError::BAD_FORMAT)?;
    let classes = match ClassId::from_number(number) {
        Some(class) => ClassSet::of(class),
        // Class numbers start at 1, but tools count from 0, so class 0 gives an empty dump.
        None if number == 0 => ClassSet::NONE,
        None => return Err(ProtocolError::text("CLIENT_ERROR Illegal slab id")),
    };
    Ok(AdminCommand::Dump {
        format: DumpFormat::Cachedump,
        classes,
        limit: (limit > 0).then_some(limit),
    })
}

fn parse_replica(mut words: Words<'_>) -> Option<ReplicaCommand<'_>> {
    let command = match words.next()? {
        b"promote" => ReplicaCommand::Promote,
        b"follow" => ReplicaCommand::Follow(words.next()?),
        b"resync" => ReplicaCommand::Resync,
        b"sync" => ReplicaCommand::Sync {
            run_id: words.unsigned()?,
            offset: words.unsigned()?,
            version: match words.next() {
                Some(word) => str::from_utf8(word).ok()?.parse().ok()?,
                None => 1,
            },
        },
        _ => return None,
    };
    words.next().is_none().then_some(command)
}

fn parse_slabs(mut words: Words) -> Result<AdminCommand<'static>, ProtocolError> {
    match (words.next(), words.next(), words.next()) {
        (Some(b"automove"), Some(word), value) => {
            parse_automove(word, value).map(AdminCommand::Policy)
        }
        (Some(b"reassign"), Some(from), Some(to)) => {
            let class = |word, none| match signed(word).ok_or(ProtocolError::BAD_FORMAT)? {
                number if number == none => Ok(None),
                number => {
                    (ClassId::from_number(number as u64).map(Some)).ok_or(ProtocolError::BAD_CLASS)
                }
            };
            Ok(AdminCommand::Reassign {
                from: class(from, -1)?,
                to: class(to, 0)?,
            })
        }
        _ => Err(ProtocolError::UNKNOWN),
    }
}

fn parse_automove(word: &[u8], value: Option<&[u8]>) -> Result<PolicyChange, ProtocolError> {
    let number = |word: Option<&[u8]>| {
        word.and_then(unsigned::<u32>)
            .ok_or(ProtocolError::BAD_FORMAT)
    };
    match word {
        b"ratio" | b"freeratio" => (value.and_then(factor))
            .map(|_| PolicyChange::NoEffect)
            .ok_or(ProtocolError::UNKNOWN),
        b"window" if AUTOMOVE_WINDOWS.contains(&number(value)?) => Ok(PolicyChange::NoEffect),
        b"window" => Err(ProtocolError::text(
            "CLIENT_ERROR automove window too low or too high",
        )),
        _ => match number(Some(word))? {
            mode @ 0..=2 => Ok(PolicyChange::Automove(mode as u8)),
            _ => Err(ProtocolError::UNKNOWN),
        },
    }
}

fn factor(word: &[u8]) -> Option<f64> {
    let number = str::from_utf8(word).ok()?.parse::<f64>().ok();
    number.filter(|number| number.is_finite())
}

/// Parses the arguments of `lru`. Returns `None` if they are malformed, and an error if a value is
/// out of range.
fn parse_lru(mut words: Words) -> Option<Result<AdminCommand<'static>, ProtocolError>> {
    Some(Ok(match words.next()? {
        b"mode" => match words.next()? {
            b"flat" => AdminCommand::Policy(PolicyChange::Segmented(false)),
            b"segmented" => AdminCommand::Policy(PolicyChange::Segmented(true)),
            _ => return None,
        },
        b"temp_ttl" => AdminCommand::Policy(PolicyChange::TemporaryTtl(
            signed(words.next()?)?.try_into().ok(),
        )),
        b"tune" => {
            let (hot_percent, warm_percent): (u32, u32) = (words.unsigned()?, words.unsigned()?);
            let (hot_max_factor, warm_max_factor) =
                (factor(words.next()?)?, factor(words.next()?)?);
            if hot_percent.saturating_add(warm_percent) > Policy::MAX_HOT_AND_WARM_PERCENT {
                return Some(Err(ProtocolError::text(
                    "ERROR hot and warm pcts must not exceed 80",
                )));
            }
            if hot_max_factor <= 0.0 || warm_max_factor <= 0.0 {
                return Some(Err(ProtocolError::text(
                    "ERROR hot/warm age factors must be greater than 0",
                )));
            }
            AdminCommand::Policy(PolicyChange::Tune {
                hot_percent,
                warm_percent,
                hot_max_factor,
                warm_max_factor,
            })
        }
        _ => return None,
    }))
}

fn parse_extstore(mut words: Words) -> Option<PolicyChange> {
    Some(match words.next()? {
        b"item_size" => PolicyChange::FlashItemSize(words.unsigned()?),
        b"recache_rate" => PolicyChange::RecacheRate(words.unsigned()?),
        b"compact_under" => PolicyChange::CompactUnder(words.unsigned()?),
        b"drop_unread" => PolicyChange::DropUnread(words.unsigned::<u32>()? != 0),
        b"max_frag" => PolicyChange::MaxLiveRatio(factor(words.next()?)?.clamp(0.0, 1.0)),
        b"item_age" | b"low_ttl" | b"drop_under" | b"max_sleep" => {
            words.unsigned::<u32>().map(|_| PolicyChange::NoEffect)?
        }
        b"free_memchunks" => (words.unsigned::<u32>().and(words.unsigned::<u32>()))
            .map(|_| PolicyChange::NoEffect)?,
        _ => return None,
    })
}

fn parse_crawler(mut words: Words) -> Result<AdminCommand<'static>, ProtocolError> {
    let dump = |format, classes| {
        Ok(AdminCommand::Dump {
            format,
            classes: parse_classes(classes)?,
            limit: None,
        })
    };
    match words.next().ok_or(ProtocolError::UNKNOWN)? {
        b"enable" => Ok(AdminCommand::Policy(PolicyChange::Crawler(true))),
        b"disable" => Ok(AdminCommand::Policy(PolicyChange::Crawler(false))),
        b"crawl" => parse_classes(words.next()).map(|_| AdminCommand::Crawl),
        b"metadump" => dump(DumpFormat::Metadump, words.next()),
        b"mgdump" => dump(DumpFormat::Mgdump, words.next()),
        b"tocrawl" => words
            .unsigned()
            .map(|items| AdminCommand::Policy(PolicyChange::CrawlerLimit(items)))
            .ok_or(ProtocolError::BAD_FORMAT),
        b"sleep" => match words.unsigned().ok_or(ProtocolError::BAD_FORMAT)? {
            sleep_us @ 0..=MAX_CRAWLER_SLEEP_US => {
                Ok(AdminCommand::Policy(PolicyChange::CrawlerSleep(sleep_us)))
            }
            _ => Err(ProtocolError::text(
                "CLIENT_ERROR sleep must be one second or less",
            )),
        },
        _ => Err(ProtocolError::UNKNOWN),
    }
}

fn parse_classes(word: Option<&[u8]>) -> Result<ClassSet, ProtocolError> {
    let add = |set: ClassSet, number| {
        let class = unsigned(number).and_then(ClassId::from_number);
        Ok(set.with(class.ok_or(ProtocolError::text("BADCLASS invalid class id"))?))
    };
    match word.ok_or(ProtocolError::UNKNOWN)? {
        b"all" | b"hash" => Ok(ClassSet::ALL),
        list => list
            .split(|&byte| byte == b',')
            .try_fold(ClassSet::NONE, add),
    }
}
