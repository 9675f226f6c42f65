//! Reports what requests have done to watchers and to the counts of `stats detail`.
//!
//! While neither is in use, the cost is one test of [`Context::is_traced`] for each request, or one
//! test for a whole run of consecutive plain reads. While either is in use, plain reads are
//! collected in a [`TracedReads`] and reported together, so that they do not take a lock one by
//! one.

use arrayvec::ArrayVec;

use super::batch::MAX_STEPS;
use super::context::Context;
use crate::protocol::{ReadEvent, ReadStatus, Reply, WatchEvent};
use crate::store::{Found, Key, Mode, Put, Stored, WriteError};

/// Collects the results of consecutive plain reads. The loop that serves the reads is compiled once
/// for each implementation.
pub trait ReadTrace<'a> {
    /// Notes a read that has been answered. `found` is `None` for a miss.
    fn note(&mut self, key: Key<'a>, found: Option<Found>);
    /// Reports the reads that have been noted, and forgets them.
    fn publish(&mut self, cx: &Context);
}

/// The trace that does nothing, for when reads need not be reported.
pub struct Untraced;

impl ReadTrace<'_> for Untraced {
    #[inline(always)]
    fn note(&mut self, _: Key, _: Option<Found>) {}

    #[inline(always)]
    fn publish(&mut self, _: &Context) {}
}

/// The reads that have been noted and have yet to be reported.
#[derive(Default)]
pub struct TracedReads<'a>(ArrayVec<ReadEvent<'a>, MAX_STEPS>);

impl<'a> ReadTrace<'a> for TracedReads<'a> {
    #[inline(always)]
    fn note(&mut self, key: Key<'a>, found: Option<Found>) {
        let status = found.map_or(ReadStatus::NotFound, |it| {
            ReadStatus::Found(it.class, it.value_len)
        });
        let key = key.bytes();
        self.0.push(ReadEvent { key, status });
    }

    fn publish(&mut self, cx: &Context) {
        reads(cx, &self.0);
        self.0.clear();
    }
}

/// Reports reads that have been answered, in their order.
#[inline(never)]
pub fn reads(cx: &Context, reads: &[ReadEvent]) {
    if let Some(mut prefixes) = cx.service.prefixes.of_thread(cx.thread) {
        for read in reads {
            prefixes.count(read.key, |counts| {
                counts.gets += 1;
                counts.hits += u64::from(matches!(read.status, ReadStatus::Found(..)));
            });
        }
    }
    (cx.service.watchers).publish_reads(reads, cx.descriptor, cx.now);
}

/// Reports a write. `len` is the length of the request's value.
#[cold]
pub fn put(cx: &Context, key: Key, put: &Put, len: usize, outcome: Result<Stored, WriteError>) {
    if let Some(mut prefixes) = cx.service.prefixes.of_thread(cx.thread) {
        prefixes.count(key.bytes(), |counts| counts.sets += 1);
    }
    let event = WatchEvent::Store {
        key: key.bytes(),
        status: outcome.map_or_else(status_of, |_| "stored"),
        command: match put.mode {
            Mode::Set if put.compare_cas.is_some() => "cas",
            Mode::Set => "set",
            Mode::Add => "add",
            Mode::Replace => "replace",
            Mode::Append => "append",
            Mode::Prepend => "prepend",
        },
        ttl_seconds: put.expiry.remaining_seconds(cx.now).unwrap_or(0),
        class: outcome.ok().map(|stored| stored.class),
        value_len: outcome.map_or(len, |stored| stored.value_len),
        descriptor: cx.descriptor,
    };
    cx.service.watchers.publish(&event, cx.now);
}

fn status_of(error: WriteError) -> &'static str {
    match error {
        WriteError::Exists(_) => "exists",
        WriteError::NotFound => "not_found",
        WriteError::TooLarge => "too_large",
        WriteError::NoMemory | WriteError::MemoryPinned => "no_memory",
        WriteError::NotStored
        | WriteError::NotNumeric
        | WriteError::ReadOnly
        | WriteError::DiskFailing
        | WriteError::JournalBusy
        | WriteError::FlashBusy
        | WriteError::OnFlash => "not_stored",
    }
}

/// Reports a delete. `deleted` describes the removed item, and is `None` if the delete has failed.
#[cold]
pub fn delete(cx: &Context, key: Key, deleted: Option<Stored>, reply: &Reply) {
    let key = key.bytes();
    if let Some(mut prefixes) = cx.service.prefixes.of_thread(cx.thread) {
        prefixes.count(key, |counts| counts.deletes += 1);
    }
    if let Some(Stored {
        class, value_len, ..
    }) = deleted
    {
        let command = if matches!(reply, Reply::Meta(_)) {
            "md"
        } else {
            "delete"
        };
        let event = WatchEvent::Delete {
            key,
            command,
            class,
            value_len,
        };
        cx.service.watchers.publish(&event, cx.now);
    }
}
