//! The commands that store, change or delete an item.

use super::batch::{BatchEntry, BatchOperation, RequestBatch, load_ahead, load_sets_ahead};
use super::context::{Context, Outcome};
use super::wait::Shortage;
use super::{flash, trace};
use crate::protocol::{Reply, Set};
use crate::stats::{ClassCounter, Counter};
use crate::store::{Arithmetic, Delete, Key, Probe, Put, Stored, WriteError};

/// Runs the plain sets at the start of `steps`. Returns how many have run, and the outcome that
/// decides how to continue.
///
/// The output limit is not checked here, because a batch has few sets and their replies are short.
#[inline(never)]
pub fn set_run(
    cx: &mut Context,
    batch: &RequestBatch,
    steps: &[BatchEntry],
    input: &[u8],
) -> (usize, Outcome) {
    let (mut later, has_reads) = (steps.iter(), !batch.has_only_sets());
    let mut setter = cx.service.store.setter(cx.now);
    while let Some(step) = later.next() {
        let BatchOperation::Set(number) = step.work else {
            return (steps.len() - later.len() - 1, Outcome::Done);
        };
        match has_reads {
            true => load_ahead(later.as_slice()),
            false => load_sets_ahead(later.as_slice()),
        }
        let set = batch.set(number);
        if !cx.is_traced
            && let Some(stored) = setter.try_set(&step.probe, &set.put())
        {
            cx.counters
                .add_to_class(stored.class, ClassCounter::cmd_set);
            cx.wrote = true;
            set.write_stored(cx.out, stored, || {
                (step.probe.key().bytes(), &input[..step.end])
            });
        } else if let outcome = set_in_full(cx, step, set, input)
            && outcome != Outcome::Done
        {
            return (
                steps.len() - later.len() - usize::from(!outcome.has_run()),
                outcome,
            );
        }
        cx.sample(&step.probe);
    }
    (steps.len(), Outcome::Done)
}

/// Runs a plain set on the general path, for when the set is traced or the fast path declines it.
#[inline(never)]
fn set_in_full(cx: &mut Context, step: &BatchEntry, set: &Set, input: &[u8]) -> Outcome {
    let reply = set
        .to_request(step.probe.key().bytes(), &input[..step.end])
        .reply;
    put(cx, &step.probe, &set.put(), &reply)
}

/// Runs `set`, `add`, `replace`, `append`, `prepend` or `cas`, in any protocol.
#[inline(never)]
pub fn put(cx: &mut Context, probe: &Probe, put: &Put, reply: &Reply) -> Outcome {
    let outcome = cx.service.store.put_probed(probe, put, cx.now);
    conclude_put(cx, probe.key(), put, put.value.len(), outcome, reply)
}

/// Counts and answers a write, given the store's `outcome`. `len` is the length of the request's
/// value. A write that must wait for flash or for memory is not answered yet.
#[inline(always)]
pub fn conclude_put(
    cx: &mut Context,
    key: Key,
    put: &Put,
    len: usize,
    outcome: Result<Stored, WriteError>,
    reply: &Reply,
) -> Outcome {
    let counters = cx.counters;
    let compared = put.compare_cas.is_some();
    // Each outcome is counted once. `Counters::totals` sums them into `cmd_set`.
    match outcome {
        Ok(stored) if compared => counters.add_to_class(stored.class, ClassCounter::cas_hits),
        Ok(stored) => counters.add_to_class(stored.class, ClassCounter::cmd_set),
        Err(WriteError::Exists(class)) => counters.add_to_class(class, ClassCounter::cas_badval),
        Err(WriteError::NotFound) => counters.add(Counter::cas_misses, 1),
        Err(WriteError::OnFlash) => return flash::recall(cx, key),
        Err(error) if Shortage::behind(error).is_some() => return cx.refuse(error, reply),
        Err(error) => {
            counters.add(Counter::cmd_set, 1);
            counters.add_write_error(error);
        }
    }
    match outcome {
        Ok(_) => cx.wrote = true,
        Err(error) => cx.note_write_error(error),
    }
    if cx.is_traced {
        trace::put(cx, key, put, len, outcome);
    }
    reply.stored(cx.out, put.mode, len, outcome);
    Outcome::Done
}

/// Refuses a write whose value is larger than `-I`. An unconditional write still removes the old
/// value, so that nobody reads what the writer meant to replace.
#[inline(never)]
pub fn refuse_oversized(cx: &mut Context, key: Key, put: &Put, reply: &Reply) -> Outcome {
    (cx.service.store).abandon_write(key, put.is_unconditional(), cx.now);
    if cx.is_traced {
        trace::put(cx, key, put, 0, Err(WriteError::TooLarge));
    }
    cx.refuse(WriteError::TooLarge, reply)
}

/// Runs `delete`, in any protocol.
#[inline(never)]
pub fn delete(cx: &mut Context, key: Key, delete: &Delete, reply: &Reply) -> Outcome {
    let outcome = cx.service.store.delete(key, delete, cx.now);
    if cx.is_traced && outcome.err().and_then(Shortage::behind).is_none() {
        trace::delete(cx, key, outcome.ok(), reply);
    }
    match outcome {
        Ok(Stored { class, .. }) => {
            cx.counters.add_to_class(class, ClassCounter::delete_hits);
            cx.wrote = true;
            reply.deleted(cx.out);
            Outcome::Done
        }
        Err(error) => {
            let missed = matches!(error, WriteError::NotFound | WriteError::Exists(_));
            cx.counters.add(Counter::delete_misses, usize::from(missed));
            cx.refuse(error, reply)
        }
    }
}

/// Runs `incr` or `decr`, in any protocol.
#[inline(never)]
pub fn arithmetic(cx: &mut Context, key: Key, change: &Arithmetic, reply: &Reply) -> Outcome {
    let (hits, misses) = if change.decrement {
        (ClassCounter::decr_hits, Counter::decr_misses)
    } else {
        (ClassCounter::incr_hits, Counter::incr_misses)
    };
    match cx.service.store.arithmetic(key, change, cx.now) {
        Ok(counted) => {
            match counted.old_expiry {
                Some(_) => cx.counters.add_to_class(counted.stored.class, hits),
                None => cx.counters.add(misses, 1),
            }
            cx.wrote = true;
            reply.calculated(cx.out, counted, cx.now);
            Outcome::Done
        }
        Err(WriteError::OnFlash) => flash::recall(cx, key),
        Err(error) => {
            (cx.counters).add(misses, usize::from(error == WriteError::NotFound));
            cx.refuse(error, reply)
        }
    }
}
