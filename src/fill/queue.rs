//! The keys that requests are waiting for.
//!
//! The loops add keys to the open batch. The source takes that whole batch whenever it is ready for
//! more, so batches grow with the load, and a lone request is not held back.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Condvar, Mutex};
use std::task::Waker;
use std::time::Duration;

use crate::clock::Now;
use crate::store::KeyBytes;
use crate::sync::{NO_PANIC, lock};

/// A request's place in the queue.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    batch: u64,
    /// The uptime at which the request stops waiting.
    deadline_ms: u64,
}

impl Ticket {
    /// Whether the request has waited for as long as it may.
    pub fn is_overdue(self, now: Now) -> bool {
        self.deadline_ms <= now.uptime_ms()
    }
}

/// A batch of keys that the source has taken, and has yet to answer.
#[must_use = "requests wait until the batch is answered"]
#[derive(Default)]
pub struct Wanted {
    number: u64,
    keys: Vec<KeyBytes>,
    /// The loops whose requests wait for the batch.
    loops: Vec<usize>,
}

impl Wanted {
    /// The keys, sorted and without repeats.
    pub fn keys(&self) -> &[KeyBytes] {
        &self.keys
    }
}

/// The batches on their way from the loops to the source.
pub struct Queue {
    /// How long a request may wait.
    timeout_ms: u64,
    state: Mutex<State>,
    /// Signalled when the open batch gets its first key, and when the queue closes.
    has_work: Condvar,
    /// The batches with lower numbers have been answered.
    answered: AtomicU64,
}

#[derive(Default)]
struct State {
    open: Wanted,
    /// The earliest deadline in each batch that has keys and no answer, oldest batch first.
    deadlines_ms: VecDeque<u64>,
    /// By loop.
    wakers: Vec<Option<Waker>>,
    is_closed: bool,
}

impl Queue {
    /// Without a `timeout`, requests wait until they are answered or the queue closes.
    pub fn new(timeout: Option<Duration>) -> Self {
        Self {
            timeout_ms: timeout.map_or(u64::MAX, |timeout| timeout.as_millis() as u64),
            state: Mutex::default(),
            has_work: Condvar::new(),
            answered: AtomicU64::new(0),
        }
    }

    /// Has the loop woken when a batch that it waits for is answered.
    pub fn set_waker(&self, thread: usize, waker: Waker) {
        let wakers = &mut lock(&self.state).wakers;
        wakers.resize(wakers.len().max(thread + 1), None);
        wakers[thread] = Some(waker);
    }

    /// Adds keys for a request of the loop `thread`, unless the source is already late with an earlier
    /// batch. So a source that hangs delays only the first few requests, and the queue stays short.
    pub fn ask(&self, keys: Vec<KeyBytes>, thread: usize, now: Now) -> Option<Ticket> {
        let mut state = lock(&self.state);
        let is_late = (state.deadlines_ms.front()).is_some_and(|&ms| ms <= now.uptime_ms());
        if is_late || state.is_closed {
            return None;
        }
        let deadline_ms = now.uptime_ms().saturating_add(self.timeout_ms);
        if state.open.loops.is_empty() {
            state.deadlines_ms.push_back(deadline_ms);
            self.has_work.notify_one();
        }
        if !state.open.loops.contains(&thread) {
            state.open.loops.push(thread);
        }
        state.open.keys.extend(keys);
        let batch = state.open.number;
        Some(Ticket { batch, deadline_ms })
    }

    /// Whether the source has answered the ticket's batch, or never will.
    pub fn is_answered(&self, ticket: Ticket) -> bool {
        ticket.batch < self.answered.load(Ordering::Acquire)
    }

    /// Whether any request has asked for a key.
    pub fn has_been_asked(&self) -> bool {
        let open = &lock(&self.state).open;
        open.number > 0 || !open.loops.is_empty()
    }

    /// Takes the open batch, after waiting up to `patience` for it to have a key.
    pub fn take(&self, patience: Duration) -> Option<Wanted> {
        let is_idle = |state: &mut State| state.open.loops.is_empty() && !state.is_closed;
        let woken = (self.has_work).wait_timeout_while(lock(&self.state), patience, is_idle);
        let (mut state, _) = woken.expect(NO_PANIC);
        if state.open.loops.is_empty() {
            return None;
        }
        let mut wanted = std::mem::take(&mut state.open);
        state.open.number = wanted.number + 1;
        drop(state);
        wanted.keys.sort_unstable();
        wanted.keys.dedup();
        Some(wanted)
    }

    /// Ends the wait for the oldest batch that has been taken.
    pub fn answer(&self, wanted: Wanted) {
        let mut state = lock(&self.state);
        state.deadlines_ms.pop_front();
        (self.answered).fetch_max(wanted.number + 1, Ordering::Release);
        let waker = |&thread: &usize| state.wakers.get(thread)?.clone();
        let wakers = Vec::from_iter(wanted.loops.iter().filter_map(waker));
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }

    /// Ends every wait, for good.
    pub fn close(&self) {
        let mut state = lock(&self.state);
        (state.open, state.is_closed) = (Wanted::default(), true);
        self.answered.store(u64::MAX, Ordering::Release);
        self.has_work.notify_all();
        state.wakers.drain(..).flatten().for_each(Waker::wake);
    }
}
