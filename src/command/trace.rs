//! Tells watchers and the counts by prefix what requests have done.
//!
//! While neither wants to know, a request pays for one test of [`Context::is_traced`], and a run of plain
//! reads pays for one test in all. Otherwise plain reads still take no lock one by one. They are noted in a
//! [`TracedReads`], which tells of a whole run at once.

use arrayvec::ArrayVec;

use super::batch::MAX_STEPS;
use super::context::Context;
use crate::protocol::{ReadEvent, ReadStatus, Reply, WatchEvent};
use crate::store::{Found, Key, Mode, Put, Stored, WriteError};

/// Hears of the plain reads of one run. The loop that serves them is compiled for each such listener.
pub trait ReadTrace<'a> {
    /// Notes a read that has been answered. `found` is `None` for a miss.
    fn note(&mut self, key: Key<'a>, found: Option<Found>);
    /// Passes on the reads that have been noted.
    fn publish(&mut self, cx: &Context);
}

/// For when nobody wants to know.
pub struct Untraced;

impl ReadTrace<'_> for Untraced {
    #[inline(always)]
    fn note(&mut self, _: Key, _: Option<Found>) {}

    #[inline(always)]
    fn publish(&mut self, _: &Context) {}
}

/// The reads of a run that have yet to be passed on.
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

/// Tells of reads that have been answered, in their order.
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

/// `len` is the length of the value that the request has brought.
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

/// `deleted` is what the key held, if the delete has succeeded.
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
