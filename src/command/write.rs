//! The commands that store, change or delete an item.

use super::context::{Context, Flow};
use crate::protocol::Reply;
use crate::stats::{ClassCounter, Counter};
use crate::store::{Arithmetic, Delete, Key, Probe, Put, Refusal, Stored};

#[inline(always)]
pub fn put(cx: &mut Context, probe: &Probe, put: &Put, reply: &Reply) -> Flow {
    let outcome = cx.service.store.put_probed(probe, put, cx.now);
    conclude_put(cx, put, put.value.len(), outcome, reply)
}

/// Counts and answers a write that has brought a value of `len` bytes.
#[inline(always)]
pub fn conclude_put(
    cx: &mut Context,
    put: &Put,
    len: usize,
    outcome: Result<Stored, Refusal>,
    reply: &Reply,
) -> Flow {
    let tally = cx.tally;
    let compared = put.compare_cas.is_some();
    // Each outcome is counted once. `Counters::totals` sums them into `cmd_set`.
    match outcome {
        Ok(stored) if compared => tally.add_to_class(stored.class, ClassCounter::cas_hits),
        Ok(stored) => tally.add_to_class(stored.class, ClassCounter::cmd_set),
        Err(Refusal::Exists(class)) => tally.add_to_class(class, ClassCounter::cas_badval),
        Err(Refusal::NotFound) => tally.add(Counter::cas_misses, 1),
        Err(Refusal::MemoryPinned) => return Flow::Blocked,
        Err(refusal) => {
            tally.add(Counter::cmd_set, 1);
            tally.add_refusal(refusal);
        }
    }
    reply.stored(cx.out, put.mode, len, outcome);
    Flow::Next
}

#[inline(never)]
pub fn refuse_oversized(cx: &mut Context, key: Key, unconditional: bool, reply: &Reply) -> Flow {
    cx.service.store.abandon_write(key, unconditional, cx.now);
    cx.refuse(Refusal::TooLarge, reply)
}

#[inline(never)]
pub fn delete(cx: &mut Context, key: Key, delete: &Delete, reply: &Reply) -> Flow {
    match cx.service.store.delete(key, delete, cx.now) {
        Ok(class) => {
            cx.tally.add_to_class(class, ClassCounter::delete_hits);
            reply.deleted(cx.out);
            Flow::Next
        }
        Err(refusal) => {
            let missed = matches!(refusal, Refusal::NotFound | Refusal::Exists(_));
            cx.tally.add(Counter::delete_misses, usize::from(missed));
            cx.refuse(refusal, reply)
        }
    }
}

#[inline(never)]
pub fn count(cx: &mut Context, key: Key, change: &Arithmetic, reply: &Reply) -> Flow {
    let (hits, misses) = if change.decrement {
        (ClassCounter::decr_hits, Counter::decr_misses)
    } else {
        (ClassCounter::incr_hits, Counter::incr_misses)
    };
    match cx.service.store.count(key, change, cx.now) {
        Ok(counted) => {
            match counted.old_expiry {
                Some(_) => cx.tally.add_to_class(counted.stored.class, hits),
                None => cx.tally.add(misses, 1),
            }
            reply.counted(cx.out, counted, cx.now);
            Flow::Next
        }
        Err(refusal) => {
            (cx.tally).add(misses, usize::from(refusal == Refusal::NotFound));
            cx.refuse(refusal, reply)
        }
    }
}
