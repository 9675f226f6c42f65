//! The commands that read an item.

use std::marker::PhantomData;

use super::batch::{BatchEntry, BatchOperation, load_ahead};
use super::context::{Context, Outcome};
use super::trace::{self, ReadTrace, TracedReads, Untraced};
use super::{discovery, flash};
use crate::clock::Now;
use crate::flash::Loads;
use crate::protocol::{
    BinaryReply, Form, MetaFlags, Read, ReadContext, ReadEvent, ReadStatus, Reply, ReplyFormat,
    TextValues, dump,
};
use crate::stats::{ClassCounter, Counter};
use crate::store::{
    ClassId, Delivery, Fetch, Found, Hit, Key, Lease, LeaseRequest, LruQueue, Miss, Probe, Reader,
    Recipient, ReplyWriter, Stub, Unserved,
};

/// The input and the time, which consecutive plain reads of a batch share.
struct PlainReads<'a> {
    input: &'a [u8],
    now: Now,
}

/// One plain read, which is answered in the format `F`.
#[derive(Clone, Copy)]
struct PlainRead<'a, F> {
    step: &'a BatchEntry<'a>,
    run: &'a PlainReads<'a>,
    format: PhantomData<F>,
}

impl<'a, F: ReplyFormat> PlainRead<'a, F> {
    #[inline(always)]
    fn format(self) -> &'a F {
        format_of(self.step).expect("a run has one format")
    }
}

#[inline(always)]
fn format_of<'a, F: ReplyFormat>(step: &'a BatchEntry) -> Option<&'a F> {
    match &step.work {
        BatchOperation::Read(form) => F::of(form),
        BatchOperation::Set(_) | BatchOperation::Request(_) => None,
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

impl<F: ReplyFormat> ReplyWriter for PlainRead<'_, F> {
    const TAKES_LEASES: bool = F::TAKES_LEASES;

    #[inline(always)]
    fn write(self, out: &mut Vec<u8>, hit: &Hit) {
        self.format().found(out, hit, self);
    }
}

/// Serves a single read without a batch. Returns the same as [`get_run`].
#[inline(always)]
pub fn get_alone(cx: &mut Context, read: Read, input: &[u8]) -> (usize, Outcome) {
    let (store, Read { key, form, end }) = (&cx.service.store, read);
    let (mut probe, work) = (store.probe(store.key(key)), BatchOperation::Read(form));
    probe.find_item();
    let (step, run) = (
        &BatchEntry { probe, work, end },
        &PlainReads { input, now: cx.now },
    );
    let has_hit = match form {
        _ if cx.is_traced || cx.out.len() >= cx.output_limit => false,
        Form::Text(_) => serve_hit::<TextValues>(cx, step, run),
        Form::Meta(_) => serve_hit::<MetaFlags>(cx, step, run),
        Form::Binary(_) => serve_hit::<BinaryReply>(cx, step, run),
    };
    if has_hit {
        return (1, Outcome::Done);
    }
    // This step is a copy, so that a hit never has to write its step to memory.
    let steps = &[BatchEntry { probe, work, end }];
    get_run(cx, &store.reader(cx.now), form, steps, input)
}

/// Serves a plain read in the format `F` if the first attempt is a hit, and returns whether it is.
#[inline(always)]
fn serve_hit<F: ReplyFormat>(cx: &mut Context, step: &BatchEntry, run: &PlainReads) -> bool {
    let (reader, format) = (cx.service.store.reader(run.now), PhantomData::<F>);
    let Some(found) = reader.try_hit(&step.probe, cx.out, PlainRead { step, run, format }) else {
        return false;
    };
    count_hit(cx, &step.probe, found, &mut Untraced);
    cx.sample_read(&step.probe);
    true
}

/// Serves the plain reads at the start of `steps`, for as long as they use the protocol of `form`
/// and the output has room. Returns how many have run, and the outcome that decides how to
/// continue.
#[inline(always)]
pub fn get_run<'a>(
    cx: &mut Context,
    reader: &Reader<'a>,
    form: Form,
    steps: &[BatchEntry<'a>],
    input: &[u8],
) -> (usize, Outcome) {
    let run = &PlainReads { input, now: cx.now };
    let (left, outcome) = match (form, cx.is_traced) {
        (Form::Text(_), false) => serve::<TextValues>(cx, reader, steps, run, &mut Untraced),
        (Form::Meta(_), false) => serve::<MetaFlags>(cx, reader, steps, run, &mut Untraced),
        (Form::Binary(_), false) => serve::<BinaryReply>(cx, reader, steps, run, &mut Untraced),
        (_, true) => serve_traced(cx, reader, form, steps, run),
    };
    (steps.len() - left, outcome)
}

#[cold]
fn serve_traced<'a>(
    cx: &mut Context,
    reader: &Reader<'a>,
    form: Form,
    steps: &[BatchEntry<'a>],
    run: &PlainReads,
) -> (usize, Outcome) {
    let trace = &mut TracedReads::default();
    let served = match form {
        Form::Text(_) => serve::<TextValues>(cx, reader, steps, run, trace),
        Form::Meta(_) => serve::<MetaFlags>(cx, reader, steps, run, trace),
        Form::Binary(_) => serve::<BinaryReply>(cx, reader, steps, run, trace),
    };
    trace.publish(cx);
    served
}

/// Serves the plain reads in the format `F` at the start of `steps`. Returns the number of steps
/// that have not run, and the outcome.
#[inline(never)]
fn serve<'a, F: ReplyFormat>(
    cx: &mut Context,
    reader: &Reader<'a>,
    steps: &[BatchEntry<'a>],
    run: &PlainReads,
    trace: &mut impl ReadTrace<'a>,
) -> (usize, Outcome) {
    let mut later = steps.iter();
    while let Some(step) = later.next() {
        if format_of::<F>(step).is_none() || cx.out.len() >= cx.output_limit {
            return (later.len() + 1, Outcome::Done);
        }
        load_ahead(later.as_slice());
        let format = PhantomData::<F>;
        let read = PlainRead { step, run, format };
        match reader.try_hit(&step.probe, cx.out, read) {
            Some(found) => count_hit(cx, &step.probe, found, trace),
            None => match finish_read::<F>(cx, reader, (step, run), trace) {
                Outcome::Done => {}
                outcome => return (later.len() + usize::from(!outcome.has_run()), outcome),
            },
        }
        cx.sample_read(&step.probe);
    }
    (0, Outcome::Done)
}

#[inline(always)]
fn count_hit<'a>(cx: &Context, probe: &Probe<'a>, found: Found, trace: &mut impl ReadTrace<'a>) {
    cx.counters.add_hit(found.class, found.queue);
    trace.note(probe.key(), Some(found));
}

/// Serves a plain read whose first attempt has found nothing. Most such reads are misses.
#[inline(never)]
fn finish_read<'a, F: ReplyFormat>(
    cx: &mut Context,
    reader: &Reader<'a>,
    (step, run): (&BatchEntry<'a>, &PlainReads),
    trace: &mut impl ReadTrace<'a>,
) -> Outcome {
    let (probe, format) = (&step.probe, PhantomData::<F>);
    let read = PlainRead { step, run, format };
    match reader.finish_read(probe, cx.out, read) {
        Ok(found) => {
            count_hit(cx, probe, found, trace);
            Outcome::Done
        }
        Err(Unserved::Absent) => {
            trace.note(probe.key(), None);
            let reply = read.format().reply(read);
            missed(cx, Counter::get_misses, probe.key(), &reply)
        }
        Err(Unserved::NeedsLock) => {
            // A locked read reports itself at once, so the reads before it must be published first
            // to keep their order.
            trace.publish(cx);
            get_locked(cx, probe.key(), &read.format().reply(read))
        }
    }
}

/// Serves a plain read under the shard's lock, when the lock-free read could not serve it.
#[inline(never)]
fn get_locked(cx: &mut Context, key: Key, reply: &Reply) -> Outcome {
    let read = Fetch {
        lease: matches!(reply, Reply::Meta(_)).then(LeaseRequest::default),
        ..Fetch::default()
    };
    fetch(cx, key, &read, reply)
}

/// What a locked read has found, kept for counting after the lock has been released.
struct LockedReadResult {
    class: ClassId,
    queue: LruQueue,
    value_len: usize,
    was_read: bool,
}

/// Tells the store whether the reply to a locked read needs the value, and supplies a value that
/// has already been read from flash.
struct LockedReader<'a> {
    reply: &'a Reply<'a>,
    loads: Option<&'a Loads<'a>>,
}

impl Recipient for LockedReader<'_> {
    fn sends_value(&self, cas: u64) -> bool {
        self.reply.sends_value(cas)
    }

    fn loaded(&self, stub: Stub) -> Option<&[u8]> {
        flash::loaded(self.loads?, stub)
    }
}

/// Runs a read under the shard's lock. The read may change its item, as `gat`, `touch` and `mg`
/// can.
pub fn fetch(cx: &mut Context, key: Key, fetch: &Fetch, reply: &Reply) -> Outcome {
    let (store, counters, now) = (&cx.service.store, cx.counters, cx.now);
    let misses = if fetch.touch.is_some() {
        Counter::touch_misses
    } else {
        Counter::get_misses
    };
    let (mut changed, mut seen) = (fetch.touch.is_some(), None);
    let loads = cx.loads.as_ref();
    let outcome = store.fetch_value(key, fetch, now, &LockedReader { reply, loads }, |fetched| {
        changed |= fetched.vivified || fetched.lease == Lease::Granted;
        reply.fetched(cx.out, &fetched, now);
        let item = fetched.item;
        seen = (!fetched.vivified).then(|| LockedReadResult {
            class: item.class(),
            queue: item.queue(now),
            value_len: item.value_len(),
            was_read: item.fetched(),
        });
    });
    let status = match outcome {
        Err(Miss::OnFlash(stub)) => return flash::recall_stub(cx, key, stub),
        Err(Miss::Refused(error)) => return cx.refuse(error, reply),
        Ok(_) | Err(Miss::Absent) => (seen.as_ref()).map_or(ReadStatus::NotFound, |it| {
            ReadStatus::Found(it.class, it.value_len)
        }),
        Err(Miss::Expired) => {
            counters.add(Counter::get_expired, 1);
            ReadStatus::Expired
        }
    };
    // A text `touch` is not reported as a read.
    if cx.is_traced && !matches!(reply, Reply::Line { .. }) {
        let key = key.bytes();
        trace::reads(cx, &[ReadEvent { key, status }]);
    }
    if fetch.touch.is_some() && reply.is_of_read() {
        match status {
            ReadStatus::Found(..) => counters.add(Counter::gat_hits, 1),
            ReadStatus::NotFound | ReadStatus::Expired => counters.add(Counter::gat_misses, 1),
        }
    }
    cx.wrote |= changed;
    let Ok(delivery) = outcome else {
        return missed(cx, misses, key, reply);
    };
    match &seen {
        None => {
            counters.add(misses, 1);
            cx.sampler.note_miss();
        }
        Some(it) if fetch.touch.is_some() => {
            counters.add_to_class(it.class, ClassCounter::touch_hits)
        }
        Some(it) => counters.add_hit(it.class, it.queue),
    }
    match delivery {
        Delivery::Inline => {}
        Delivery::Pinned(splice) => cx.splice(splice.into()),
        Delivery::OnFlash { stub, gap } => {
            flash::deliver(cx, key, stub, seen.is_some_and(|it| it.was_read), gap)
        }
    }
    Outcome::Done
}

#[inline(always)]
fn missed(cx: &mut Context, counter: Counter, key: Key, reply: &Reply) -> Outcome {
    cx.counters.add(counter, 1);
    cx.sampler.note_miss();
    if key.bytes() == discovery::KEY.as_bytes() {
        return discovery::answer_miss(cx, *reply);
    }
    reply.missed(cx.out, key.bytes());
    Outcome::Done
}

/// Runs `me`. `written` is the key as the client wrote it, which may be in base64.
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
