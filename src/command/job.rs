//! Jobs: commands that take several turns of the event loop. Only the job's own connection waits
//! for it.

use super::context::Context;
use super::service::Service;
use super::wait::Wait;
use crate::clock::Now;
use crate::persist::Commit;
use crate::protocol::{ClassSet, DumpFormat, Reply};
use crate::replication::{Feed, FeedProgress, RoleChange};
use crate::stats::Watcher;
use crate::store::ScanCursor;

const ROLE_NOT_SAVED: &str = "SERVER_ERROR the role has changed, but cannot be saved";

/// A command that is under way.
pub struct Job {
    pub work: JobState,
    pub noreply: bool,
}

/// What a job does, and how far it has come.
pub enum JobState {
    Dump {
        format: DumpFormat,
        classes: ClassSet,
        items_left: u64,
        cursor: ScanCursor,
    },
    FlushPrefix {
        prefix: Vec<u8>,
        cursor: ScanCursor,
    },
    Reassign {
        shard: usize,
    },
    Feed(Feed),
    SaveRole(RoleChange),
    Watch(Watcher),
}

impl JobState {
    /// Does one turn's work. Returns the last line of the reply if the job is finished, and
    /// otherwise what to wait for.
    fn advance(&mut self, cx: &mut Context) -> Result<&'static str, Wait> {
        let (store, out, now) = (&cx.service.store, &mut *cx.out, cx.now);
        match self {
            Self::Dump {
                format,
                classes,
                items_left,
                cursor,
            } => {
                let more = store
                    .walks()
                    .scan(cursor, now, |item| {
                        if *items_left > 0 && classes.contains(item.class()) {
                            *items_left -= 1;
                            format.write_item(out, item, now);
                        }
                    })
                    .has_more();
                (!more || *items_left == 0)
                    .then(|| format.last_line())
                    .ok_or(Wait::Turn)
            }
            Self::FlushPrefix { prefix, cursor } => {
                (!store.walks().flush_prefix(cursor, prefix, now).has_more())
                    .then_some("OK")
                    .ok_or(Wait::Turn)
            }
            Self::Feed(feed) => Err(match feed.advance((store, cx.loads.as_mut()), out, now) {
                FeedProgress::Loading => Wait::Disk,
                FeedProgress::More => Wait::Turn,
                FeedProgress::CaughtUp => Wait::Job,
                FeedProgress::CutOff => Wait::Closed,
            }),
            Self::SaveRole(change) => match cx.service.replication.commit_status(*change) {
                Commit::Pending => Err(Wait::Job),
                Commit::Done => Ok("OK"),
                Commit::Lost => Ok(ROLE_NOT_SAVED),
            },
            Self::Watch(watcher) => {
                watcher.take_lines(out, now);
                Err(Wait::Job)
            }
            Self::Reassign { shard } => (!store.admin().advance_reassign(*shard, now).has_more())
                .then_some("OK")
                .ok_or(Wait::Turn),
        }
    }
}

impl Job {
    /// Returns whether the job's reply is a stream. If the connection ends in the middle of a
    /// stream, the client can tell that the reply was cut off.
    pub fn is_stream(&self) -> bool {
        match self.work {
            JobState::Dump { .. } | JobState::Feed(_) | JobState::Watch(_) => true,
            JobState::FlushPrefix { .. } | JobState::Reassign { .. } | JobState::SaveRole(_) => {
                false
            }
        }
    }

    /// Finishes and answers a job that is not a stream, for a process that is handing over to a new
    /// one. A `flush_prefix` runs to its end, however long that takes. A `slabs reassign` is only
    /// answered, because this process's pages are no longer worth moving.
    pub fn finish(self, service: &Service, out: &mut Vec<u8>, now: Now) {
        let mut line = "OK";
        match self.work {
            JobState::FlushPrefix { prefix, mut cursor } => {
                let walks = service.store.walks();
                while walks.flush_prefix(&mut cursor, &prefix, now).has_more() {}
            }
            // A role that is still pending is handed over, and the new process saves it.
            JobState::SaveRole(change)
                if service.replication.commit_status(change) == Commit::Lost =>
            {
                line = ROLE_NOT_SAVED
            }
            JobState::SaveRole(_) | JobState::Reassign { .. } => {}
            JobState::Dump { .. } | JobState::Feed(_) | JobState::Watch(_) => {
                unreachable!("a stream cannot be finished at once")
            }
        }
        let noreply = self.noreply;
        Reply::Line { noreply }.done(out, line);
    }

    /// Does one turn's work. Returns what to wait for, or `None` once the job has answered.
    pub fn advance(&mut self, cx: &mut Context) -> Option<Wait> {
        let noreply = self.noreply;
        cx.wrote |= matches!(self.work, JobState::FlushPrefix { .. });
        let last_line = self.work.advance(cx);
        last_line
            .map(|line| Reply::Line { noreply }.done(cx.out, line))
            .err()
    }
}
