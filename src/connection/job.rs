//! Commands that take many turns. Their connection waits for them, and no other does.

use super::machine::{Connection, Wait};
use super::service::Worker;
use crate::protocol::{ClassSet, DumpFormat, Reply};
use crate::store::{Now, ScanCursor, Store};

/// Appends a turn's part of an endless reply, and says what to wait for before the next.
pub type Feed = Box<dyn FnMut(&Store, &mut Vec<u8>, Now) -> Wait + Send>;

pub struct Job {
    pub work: Work,
    pub noreply: bool,
}

pub enum Work {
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
}

impl Work {
    /// Does one turn's work. Returns the last line of the reply once all is done, and until then a wait.
    fn advance(
        &mut self,
        store: &Store,
        out: &mut Vec<u8>,
        now: Now,
    ) -> Result<&'static str, Wait> {
        match self {
            Self::Dump {
                format,
                classes,
                items_left,
                cursor,
            } => {
                let more = store.scan(cursor, now, |item| {
                    if *items_left > 0 && classes.contains(item.class()) {
                        *items_left -= 1;
                        format.write_item(out, item, now);
                    }
                });
                (!more || *items_left == 0)
                    .then(|| format.last_line())
                    .ok_or(Wait::Turn)
            }
            Self::FlushPrefix { prefix, cursor } => (!store.flush_prefix(cursor, prefix, now))
                .then_some("OK")
                .ok_or(Wait::Turn),
            Self::Feed(feed) => Err(feed(store, out, now)),
            Self::Reassign { shard } => (!store.advance_reassign(*shard, now))
                .then_some("OK")
                .ok_or(Wait::Turn),
        }
    }
}

impl Connection {
    /// Advances the connection's job. Returns what to wait for, or `None` if no job is left.
    #[inline]
    pub(super) fn run_job(&mut self, worker: &Worker, output_limit: usize) -> Option<Wait> {
        let job = self.job.as_mut()?;
        if self.output.len() >= output_limit {
            return Some(Wait::Output);
        }
        if std::mem::take(&mut self.requests_left) == 0 {
            return Some(Wait::Turn);
        }
        let store = &worker.service.store;
        let last_line = match (job.work).advance(store, &mut self.output, worker.now) {
            Ok(line) => line,
            Err(wait) => return Some(wait),
        };
        let noreply = job.noreply;
        Reply::Line { noreply }.done(&mut self.output, last_line);
        self.job = None;
        None
    }
}
