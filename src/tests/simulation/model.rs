//! A model of what each key should hold, and so of the replies that a request may get.
//!
//! A cache may evict, so the reply for a missing key is always allowed too. Each such loss is
//! counted, and the store must report at least as many evictions.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::workload::{SimulatedCommand, SimulatedRequest, SimulatedWrite};
use crate::store::{Mode, Options};

#[derive(Debug)]
pub enum ExpectedOutcome {
    /// A hit, with the item's flags and value.
    Hit(u32, Rc<[u8]>),
    Miss,
    Number(u64),
    Stored,
    Deleted,
    Flushed,
    NotStored,
    Exists,
    NotFound,
    NotNumeric,
    TooLarge,
    NoMemory,
}

#[derive(Clone)]
struct ExpectedItem {
    /// The value, or `None` for the hold that a `delete` with a time leaves.
    value: Option<Rc<[u8]>>,
    flags: u32,
    /// The CAS value, which is known only if a client chose it.
    cas: Option<u64>,
    expires_ms: u64,
    /// The number of the request that wrote the item.
    written_by: u64,
}

/// A command that takes several turns, and has begun.
pub struct ModelJob {
    began_with: u64,
    listed: BTreeSet<Vec<u8>>,
}

#[derive(Default)]
pub struct CacheModel {
    entries: BTreeMap<String, ExpectedItem>,
    flush_at_ms: Option<u64>,
    /// For each flushed prefix, the number of the last request that may have run while the flush
    /// was under way.
    prefix_flushes: BTreeMap<String, u64>,
    /// The prefixes whose flushes have begun and have not been answered yet.
    flushing: Vec<String>,
    now_ms: u64,
    max_value_bytes: usize,
    evictions: bool,
    pub requests: u64,
    pub values_read: u64,
    pub losses: u64,
}

impl CacheModel {
    pub fn new(options: &Options) -> Self {
        Self {
            max_value_bytes: options.max_value_bytes,
            evictions: options.evictions,
            ..Self::default()
        }
    }

    pub fn set_time(&mut self, now_ms: u64) {
        self.now_ms = now_ms;
        if self.flush_at_ms.take_if(|at_ms| *at_ms <= now_ms).is_some() {
            self.entries.clear();
        }
    }

    fn entry(&self, key: &str) -> Option<&ExpectedItem> {
        (self.entries.get(key)).filter(|entry| self.now_ms < entry.expires_ms)
    }

    fn expiry(&self, ttl: u32) -> u64 {
        match ttl {
            0 => u64::MAX,
            _ => self.now_ms + u64::from(ttl) * 1000,
        }
    }

    /// Checks the reply to a request that has run, and removes it from the front of `replies`.
    /// Returns false if the request is a job whose reply is incomplete. The caller must then check
    /// it again later, with the same `job`.
    pub fn check(
        &mut self,
        request: &SimulatedRequest,
        job: &mut Option<ModelJob>,
        replies: &mut &[u8],
    ) -> bool {
        self.requests += u64::from(job.is_none());
        match request.command {
            SimulatedCommand::FlushPrefix
            | SimulatedCommand::Dump
            | SimulatedCommand::Other(..) => {
                return self.check_job(request, job, replies);
            }
            SimulatedCommand::Flush { delay } => {
                assert!(request.take_reply(&ExpectedOutcome::Flushed, replies));
                self.flush_at_ms = (delay > 0).then(|| self.expiry(delay));
                self.entries.retain(|_, _| delay > 0);
            }
            _ => self.check_keyed(request, replies),
        }
        true
    }

    fn check_keyed(&mut self, request: &SimulatedRequest, replies: &mut &[u8]) {
        let (key, known) = (&request.key, self.entry(&request.key).cloned());
        let mut cases = vec![
            self.apply(request, known.clone()),
            self.apply(request, None),
        ];
        if !self.evictions {
            let removes =
                matches!(request.command, SimulatedCommand::Put(write) if write.is_unconditional());
            cases.push((
                ExpectedOutcome::NoMemory,
                known
                    .clone()
                    .filter(|entry| !removes || entry.value.is_none()),
            ));
        }
        let Some(case) = (cases.iter()).position(|case| request.take_reply(&case.0, replies))
        else {
            let expected = format!("{:?}", cases[0].0);
            panic!(
                "{:?} {:?} on {key}: expected {expected:.200}, got {}",
                request.protocol,
                request.command,
                replies[..replies.len().min(400)].escape_ascii()
            );
        };
        // A missing hold does not count as a loss, nor does an item that a `flush_prefix` may have
        // removed.
        let lost = known.filter(|entry| case == 1 && entry.value.is_some());
        self.losses += u64::from(lost.is_some_and(|entry| !self.may_be_flushed(key, &entry)));
        let (outcome, entry) = cases.swap_remove(case);
        self.values_read += u64::from(matches!(outcome, ExpectedOutcome::Hit(..)));
        match entry {
            Some(entry) => self.entries.insert(key.clone(), entry),
            None => self.entries.remove(key),
        };
    }

    fn may_be_flushed(&self, key: &str, entry: &ExpectedItem) -> bool {
        let overlapped = |(prefix, &until): (&String, &u64)| {
            key.starts_with(prefix) && entry.written_by <= until
        };
        self.flushing.iter().any(|prefix| key.starts_with(prefix))
            || self.prefix_flushes.iter().any(overlapped)
    }

    /// Returns the outcome of a request on a key that holds `old`, and what the key holds
    /// afterwards.
    fn apply(
        &self,
        request: &SimulatedRequest,
        old: Option<ExpectedItem>,
    ) -> (ExpectedOutcome, Option<ExpectedItem>) {
        if let SimulatedCommand::Put(write) = request.command {
            return self.apply_write(write, &request.value, old);
        }
        let Some((value, mut entry)) = old.clone().and_then(|e| Some((e.value.clone()?, e))) else {
            return match request.command {
                SimulatedCommand::Get { .. } | SimulatedCommand::GetAndTouch { .. } => {
                    (ExpectedOutcome::Miss, old)
                }
                _ => (ExpectedOutcome::NotFound, old),
            };
        };
        let outcome = match request.command {
            SimulatedCommand::GetAndTouch { ttl } => {
                entry.expires_ms = self.expiry(ttl);
                ExpectedOutcome::Hit(entry.flags, value)
            }
            SimulatedCommand::Delete { hold: 0 } => return (ExpectedOutcome::Deleted, None),
            SimulatedCommand::Delete { hold } => {
                (entry.value, entry.expires_ms) = (None, self.expiry(hold));
                ExpectedOutcome::Deleted
            }
            SimulatedCommand::Increment { delta } => {
                let number = str::from_utf8(&value).ok().and_then(|v| v.parse().ok());
                let Some(number) = number.map(|number: u64| number.wrapping_add(delta)) else {
                    return (ExpectedOutcome::NotNumeric, old);
                };
                (entry.value, entry.cas) = (Some(number.to_string().as_bytes().into()), None);
                entry.written_by = self.requests;
                ExpectedOutcome::Number(number)
            }
            _ => ExpectedOutcome::Hit(entry.flags, value),
        };
        (outcome, Some(entry))
    }

    fn apply_write(
        &self,
        write: SimulatedWrite,
        value: &[u8],
        old: Option<ExpectedItem>,
    ) -> (ExpectedOutcome, Option<ExpectedItem>) {
        if value.len() > self.max_value_bytes {
            let kept = old.filter(|old| !write.is_unconditional() || old.value.is_none());
            return (ExpectedOutcome::TooLarge, kept);
        }
        let mut new = ExpectedItem {
            value: Some(value.into()),
            flags: write.flags,
            cas: write.new_cas,
            expires_ms: self.expiry(write.ttl),
            written_by: self.requests,
        };
        let live = old
            .as_ref()
            .and_then(|old| Some((old, old.value.as_deref()?)));
        match (write.mode, live, write.compare_cas) {
            (_, None, Some(_)) => return (ExpectedOutcome::NotFound, old),
            (_, Some((entry, _)), Some(cas)) if entry.cas != Some(cas) => {
                return (ExpectedOutcome::Exists, old);
            }
            (Mode::Set, ..) | (Mode::Replace, Some(_), _) => {}
            (Mode::Add, ..) if old.is_none() => {}
            (Mode::Append | Mode::Prepend, Some((entry, stored)), _)
                if stored.len() + value.len() <= self.max_value_bytes =>
            {
                let mut parts = [stored, value];
                parts.rotate_left(usize::from(write.mode == Mode::Prepend));
                new.value = Some(parts.concat().into());
                (new.flags, new.expires_ms) = (entry.flags, entry.expires_ms);
            }
            _ => return (ExpectedOutcome::NotStored, old),
        }
        (ExpectedOutcome::Stored, Some(new))
    }

    fn check_job(
        &mut self,
        request: &SimulatedRequest,
        state: &mut Option<ModelJob>,
        replies: &mut &[u8],
    ) -> bool {
        if state.is_none() && matches!(request.command, SimulatedCommand::FlushPrefix) {
            self.flushing.push(request.key.clone());
        }
        let job = state.get_or_insert_with(|| ModelJob {
            began_with: self.requests,
            listed: BTreeSet::new(),
        });
        while let Some(end) = memchr::memchr(b'\n', replies) {
            let line = String::from_utf8_lossy(&replies[..end - 1]);
            *replies = &replies[end + 1..];
            match (request.command, line.strip_prefix("mg ")) {
                (SimulatedCommand::Dump, Some(key)) => {
                    let live = self.entry(key).is_some_and(|entry| entry.value.is_some());
                    // Keys in base64 are the ones that `crowd_the_store` writes, which the model
                    // does not track.
                    assert!(live || key.ends_with(" b"), "the dump has {key}");
                    assert!(job.listed.insert(key.into()), "the dump repeats {key}");
                    continue;
                }
                (SimulatedCommand::Other(request, starts), _) => {
                    let allowed = starts.iter().any(|start| line.starts_with(start));
                    assert!(allowed, "{request} got {line}");
                }
                (SimulatedCommand::Dump, None) => assert_eq!(line, "EN"),
                _ => {
                    assert_eq!(line, "OK");
                    self.end_prefix_flush(&request.key, job.began_with);
                }
            }
            *state = None;
            return true;
        }
        false
    }

    fn end_prefix_flush(&mut self, prefix: &str, began_with: u64) {
        let place = self.flushing.iter().position(|other| other == prefix);
        let prefix = self.flushing.swap_remove(place.expect("it has begun"));
        (self.entries)
            .retain(|key, entry| !key.starts_with(&prefix) || entry.written_by > began_with);
        self.prefix_flushes.insert(prefix, self.requests);
    }
}
