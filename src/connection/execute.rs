//! Runs one request against the store, counts it, and writes its reply.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::budget::SMALL_BYTES;
use super::machine::{Connection, Wait};
use super::service::Worker;
use super::stats::{ClassCounter, Counter};
use crate::protocol::{Admin, Fault, Operation, Reply, Request, dump};
use crate::store::{
    Arithmetic, Claim, Delete, Fetch, Item, Key, MAX_KEY_BYTES, Miss, Put, Refusal,
};

/// What happens after a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Next,
    /// It was answered with an error, which also ends a multi-get.
    Failed,
    /// It was costly or has started a job, and ends the connection's turn.
    Yield,
    /// It has not run, and is to be parsed again after this wait.
    Retry(Wait),
    Close,
}

impl Connection {
    #[inline]
    pub(super) fn execute(
        &mut self,
        worker: &mut Worker,
        request: &Request,
        key: Option<Key>,
    ) -> Flow {
        match (&request.operation, key) {
            _ if !self.logged_in => self.execute_before_login(worker, request),
            (Operation::Get, Some(key)) => self.get(worker, key, &request.reply),
            _ => self.execute_other(worker, request, key),
        }
    }

    fn execute_other(&mut self, worker: &mut Worker, request: &Request, key: Option<Key>) -> Flow {
        let (reply, out) = (&request.reply, &mut self.output);
        match (&request.operation, key) {
            (Operation::Put(put), Some(key)) => self.put(worker, key, put, reply),
            (Operation::Fetch(fetch), Some(key)) => return self.fetch(worker, key, fetch, reply),
            (Operation::Delete(delete), Some(key)) => self.delete(worker, key, delete, reply),
            (Operation::Count(change), Some(key)) => self.count(worker, key, change, reply),
            (Operation::Describe, Some(key)) => self.describe(worker, key, request),
            (&Operation::Oversized { unconditional }, Some(key)) => {
                let refusal = worker
                    .service
                    .store
                    .refuse_too_large(key, unconditional, worker.now);
                self.refuse(worker, refusal, reply);
            }
            (Operation::EndOfValues, _) => reply.done(out, "END"),
            (Operation::Admin(admin), _) => return self.administer(worker, admin, reply),
            (Operation::SaslMechanisms | Operation::SaslPlain(_), _) => {
                return self.execute_sasl(worker, request);
            }
            (&Operation::Reject(fault), _) => return self.reject(worker, fault, reply),
            (&Operation::Close(fault), _) => return self.quit(worker, fault, reply),
            _ => return self.execute_with_base64_key(worker, request),
        }
        Flow::Next
    }

    fn execute_with_base64_key(&mut self, worker: &mut Worker, request: &Request) -> Flow {
        let mut decoded = [0; MAX_KEY_BYTES + 2];
        match BASE64_STANDARD.decode_slice(request.key, &mut decoded) {
            Ok(len @ 1..=MAX_KEY_BYTES) => {
                let key = worker.service.store.key(&decoded[..len]);
                self.execute(worker, request, Some(key))
            }
            _ => self.reject(worker, Fault::BAD_BASE64, &request.reply),
        }
    }

    #[cold]
    fn execute_before_login(&mut self, worker: &mut Worker, request: &Request) -> Flow {
        let reply = &request.reply;
        match (&request.operation, reply) {
            (Operation::Put(put), Reply::Line { .. }) if put.is_unconditional() => {
                let verdict = worker.service.logins.check_text(put.value);
                self.conclude_login(worker, verdict, reply)
            }
            (Operation::SaslMechanisms | Operation::SaslPlain(_), _) => {
                self.execute_sasl(worker, request)
            }
            // Binary clients ask for the protocol level to learn whether they can log in.
            (Operation::Admin(Admin::Version), Reply::Binary(_)) => {
                self.administer(worker, &Admin::Version, reply)
            }
            (&Operation::Close(fault), _) => self.quit(worker, fault, reply),
            _ => self.reject(worker, Fault::NOT_LOGGED_IN, reply),
        }
    }

    fn execute_sasl(&mut self, worker: &Worker, request: &Request) -> Flow {
        let (logins, reply) = (&worker.service.logins, &request.reply);
        match request.operation {
            _ if !logins.are_required() => self.reject(worker, Fault::UNKNOWN, reply),
            Operation::SaslPlain(message) => {
                self.conclude_login(worker, logins.check_sasl(message), reply)
            }
            _ => {
                reply.text(&mut self.output, "", "PLAIN");
                Flow::Next
            }
        }
    }

    fn conclude_login(
        &mut self,
        worker: &Worker,
        verdict: Result<(), Fault>,
        reply: &Reply,
    ) -> Flow {
        worker.tally.add(Counter::auth_cmds, 1);
        worker
            .tally
            .add(Counter::auth_errors, usize::from(verdict.is_err()));
        self.logged_in = verdict.is_ok();
        match (verdict, reply) {
            (Ok(()), Reply::Binary(_)) => reply.text(&mut self.output, "", "Authenticated"),
            (Ok(()), _) => reply.done(&mut self.output, "STORED"),
            (Err(fault), _) => reply.fail(&mut self.output, fault),
        }
        Flow::Next
    }

    pub(super) fn reject(&mut self, worker: &Worker, fault: Fault, reply: &Reply) -> Flow {
        worker.tally.add(Counter::bad_requests, 1);
        reply.fail(&mut self.output, fault);
        Flow::Failed
    }

    fn quit(&mut self, worker: &Worker, fault: Option<Fault>, reply: &Reply) -> Flow {
        match (fault, reply) {
            (Some(fault), _) => {
                worker
                    .tally
                    .add(Counter::long_lines, usize::from(fault == Fault::LONG_LINE));
                self.reject(worker, fault, reply);
            }
            (None, Reply::Binary(_)) => reply.done(&mut self.output, ""),
            (None, _) => {}
        }
        Flow::Close
    }

    #[inline]
    fn get(&mut self, worker: &mut Worker, key: Key, reply: &Reply) -> Flow {
        let (store, now) = (&worker.service.store, worker.now);
        let (contests, room) = (matches!(reply, Reply::Meta(_)), self.room(reply));
        let outcome = store.get_or_contest(key, contests, room, now, |item| {
            worker.tally.add_hit(item);
            reply.found(&mut self.output, item, now);
        });
        match outcome {
            Ok(()) => self.note_reply_written(),
            Err(Miss::Contested) => {
                let claim = Some(Claim::default());
                self.fetch(
                    worker,
                    key,
                    &Fetch {
                        claim,
                        ..Fetch::default()
                    },
                    reply,
                )
            }
            Err(Miss::Longer(len)) => {
                self.reserve_and_retry(worker, len, |c, w| c.get(w, key, reply))
            }
            Err(miss) => self.miss(worker, miss, Counter::get_misses, key, reply),
        }
    }

    fn fetch(&mut self, worker: &mut Worker, key: Key, fetch: &Fetch, reply: &Reply) -> Flow {
        let room = self.room(reply);
        let (tally, now) = (&worker.tally, worker.now);
        let misses = if fetch.touch.is_some() {
            Counter::touch_misses
        } else {
            Counter::get_misses
        };
        let outcome = worker
            .service
            .store
            .fetch(key, fetch, room, now, |fetched| {
                reply.fetched(&mut self.output, &fetched, now);
                if fetched.vivified {
                    tally.add(misses, 1);
                } else if fetch.touch.is_some() {
                    tally.add_to_class(fetched.item.class(), ClassCounter::touch_hits);
                } else {
                    tally.add_hit(fetched.item);
                }
            });
        match outcome {
            Ok(()) => self.note_reply_written(),
            Err(Miss::Longer(len)) => {
                self.reserve_and_retry(worker, len, |c, w| c.fetch(w, key, fetch, reply))
            }
            Err(miss) => self.miss(worker, miss, misses, key, reply),
        }
    }

    /// The longest value whose item may be answered now.
    #[inline]
    fn room(&self, reply: &Reply) -> usize {
        if reply.carries_value() {
            self.reserved.next_reply.max(SMALL_BYTES)
        } else {
            usize::MAX
        }
    }

    #[inline]
    fn note_reply_written(&mut self) -> Flow {
        self.reserved.output += std::mem::take(&mut self.reserved.next_reply);
        Flow::Next
    }

    /// Asks the budget for room for a large value, and reads it again if there is some.
    #[cold]
    fn reserve_and_retry(
        &mut self,
        worker: &mut Worker,
        len: usize,
        read: impl FnOnce(&mut Self, &mut Worker) -> Flow,
    ) -> Flow {
        // A client that is not reading holds one large value at most.
        if self.is_sending() {
            return Flow::Retry(Wait::Output);
        }
        worker
            .service
            .budget
            .release(std::mem::take(&mut self.reserved.next_reply), worker.now);
        if !self.reserve(worker, len) {
            return Flow::Retry(Wait::Budget);
        }
        self.reserved.next_reply = len;
        worker.buffers.enlarge(&mut self.output, len);
        read(self, worker)
    }

    #[inline]
    fn miss(
        &mut self,
        worker: &Worker,
        miss: Miss,
        counter: Counter,
        key: Key,
        reply: &Reply,
    ) -> Flow {
        if let Miss::Refused(refusal) = miss {
            self.refuse(worker, refusal, reply);
            return Flow::Failed;
        }
        worker.tally.add(counter, 1);
        if miss == Miss::Expired {
            worker.tally.add(Counter::get_expired, 1);
        }
        reply.missed(&mut self.output, key.bytes());
        Flow::Next
    }

    #[inline]
    fn put(&mut self, worker: &Worker, key: Key, put: &Put, reply: &Reply) {
        let tally = &worker.tally;
        let outcome = worker.service.store.put(key, put, worker.now);
        let compared = put.compare_cas.is_some();
        // Each outcome is counted once. `Counters::totals` sums them into `cmd_set`.
        match outcome {
            Ok(stored) if compared => tally.add_to_class(stored.class, ClassCounter::cas_hits),
            Ok(stored) => tally.add_to_class(stored.class, ClassCounter::cmd_set),
            Err(Refusal::Exists(class)) => tally.add_to_class(class, ClassCounter::cas_badval),
            Err(Refusal::NotFound) => tally.add(Counter::cas_misses, 1),
            Err(refusal) => {
                tally.add(Counter::cmd_set, 1);
                tally.add_refusal(refusal);
            }
        }
        reply.stored(&mut self.output, put, outcome);
    }

    fn delete(&mut self, worker: &Worker, key: Key, delete: &Delete, reply: &Reply) {
        match worker.service.store.delete(key, delete, worker.now) {
            Ok(class) => {
                worker.tally.add_to_class(class, ClassCounter::delete_hits);
                reply.deleted(&mut self.output);
            }
            Err(refusal) => {
                let missed = matches!(refusal, Refusal::NotFound | Refusal::Exists(_));
                worker
                    .tally
                    .add(Counter::delete_misses, usize::from(missed));
                self.refuse(worker, refusal, reply);
            }
        }
    }

    fn count(&mut self, worker: &Worker, key: Key, change: &Arithmetic, reply: &Reply) {
        let (hits, misses) = if change.decrement {
            (ClassCounter::decr_hits, Counter::decr_misses)
        } else {
            (ClassCounter::incr_hits, Counter::incr_misses)
        };
        match worker.service.store.count(key, change, worker.now) {
            Ok(counted) => {
                match counted.old_expiry {
                    Some(_) => worker.tally.add_to_class(counted.stored.class, hits),
                    None => worker.tally.add(misses, 1),
                }
                reply.counted(&mut self.output, counted, worker.now);
            }
            Err(refusal) => {
                worker
                    .tally
                    .add(misses, usize::from(refusal == Refusal::NotFound));
                self.refuse(worker, refusal, reply);
            }
        }
    }

    fn describe(&mut self, worker: &Worker, key: Key, request: &Request) {
        worker.tally.add(Counter::cmd_meta, 1);
        let (out, now) = (&mut self.output, worker.now);
        let unnoticed = Fetch {
            unnoticed: true,
            ..Fetch::default()
        };
        let mut write = |item: Item| dump::write_description(out, request.key, item, now);
        let found = worker
            .service
            .store
            .fetch(key, &unnoticed, usize::MAX, now, |f| write(f.item));
        if found.is_err() {
            Reply::LINE.done(out, "EN");
        }
    }

    fn refuse(&mut self, worker: &Worker, refusal: Refusal, reply: &Reply) {
        worker.tally.add_refusal(refusal);
        reply.refused(&mut self.output, refusal);
    }
}
