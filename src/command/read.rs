//! The commands that read an item.

use std::marker::PhantomData;

use super::batch::{Step, Work, load_ahead};
use super::context::{Context, Outcome};
use super::{flash, trace};
use crate::clock::Now;
use crate::protocol::{
    BinaryReply, Form, MetaFlags, Read, ReadContext, Reply, ReplyFormat, TextValues, dump,
};
use crate::stats::{ClassCounter, Counter};
use crate::store::{
    Answer, ClassId, Fetch, FoundStub, Hit, Key, Lease, LeaseRequest, Miss, Probe, Queue, Reader,
};

/// What the plain reads of a batch have in common.
struct Run<'a> {
    input: &'a [u8],
    now: Now,
}

/// One of them, which is answered in the format `F`.
#[derive(Clone, Copy)]
struct PlainRead<'a, F> {
    step: &'a Step<'a>,
    run: &'a Run<'a>,
    format: PhantomData<F>,
}

impl<'a, F: ReplyFormat> PlainRead<'a, F> {
    #[inline(always)]
    fn format(self) -> &'a F {
        format_of(self.step).expect("a run has one format")
    }
}

#[inline(always)]
fn format_of<'a, F: ReplyFormat>(step: &'a Step) -> Option<&'a F> {
    match &step.work {
        Work::Read(form) => F::of(form),
        Work::Request(_) => None,
    }
}

impl<'a, F: Copy> ReadContext<'a> for PlainRead<'a, F> {
    #[inline(always)]
    fn key(self) -> &'a [u8] {
        self.step.probe.key().bytes()
    }

    #[inline(always)]
    fn request(self) -> &'a [u8] {
        &self.run.input[..self.step.end]
    }

    #[inline(always)]
    fn now(self) -> Now {
        self.run.now
    }
}

impl<F: ReplyFormat> Answer for PlainRead<'_, F> {
    const TAKES_LEASES: bool = F::TAKES_LEASES;

    #[inline(always)]
    fn write(self, out: &mut Vec<u8>, hit: &Hit) {
        self.format().found(out, hit, self);
    }
}

/// Serves the plain reads at the start of `steps`, as far as they are of one protocol and the
/// output has room. Returns how many, and what must happen before the next.
#[inline(always)]
pub fn get_run<'a>(
    cx: &mut Context,
    reader: &mut Reader<'a>,
    steps: &[Step<'a>],
    input: &[u8],
) -> (usize, Outcome) {
    let run = &Run { input, now: cx.now };
    let (left, outcome) = match &steps[0].work {
        &Work::Read(form) if cx.is_traced => return get_traced(cx, &steps[0], form, input),
        Work::Read(Form::Text(_)) => serve::<TextValues>(cx, reader, steps, run),
        Work::Read(Form::Meta(_)) => serve::<MetaFlags>(cx, reader, steps, run),
        Work::Read(Form::Binary(_)) => serve::<BinaryReply>(cx, reader, steps, run),
        Work::Request(_) => (steps.len(), Outcome::Done),
    };
    (steps.len() - left, outcome)
}

/// Returns the number of steps that are left.
#[inline(never)]
fn serve<'a, F: ReplyFormat>(
    cx: &mut Context,
    reader: &mut Reader<'a>,
    steps: &[Step<'a>],
    run: &Run,
) -> (usize, Outcome) {
    let mut later = steps.iter();
    while let Some(step) = later.next() {
        if format_of::<F>(step).is_none() || cx.out.len() >= cx.output_limit {
            return (later.len() + 1, Outcome::Done);
        }
        load_ahead(later.as_slice());
        let format = PhantomData::<F>;
        let read = PlainRead { step, run, format };
        match reader.read(&step.probe, cx.out, read) {
            Ok(found) => cx.counters.add_hit(found.class, found.queue),
            Err(miss) => match get_missed(cx, miss, read) {
                Outcome::Done => {}
                outcome => return (later.len() + usize::from(!outcome.has_run()), outcome),
            },
        }
        if cx.sampler.is_due() {
            sample(cx, &step.probe);
        }
    }
    (0, Outcome::Done)
}

#[inline(never)]
fn get_missed<F: ReplyFormat>(cx: &mut Context, miss: Miss, read: PlainRead<F>) -> Outcome {
    let (key, reply) = (read.step.probe.key(), read.format().reply(read));
    missed(cx, miss, Counter::get_misses, key, &reply)
}

#[cold]
fn sample(cx: &mut Context, probe: &Probe) {
    cx.sampler.pick(probe.key().bytes().try_into().ok(), cx.now);
}

/// Serves one plain read while requests are traced.
#[cold]
fn get_traced(cx: &mut Context, step: &Step, form: Form, input: &[u8]) -> (usize, Outcome) {
    let (key, end) = (step.probe.key(), step.end);
    let reply = Read {
        key: key.bytes(),
        form,
        end,
    }
    .reply(input);
    let outcome = get_locked(cx, key, &reply);
    if cx.sampler.is_due() {
        sample(cx, &step.probe);
    }
    (usize::from(outcome.has_run()), outcome)
}

/// A plain read under the shard's lock.
fn get_locked(cx: &mut Context, key: Key, reply: &Reply) -> Outcome {
    let read = Fetch {
        lease: matches!(reply, Reply::Meta(_)).then(LeaseRequest::default),
        ..Fetch::default()
    };
    fetch(cx, key, &read, reply)
}

/// What a locked read has found, for when the lock has been released.
struct Seen {
    class: ClassId,
    queue: Queue,
    value_len: usize,
    /// Its stub, and the gap that the reply has for the value.
    on_flash: Option<(FoundStub, usize)>,
}

/// A read that may change its item.
pub fn fetch(cx: &mut Context, key: Key, fetch: &Fetch, reply: &Reply) -> Outcome {
    let (store, counters, now) = (&cx.service.store, cx.counters, cx.now);
    let misses = if fetch.touch.is_some() {
        Counter::touch_misses
    } else {
        Counter::get_misses
    };
    let (start, mut changed, mut seen) = (cx.out.len(), fetch.touch.is_some(), None);
    let is_loaded = |stub| flash::is_loaded(cx.loads.as_ref(), stub);
    let outcome = store.fetch_loaded(key, fetch, now, is_loaded, |fetched| {
        changed |= fetched.vivified || fetched.lease == Lease::Granted;
        reply.fetched(cx.out, &fetched, now);
        let item = fetched.item;
        seen = (!fetched.vivified).then(|| Seen {
            class: item.class(),
            queue: item.queue(),
            value_len: item.value_len(),
            on_flash: item
                .stub()
                .map(|stub| FoundStub {
                    stub,
                    was_read: item.fetched(),
                })
                .zip(fetched.hit.gap()),
        });
    });
    if let Err(Miss::OnFlash) = outcome {
        cx.out.truncate(start);
        return flash::recall(cx, key);
    }
    // A `touch` is no read.
    if cx.is_traced && !matches!(reply, Reply::Line { .. }) {
        let found = seen.as_ref().map(|it| (it.class, it.value_len));
        match outcome {
            Ok(_) if found.is_some() => trace::get(cx, key, "found", found),
            Ok(_) | Err(Miss::Absent) => trace::get(cx, key, "not_found", None),
            Err(Miss::Expired) => trace::get(cx, key, "expired", None),
            Err(Miss::Large | Miss::OnFlash | Miss::NeedsLease | Miss::Refused(_)) => {}
        }
    }
    cx.wrote |= changed && !matches!(outcome, Err(Miss::Refused(_)));
    match outcome {
        Ok(None) => {}
        Ok(Some(splice)) => cx.splice(splice.into()),
        Err(miss) => return missed(cx, miss, misses, key, reply),
    }
    match &seen {
        None => counters.add(misses, 1),
        Some(it) if fetch.touch.is_some() => {
            counters.add_to_class(it.class, ClassCounter::touch_hits)
        }
        Some(it) => counters.add_hit(it.class, it.queue),
    }
    if let Some((stub, at)) = seen.and_then(|it| it.on_flash) {
        flash::deliver(cx, key, stub, at);
    }
    Outcome::Done
}

#[inline(always)]
fn missed(cx: &mut Context, miss: Miss, counter: Counter, key: Key, reply: &Reply) -> Outcome {
    match miss {
        Miss::Absent => {}
        Miss::Expired => cx.counters.add(Counter::get_expired, 1),
        Miss::Refused(error) => return cx.refuse(error, reply),
        Miss::NeedsLease | Miss::Large | Miss::OnFlash => return get_locked(cx, key, reply),
    }
    cx.counters.add(counter, 1);
    reply.missed(cx.out, key.bytes());
    Outcome::Done
}

/// `me`. `written` is the key as the client wrote it.
pub fn describe(cx: &mut Context, key: Key, written: &[u8]) -> Outcome {
    cx.counters.add(Counter::cmd_meta, 1);
    let (store, now) = (&cx.service.store, cx.now);
    let unnoticed = Fetch {
        unnoticed: true,
        ..Fetch::default()
    };
    let found = store.fetch(key, &unnoticed, now, |fetched| {
        dump::write_description(cx.out, written, fetched.item, now);
    });
    if found.is_err() {
        Reply::LINE.done(cx.out, "EN");
    }
    Outcome::Done
}
