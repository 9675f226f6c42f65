//! The gate that a client's requests pass while the cache fills from a source.
//!
//! A request whose answer depends on an item that has not arrived waits for that key to be fetched,
//! and then runs as it always would. The keys of the requests behind it are asked for at the same
//! time, so a multi-get or a pipeline waits once for each batch, and not once for each key.

use std::sync::Arc;

use super::batch::{BatchEntry, BatchOperation, RequestBatch};
use super::context::{Context, Outcome};
use super::wait::Wait;
use crate::clock::Now;
use crate::fill::{ExpiryEffect, Fill, FillCounter, Ticket};
use crate::protocol::{Operation, Request};
use crate::store::KeyBytes;

/// One session's place at the gate.
pub struct Gate {
    fill: Arc<Fill>,
    /// Set while the session waits for the source.
    ticket: Option<Ticket>,
    /// The hash of the key of each request that has been asked for and has yet to run. The source has
    /// had its chance to bring those keys, so their requests run even if the keys are still absent.
    asked: Vec<u64>,
}

/// What a request does with its key.
pub struct KeyAccess {
    key: KeyBytes,
    /// Whether the reply or the result depends on the item that the key has.
    needs_item: bool,
    /// `None` for a request that only reads.
    effect: Option<ExpiryEffect>,
}

impl KeyAccess {
    /// `None` for a request that concerns no item.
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

    /// `None` for a request that concerns no item.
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
            // The refused value still removes the value that it was to replace.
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
    /// `None` if the fill has ended.
    pub fn new(fill: &Arc<Fill>) -> Option<Box<Self>> {
        fill.is_active().then(|| {
            Box::new(Self {
                fill: Arc::clone(fill),
                ticket: None,
                asked: Vec::new(),
            })
        })
    }

    /// Whether the fill has ended, so that the session can drop its gate.
    pub fn is_needless(&self) -> bool {
        !self.fill.is_active()
    }

    /// Whether the session must go on waiting for the keys that it has asked for.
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

    /// Calls `run` for the request that makes this `access`, unless the request must wait for the
    /// source. `later` has the accesses of the requests behind it.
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
