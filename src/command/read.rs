//! The commands that read an item.

use super::context::{Context, Flow};
use crate::budget::SMALL_BYTES;
use crate::protocol::{Form, Reply, dump};
use crate::stats::{ClassCounter, Counter};
use crate::store::{Claim, Fetch, Key, Miss, Probe, Reader, Terms};

/// A plain read, in any protocol. Its request ends at `input[end]`.
#[inline(always)]
pub fn get<'a>(
    cx: &mut Context,
    reader: &mut Reader<'a>,
    probe: &Probe<'a>,
    form: &Form,
    input: &[u8],
    end: usize,
) -> Flow {
    let now = &cx.now;
    let terms = Terms {
        room: room(cx, form.carries_value()),
        contests: form.contests(),
    };
    let outcome = reader.read(
        probe,
        terms,
        cx.out,
        #[inline(always)]
        move |out, hit| form.found(out, hit, probe.key().bytes(), &input[..end], *now),
    );
    match outcome {
        Ok(found) => {
            cx.tally.add_hit(found.class, found.queue);
            Flow::Next
        }
        Err(miss) => {
            let (key, request) = (probe.key(), &input[..end]);
            missed(
                cx,
                miss,
                Counter::get_misses,
                key,
                &form.reply(key.bytes(), request),
            )
        }
    }
}

/// A read that may change its item.
pub fn fetch(cx: &mut Context, key: Key, fetch: &Fetch, reply: &Reply) -> Flow {
    let (store, tally, now) = (&cx.service.store, cx.tally, cx.now);
    let misses = if fetch.touch.is_some() {
        Counter::touch_misses
    } else {
        Counter::get_misses
    };
    let room = room(cx, reply.carries_value());
    let outcome = store.fetch(key, fetch, room, now, |fetched| {
        reply.fetched(cx.out, &fetched, now);
        let item = fetched.item;
        if fetched.vivified {
            tally.add(misses, 1);
        } else if fetch.touch.is_some() {
            tally.add_to_class(item.class(), ClassCounter::touch_hits);
        } else {
            tally.add_hit(item.class(), item.queue());
        }
    });
    outcome.map_or_else(|miss| missed(cx, miss, misses, key, reply), |()| Flow::Next)
}

/// The longest value whose item may be answered now.
#[inline(always)]
fn room(cx: &Context, with_value: bool) -> usize {
    if with_value {
        cx.granted_bytes.max(SMALL_BYTES)
    } else {
        usize::MAX
    }
}

#[inline(never)]
fn missed(cx: &mut Context, miss: Miss, counter: Counter, key: Key, reply: &Reply) -> Flow {
    match miss {
        Miss::Absent => {}
        Miss::Expired => cx.tally.add(Counter::get_expired, 1),
        Miss::Longer(len) => return Flow::NeedsRoom(len),
        Miss::Refused(refusal) => return cx.refuse(refusal, reply),
        Miss::Contested => {
            let claiming = Fetch {
                claim: Some(Claim::default()),
                ..Fetch::default()
            };
            return fetch(cx, key, &claiming, reply);
        }
    }
    cx.tally.add(counter, 1);
    reply.missed(cx.out, key.bytes());
    Flow::Next
}

/// `me`. `written` is the key as the client wrote it.
pub fn describe(cx: &mut Context, key: Key, written: &[u8]) -> Flow {
    cx.tally.add(Counter::cmd_meta, 1);
    let (store, now) = (&cx.service.store, cx.now);
    let unnoticed = Fetch {
        unnoticed: true,
        ..Fetch::default()
    };
    let found = store.fetch(key, &unnoticed, usize::MAX, now, |fetched| {
        dump::write_description(cx.out, written, fetched.item, now);
    });
    if found.is_err() {
        Reply::LINE.done(cx.out, "EN");
    }
    Flow::Next
}
