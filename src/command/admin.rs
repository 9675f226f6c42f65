//! Runs the commands that concern the server and not a key.

use std::borrow::Cow;

use super::context::Context;
use super::job::{Job, JobState};
use super::service::Service;
use super::{replica, stats};
use crate::clock::Now;
use crate::protocol::{
    AdminCommand, ClassSet, Detail, DumpFormat, PolicyChange, ProtocolError, Question, Reply,
    StatsGroup, VERSION, WriteFailure,
};
use crate::stats::Counter;
use crate::store::{Demand, LimitError, Policy, ReassignError, ScanCursor};

const CRAWLER_DISABLED: ProtocolError = ProtocolError::text("CLIENT_ERROR lru crawler disabled");

/// Runs the command and answers it. A command that takes several turns is returned as a job, which
/// writes the answer later.
#[inline(never)]
pub fn run(
    cx: &mut Context,
    admin: &AdminCommand,
    reply: &Reply,
    allows_jobs: bool,
) -> Option<Job> {
    let takes_turns = matches!(
        admin,
        AdminCommand::FlushPrefix(_)
            | AdminCommand::Dump { .. }
            | AdminCommand::Reassign { .. }
            | AdminCommand::Replica(_)
            | AdminCommand::Watch(_)
    );
    let outcome = if takes_turns && !allows_jobs {
        Err(ProtocolError::text("CLIENT_ERROR not available over UDP"))
    } else {
        administer(cx, admin, reply)
    };
    let work = outcome.unwrap_or_else(|error| {
        reply.fail(cx.out, error);
        None
    })?;
    let noreply = matches!(reply, Reply::Line { noreply: true });
    Some(Job { work, noreply })
}

/// Runs the command and answers it, or returns the initial state of its job. The caller writes the
/// reply for an error.
fn administer(
    cx: &mut Context,
    admin: &AdminCommand,
    reply: &Reply,
) -> Result<Option<JobState>, ProtocolError> {
    let (service, counters, now, out) = (cx.service, cx.counters, cx.now, &mut *cx.out);
    let (store, rules) = (&service.store, &service.rules);
    let mut line = Cow::from("OK");
    if matches!(admin, AdminCommand::Flush(_) | AdminCommand::FlushPrefix(_)) {
        store.admit(Demand::Nothing).map_err(WriteFailure::from)?;
    }
    match *admin {
        AdminCommand::Version => {
            reply.text(out, "VERSION", VERSION);
            return Ok(None);
        }
        AdminCommand::Noop => line = "MN".into(),
        AdminCommand::Verbosity(level) => service.runtime.set_verbosity(level),
        AdminCommand::Flush(_) | AdminCommand::FlushPrefix(_) if !rules.flush => {
            return Err(ProtocolError::NO_FLUSH);
        }
        AdminCommand::Flush(when) => {
            counters.add(Counter::cmd_flush, 1);
            service.fill().inspect(|fill| fill.note_flush(when, now));
            store.flush(when, now);
            cx.wrote = true;
        }
        AdminCommand::FlushPrefix(prefix) => {
            counters.add(Counter::cmd_flush_prefix, 1);
            service
                .fill()
                .inspect(|fill| fill.note_prefix_flush(prefix));
            let (prefix, cursor) = (prefix.to_vec(), ScanCursor::default());
            return Ok(Some(JobState::FlushPrefix { prefix, cursor }));
        }
        AdminCommand::Stats(StatsGroup::HotKeys) if !rules.dump => {
            return Err(ProtocolError::text(
                "CLIENT_ERROR stats hotkeys not allowed",
            ));
        }
        AdminCommand::Stats(StatsGroup::Answer(Question::Prefixes)) if !rules.dump => {
            return Err(ProtocolError::text(
                "CLIENT_ERROR stats prefixes not allowed",
            ));
        }
        AdminCommand::Stats(StatsGroup::Answer(Question::Clients)) if !rules.dump => {
            return Err(ProtocolError::text(
                "CLIENT_ERROR stats clients not allowed",
            ));
        }
        AdminCommand::Detail(_) if !rules.dump => {
            return Err(ProtocolError::text("CLIENT_ERROR stats detail not allowed"));
        }
        AdminCommand::Detail(Detail::On) => service.prefixes.set_enabled(true),
        AdminCommand::Detail(Detail::Off) => service.prefixes.set_enabled(false),
        AdminCommand::Detail(Detail::Dump) => {
            let lines = stats::prefix_lines(&service.prefixes, usize::MAX);
            match reply {
                Reply::Binary(_) => reply.stat(out, "detailed", &(lines + "END\r\n")),
                Reply::Values(_) | Reply::Line { .. } | Reply::Meta(_) => out.extend(lines.bytes()),
            }
            line = "END".into();
        }
        AdminCommand::Watch(_) if !(rules.watch && rules.dump) => {
            return Err(ProtocolError::text(
                "CLIENT_ERROR watch commands not allowed",
            ));
        }
        AdminCommand::Watch(topics) => {
            reply.done(out, &line);
            return Ok(Some(JobState::Watch(service.watchers.add(topics))));
        }
        AdminCommand::Stats(group) => {
            stats::list(service, group, now, |name, value| {
                reply.stat(out, name, value)
            });
            line = if group == StatsGroup::Reset {
                "RESET"
            } else {
                "END"
            }
            .into();
        }
        AdminCommand::Dump {
            format,
            classes,
            limit,
        } => return start_dump(service, format, classes, limit, now).map(Some),
        AdminCommand::MemoryLimit { megabytes } => {
            match store.admin().set_limit(u64::from(megabytes) << 20) {
                Ok(()) => {}
                Err(LimitError::Below(bytes)) => {
                    line = format!(
                        "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than {}m",
                        bytes >> 20
                    )
                    .into();
                }
                Err(LimitError::Above(bytes)) => {
                    line = format!(
                        "MEMLIMIT_ADJUST_FAILED cannot set maxbytes to more than {}m",
                        bytes >> 20
                    )
                    .into();
                }
            }
        }
        AdminCommand::Reassign { from, to } => {
            let shard = store
                .admin()
                .reassign(from, to, now)
                .map_err(reassign_error)?;
            return Ok(Some(JobState::Reassign { shard }));
        }
        AdminCommand::Crawl if !store.admin().policy().crawler => return Err(CRAWLER_DISABLED),
        AdminCommand::Crawl => store.admin().request_sweep(now),
        AdminCommand::Replica(command) => return replica::run(cx, command, reply),
        AdminCommand::RefreshCerts => {
            if let Err(reason) = service.runtime.refresh_certificates() {
                line = format!("ERROR {reason}").into();
            }
        }
        AdminCommand::ClusterConfig => {
            let list = service.runtime.node_list().ok_or(ProtocolError::UNKNOWN)?;
            if let Reply::Binary(reply) = reply {
                reply.write_value(out, b"", list.as_bytes());
                return Ok(None);
            }
            line = format!("CONFIG cluster 0 {}\r\n{list}\r\nEND", list.len()).into();
        }
        AdminCommand::Shutdown if !rules.shutdown => {
            return Err(ProtocolError::text("SERVER_ERROR: shutdown not enabled"));
        }
        AdminCommand::Shutdown => {
            service.runtime.request_shutdown();
            return Ok(None);
        }
        AdminCommand::Policy(change) => {
            store.admin().change_policy(|policy| apply(change, policy));
        }
    }
    reply.done(out, &line);
    Ok(None)
}

fn apply(change: PolicyChange, policy: &mut Policy) {
    match change {
        PolicyChange::Automove(mode) => policy.automove = mode,
        PolicyChange::Tune {
            hot_percent,
            warm_percent,
            hot_max_factor,
            warm_max_factor,
        } => {
            *policy = Policy {
                hot_percent,
                warm_percent,
                hot_max_factor,
                warm_max_factor,
                ..*policy
            };
        }
        PolicyChange::Segmented(segmented) => policy.segmented = segmented,
        PolicyChange::TemporaryTtl(seconds) => policy.temporary_ttl = seconds,
        PolicyChange::Crawler(enabled) => policy.crawler = enabled,
        PolicyChange::CrawlerSleep(sleep_us) => policy.crawler_sleep_us = sleep_us,
        PolicyChange::CrawlerLimit(items) => policy.crawler_tocrawl = items,
        PolicyChange::FlashItemSize(bytes) => policy.flash.min_value_bytes = bytes,
        PolicyChange::RecacheRate(rate) => policy.flash.recache_rate = rate,
        PolicyChange::CompactUnder(free) => policy.flash.compact_under = (free > 0).then_some(free),
        PolicyChange::MaxLiveRatio(ratio) => policy.flash.max_live_ratio = ratio,
        PolicyChange::DropUnread(drops) => policy.flash.drop_unread = drops,
        PolicyChange::NoEffect => {}
    }
}

fn start_dump(
    service: &Service,
    format: DumpFormat,
    classes: ClassSet,
    limit: Option<u32>,
    now: Now,
) -> Result<JobState, ProtocolError> {
    if !service.rules.dump {
        return Err(ProtocolError::text(match format {
            DumpFormat::Cachedump => "CLIENT_ERROR stats cachedump not allowed",
            DumpFormat::Metadump => "ERROR metadump not allowed",
            DumpFormat::Mgdump => "ERROR key dump not allowed",
        }));
    }
    if format != DumpFormat::Cachedump && !service.store.admin().policy().crawler {
        return Err(CRAWLER_DISABLED);
    }
    // Tools ask for every class in turn and most classes are empty, so a dump of empty classes ends
    // at once instead of walking the whole store.
    let report = service.store.report(now);
    let any =
        (report.classes.iter()).any(|class| classes.contains(class.id) && class.used_chunks > 0);
    Ok(JobState::Dump {
        format,
        classes,
        items_left: if any {
            limit.map_or(u64::MAX, u64::from)
        } else {
            0
        },
        cursor: ScanCursor::default(),
    })
}

fn reassign_error(error: ReassignError) -> ProtocolError {
    match error {
        ReassignError::Busy => ProtocolError::text("BUSY currently processing reassign request"),
        ReassignError::BadClass => ProtocolError::BAD_CLASS,
        ReassignError::NoSpare => ProtocolError::text("NOSPARE source class has no spare pages"),
        ReassignError::Same => ProtocolError::text("SAME src and dst class are identical"),
    }
}
