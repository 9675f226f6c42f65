//! Tells watchers and the counts by prefix what requests have done.
//!
//! While neither wants to know, a request pays for one test of [`Context::is_traced`], and a hit of a
//! plain read for nothing. Otherwise plain reads take the locked path, which calls this.

use super::context::Context;
use crate::protocol::{Event, Reply};
use crate::store::{ClassId, Key, Mode, Put, Stored, WriteError};

/// `item` is the class and the length of the value, for a hit.
#[cold]
pub fn get(cx: &Context, key: Key, status: &'static str, item: Option<(ClassId, usize)>) {
    let (key, descriptor) = (key.bytes(), cx.descriptor);
    cx.service.prefixes.count(cx.thread, key, |counts| {
        counts.gets += 1;
        counts.hits += u64::from(item.is_some());
    });
    let event = Event::Get {
        key,
        status,
        item,
        descriptor,
    };
    cx.service.watchers.publish(&event, cx.now);
}

/// `len` is the length of the value that the request has brought.
#[cold]
pub fn put(cx: &Context, key: Key, put: &Put, len: usize, outcome: Result<Stored, WriteError>) {
    (cx.service.prefixes).count(cx.thread, key.bytes(), |counts| counts.sets += 1);
    let event = Event::Store {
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
    (cx.service.prefixes).count(cx.thread, key, |counts| counts.deletes += 1);
    if let Some(Stored {
        class, value_len, ..
    }) = deleted
    {
        let command = if matches!(reply, Reply::Meta(_)) {
            "md"
        } else {
            "delete"
        };
        let event = Event::Delete {
            key,
            command,
            class,
            value_len,
        };
        cx.service.watchers.publish(&event, cx.now);
    }
}
