//! Requests that need a value from flash. `flash/reads.rs` explains how a request waits for the
//! disk.

use arrayvec::ArrayVec;

use super::batch::{BatchEntry, BatchOperation, RequestBatch};
use super::context::{Context, Outcome};
use super::splice::Splice;
use super::wait::{Shortage, Wait};
use crate::flash::{Arrival, FlashEvent, Loads, Popularity};
use crate::protocol::{Operation, Read};
use crate::store::{FoundStub, Key, Loss, MAX_COPIED_BYTES, Stub, WriteError};

/// The most bytes that follow the value in a reply.
const MAX_TRAILER_BYTES: usize = "\r\nEND\r\n".len();

/// Returns the stub's value if it has arrived from flash and a reply can use it now. A large value
/// can be used only while there is memory to send it from.
pub fn loaded<'a>(loads: &'a Loads, stub: Stub) -> Option<&'a [u8]> {
    match loads.get(stub)? {
        Arrival::Value(value) if value.len() <= MAX_COPIED_BYTES || loads.may_lend() => Some(value),
        Arrival::Value(_) | Arrival::Lost => None,
    }
}

/// Counts a hit on a value that [`loaded`] has returned, and moves the value back into memory if it
/// is read often. Then inserts the value at `gap`, the offset in the output where the reply has
/// left it out. `gap` is `None` if the reply has no value.
pub fn deliver(cx: &mut Context, key: Key, stub: Stub, was_read: bool, gap: Option<usize>) {
    let loads = cx.loads.as_mut().expect("the value is loaded");
    let Some(Arrival::Value(value)) = loads.get(stub) else {
        unreachable!("the value is loaded");
    };
    let recache_rate = cx.service.store.admin().recache_rate();
    if loads.note_hit(stub, was_read, recache_rate) == Popularity::Hot {
        // A failure does no harm, because a later read will try again.
        let recached = cx.service.store.stubs().recache(key, (stub, value), cx.now);
        recached
            .inspect(|()| loads.flash().count(FlashEvent::Recache))
            .ok();
    }
    let Some(at) = gap else {
        return loads.release(stub, cx.now);
    };
    if value.len() <= MAX_COPIED_BYTES {
        let trailer: ArrayVec<u8, MAX_TRAILER_BYTES> = cx.out.drain(at..).collect();
        cx.out.extend_from_slice(value);
        cx.out.extend(trailer);
        loads.release(stub, cx.now);
    } else {
        let value = loads.lend(stub, cx.now);
        cx.splice(Splice::loaded(at, value));
    }
}

/// Brings the key's value back from flash, for a request that cannot run without the value in
/// memory. The first call starts the read. A call after the value has arrived stores it, and has
/// the request retried.
#[cold]
pub fn recall(cx: &mut Context, key: Key) -> Outcome {
    match cx.service.store.stubs().find(key, cx.now) {
        Some(FoundStub { stub, .. }) => recall_stub(cx, key, stub),
        None => Outcome::Retry,
    }
}

/// Works like [`recall`], for a caller that already has the key's stub.
#[cold]
pub fn recall_stub(cx: &mut Context, key: Key, stub: Stub) -> Outcome {
    let (stubs, now) = (cx.service.store.stubs(), cx.now);
    let Some(loads) = &mut cx.loads else {
        return Outcome::Retry;
    };
    let (loss, event) = match loads.get(stub) {
        None => {
            loads.request(key.bytes(), stub);
            return Outcome::Blocked(Wait::Disk);
        }
        Some(Arrival::Lost) => (Some(Loss::Damaged), FlashEvent::LostValue),
        Some(Arrival::Value(value)) => match stubs.recache(key, (stub, value), now) {
            Ok(()) => (None, FlashEvent::Recache),
            Err(WriteError::NotFound) => (None, FlashEvent::AbandonedRead),
            Err(error) => match Shortage::behind(error) {
                Some(shortage) => return Outcome::Blocked(Wait::Memory(shortage)),
                None => (Some(Loss::Evicted), FlashEvent::NoMemory),
            },
        },
    };
    if loss.is_none_or(|loss| stubs.remove(key, stub, loss, now).is_ok()) {
        loads.flash().count(event);
    }
    loads.release(stub, now);
    Outcome::Retry
}

/// Requests the flash values that the steps from index `first` on will need, so that the disk reads
/// them together.
#[cold]
pub fn read_ahead(cx: &mut Context, batch: &RequestBatch, first: usize, input: &[u8]) {
    let (stubs, now) = (cx.service.store.stubs(), cx.now);
    let Some(loads) = &mut cx.loads else {
        return;
    };
    for step in &batch.steps[first..] {
        if !loads.has_room() {
            return;
        }
        if needs_value(batch, step, input)
            && let Some(FoundStub { stub, .. }) = stubs.find(step.probe.key(), now)
        {
            loads.request(step.probe.key().bytes(), stub);
        }
    }
}

fn needs_value(batch: &RequestBatch, step: &BatchEntry, input: &[u8]) -> bool {
    let request = match step.work {
        BatchOperation::Request(number) => batch.request(number),
        BatchOperation::Set(_) => return false,
        BatchOperation::Read(form) => {
            let (key, end) = (step.probe.key().bytes(), step.end);
            return Read { key, form, end }.reply(input).carries_value();
        }
    };
    request.plain_key().is_some()
        && (matches!(request.operation, Operation::Put(put) if put.joins())
            || (matches!(request.operation, Operation::Fetch(_)) && request.reply.carries_value()))
}
