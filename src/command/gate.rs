//! The gate that a client's requests pass while the cache fills from a source.
//!
//! A request whose answer depends on an item that has not arrived waits until its key has been
//! fetched from the source, and then runs as usual. The keys of the later requests in the batch are
//! fetched at the same time. So a multi-get or a pipeline waits once for each batch, and not once
//! for each key.

use std::sync::Arc;

use super::batch::{BatchEntry, BatchOperation, RequestBatch};
use super::context::{Context, Outcome};
use super::wait::Wait;
use crate::clock::Now;
use crate::fill::{ExpiryEffect, Fill, FillCounter, Ticket};
use crate::protocol::{Operation, Request};
use crate::store::KeyBytes;

/// The keys that one session has asked the source for, and whether the session is waiting.
pub struct Gate {
    fill: Arc<Fill>,
    /// Identifies the fetch that the session is waiting for. It is `None` while the session is not
    /// waiting.
    ticket: Option<Ticket>,
    /// The hashes of the keys that the source has been asked for, one for each request that has yet
    /// to run. These requests run even if their keys are still absent, so that none of them waits
    /// twice.
    asked: Vec<u64>,
}

/// What a request does with its key.
pub struct KeyAccess {
    key: KeyBytes,
    /// Whether the reply or the result depends on the key's current item.
    needs_item: bool,
    /// What a write does to the item's expiry, or `None` for a request that only reads.
    effect: Option<ExpiryEffect>,
}

impl KeyAccess {
    /// Returns what a step of a batch does with its key, or `None` if the step concerns no item.
    pub fn of_step(batch: &RequestBatch, step: &BatchEntry) -> Option<Self> {
        match step.work {
            BatchOperation::Request(number) => Self::of_request(batch.request(number)),
            BatchOperation::Set(_) => Some(Self {
                key: step.probe.key().bytes().try_into().ok()?,
                needs_item: false,
                effect: Some(ExpiryEffect::SetsExpiry),
            }),
            BatchOperation::Read(_) => Some(Self {
                key: step.probe.key().bytes().try_into().ok()?,
                needs_item: true,
                effect: None,
            }),
        }
    }

    /// Returns what a request does with its key, or `None` if the request concerns no item.
    pub fn of_request(request: &Request) -> Option<Self> {
        let (keeps, sets) = (
            Some(ExpiryEffect::KeepsExpiry),
            Some(ExpiryEffect::SetsExpiry),
        );
        let (needs_item, effect) = match &request.operation {
            Operation::Describe => (true, None),
            Operation::Fetch(fetch) if fetch.touch.is_some() => (true, sets),
            Operation::Fetch(fetch) if fetch.lease.is_some_and(|it| it.vivify.is_some()) => {
                (true, sets)
            }
            Operation::Fetch(_) => (true, None),
            Operation::Put(put) if put.joins() && put.vivify.is_none() => (true, keeps),
            Operation::Put(put) => (!put.is_unconditional(), sets),
            Operation::Arithmetic(change) if change.touch.is_none() && change.vivify.is_none() => {
                (true, keeps)
            }
            Operation::Arithmetic(_) | Operation::Delete(_) => (true, sets),
            // A set that is refused as too large still removes the old value.
            Operation::Oversized(put) if put.is_unconditional() => (false, sets),
            Operation::Oversized(_)
            | Operation::EndOfValues
            | Operation::SaslMechanisms
            | Operation::SaslPlain(_)
            | Operation::Admin(_)
            | Operation::Reject(_)
            | Operation::Close(_) => return None,
        };
        Some(Self {
            key: request.decoded_key()?,
            needs_item,
            effect,
        })
    }
}

impl Gate {
    /// Creates a gate, or returns `None` if the fill has ended.
    pub fn new(fill: &Arc<Fill>) -> Option<Box<Self>> {
        fill.is_active().then(|| {
            Box::new(Self {
                fill: Arc::clone(fill),
                ticket: None,
                asked: Vec::new(),
            })
        })
    }

    /// Returns whether the fill has ended, so that the session can drop its gate.
    pub fn is_needless(&self) -> bool {
        !self.fill.is_active()
    }

    /// Returns whether the session must keep waiting for the keys that it has asked for. The wait
    /// ends when the source answers or the time is up.
    pub fn is_waiting(&mut self, now: Now) -> bool {
        let Some(ticket) = self.ticket else {
            return false;
        };
        let is_answered = self.fill.is_answered(ticket);
        if !is_answered && !self.fill.is_overdue(ticket, now) {
            return true;
        }
        if !is_answered || self.fill.is_source_down() {
            self.fill.count(FillCounter::Unanswered, self.asked.len());
        }
        self.ticket = None;
        false
    }

    /// Calls `run` to run the request that makes this `access`, unless the request must wait for
    /// the source. `later` has the accesses of the requests that follow, whose keys are fetched at
    /// the same time.
    pub fn pass(
        &mut self,
        cx: &mut Context,
        access: Option<KeyAccess>,
        later: impl Iterator<Item = KeyAccess>,
        run: impl FnOnce(&mut Context) -> Outcome,
    ) -> Outcome {
        if self.is_waiting(cx.now) {
            return Outcome::Blocked(Wait::Source);
        }
        let Some(access) = access else {
            return run(cx);
        };
        let hash = self.fill.hash(&access.key);
        if !self.asked.contains(&hash) && self.needs_source(cx, &access) {
            let later = later.filter(|later| self.needs_source(cx, later));
            let mut keys = vec![access.key.clone()];
            keys.extend(later.map(|later| later.key));
            self.ask(cx, keys);
        }
        let outcome = match access.effect {
            _ if self.ticket.is_some() => Outcome::Blocked(Wait::Source),
            None => run(cx),
            Some(effect) => (self.fill).write((&access.key, effect), || run(cx), |it| it.has_run()),
        };
        if outcome.has_run()
            && let Some(position) = self.asked.iter().position(|&asked| asked == hash)
        {
            self.asked.remove(position);
        }
        outcome
    }

    fn needs_source(&self, cx: &Context, access: &KeyAccess) -> bool {
        let store = &cx.service.store;
        (access.needs_item || self.fill.delays_every_write())
            && self.fill.lacks(store, store.key(&access.key), cx.now)
    }

    fn ask(&mut self, cx: &Context, keys: Vec<KeyBytes>) {
        self.asked.clear();
        (self.asked).extend(keys.iter().map(|key| self.fill.hash(key)));
        self.ticket = self.fill.ask(keys, cx.thread, cx.now);
        if self.ticket.is_none() && self.fill.is_active() {
            self.fill.count(FillCounter::Unanswered, self.asked.len());
        }
    }
}
