//! Commands that take many turns. Their connection waits for them, and no other does.

use super::machine::{Connection, Wait};
use super::service::Worker;
use crate::protocol::{ClassSet, DumpFormat, Reply};
use crate::store::{Now, ScanCursor, Store};

/// Steps of a walk in one turn: about a thousand items.
const SCAN_STEPS_PER_TURN: usize = 4;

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
}

impl Work {
    /// Does one turn's work. Returns the last line of the reply once all is done.
    fn advance(
        &mut self,
        store: &Store,
        out: &mut Vec<u8>,
        output_limit: usize,
        now: Now,
    ) -> Option<&'static str> {
        match self {
            Self::Dump {
                format,
                classes,
                items_left,
                cursor,
            } => {
                for _ in 0..SCAN_STEPS_PER_TURN {
                    let more = store.scan(cursor, now, |item| {
                        if *items_left > 0 && classes.contains(item.class()) {
                            *items_left -= 1;
                            format.write_item(out, item, now);
                        }
                    });
                    if !more || *items_left == 0 {
                        return Some(format.last_line());
                    }
                    if out.len() >= output_limit {
                        break;
                    }
                }
                None
            }
            Self::FlushPrefix { prefix, cursor } => {
                let more =
                    (0..SCAN_STEPS_PER_TURN).all(|_| store.flush_prefix(cursor, prefix, now));
                (!more).then_some("OK")
            }
            Self::Reassign { shard } => (!store.advance_reassign(*shard, now)).then_some("OK"),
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
        let Some(last_line) = job
            .work
            .advance(store, &mut self.output, output_limit, worker.now)
        else {
            return Some(Wait::Turn);
        };
        let noreply = job.noreply;
        Reply::Line { noreply }.done(&mut self.output, last_line);
        self.job = None;
        None
    }
}
