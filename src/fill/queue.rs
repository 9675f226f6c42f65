//! The queue of keys that requests are waiting for.
//!
//! The event loops add keys to the *open* batch. The source takes that whole batch whenever it is
//! ready for more, so batches grow with the load, and a lone request is not delayed.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Condvar, Mutex};
use std::task::Waker;
use std::time::Duration;

use crate::clock::Now;
use crate::store::KeyBytes;
use crate::sync::{NO_PANIC, lock};

/// A request waits for up to this many timeouts as long as the source keeps answering. Such a
/// source is not hanging but has many keys to fetch, and going ahead without it would turn hits
/// into misses.
const MAX_TIMEOUTS: u64 = 5;

/// Identifies the batch that a request is waiting for.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    batch: u64,
    /// The uptime at which the request asked for its keys, in milliseconds.
    asked_at_ms: u64,
}

/// A batch of keys that requests are waiting for. Once the source has taken a batch, it must answer
/// that batch.
#[must_use = "requests wait until the batch is answered"]
#[derive(Default)]
pub struct Wanted {
    number: u64,
    keys: Vec<KeyBytes>,
    /// The numbers of the event loops whose requests wait for the batch.
    loops: Vec<usize>,
}

impl Wanted {
    /// Returns the keys, sorted and without duplicates.
    pub fn keys(&self) -> &[KeyBytes] {
        &self.keys
    }
}

/// Passes batches of wanted keys from the event loops to the source.
pub struct FetchQueue {
    /// How long a request waits for a source that is silent.
    timeout_ms: u64,
    /// The uptime at which the source last answered for any wanted key.
    heard_at_ms: AtomicU64,
    state: Mutex<FetchQueueState>,
    /// Signalled when the open batch gets its first key, and when the queue closes.
    has_work: Condvar,
    /// The number of the first batch that has not been answered.
    answered: AtomicU64,
}

#[derive(Default)]
struct FetchQueueState {
    open: Wanted,
    /// For each unanswered batch that has keys, the uptime at which it got its first key. The
    /// oldest batch is first.
    begun_at_ms: VecDeque<u64>,
    /// The waker of each event loop, indexed by the loop's number.
    wakers: Vec<Option<Waker>>,
    is_closed: bool,
}

impl FetchQueue {
    /// Creates an empty queue. Without a `timeout`, requests wait until they are answered or the
    /// queue closes.
    pub fn new(timeout: Option<Duration>) -> Self {
        Self {
            timeout_ms: timeout.map_or(u64::MAX, |timeout| timeout.as_millis() as u64),
            heard_at_ms: AtomicU64::new(0),
            state: Mutex::default(),
            has_work: Condvar::new(),
            answered: AtomicU64::new(0),
        }
    }

    /// Registers the waker of the event loop `thread`, which is woken whenever a batch that it
    /// waits for is answered.
    pub fn set_waker(&self, thread: usize, waker: Waker) {
        let wakers = &mut lock(&self.state).wakers;
        wakers.resize(wakers.len().max(thread + 1), None);
        wakers[thread] = Some(waker);
    }

    /// Adds keys to the open batch for a request of the event loop `thread`, and returns a ticket.
    /// Returns `None` if the queue has closed, or if the source is already late with a batch. A
    /// source that hangs therefore delays only the first few requests, and the queue stays short.
    pub fn ask(&self, keys: Vec<KeyBytes>, thread: usize, now: Now) -> Option<Ticket> {
        let mut state = lock(&self.state);
        let is_late =
            (state.begun_at_ms.front()).is_some_and(|&ms| self.is_too_long_since(ms, now));
        if is_late || state.is_closed {
            return None;
        }
        let asked_at_ms = now.uptime_ms();
        if state.open.loops.is_empty() {
            state.begun_at_ms.push_back(asked_at_ms);
            self.has_work.notify_one();
        }
        if !state.open.loops.contains(&thread) {
            state.open.loops.push(thread);
        }
        state.open.keys.extend(keys);
        let batch = state.open.number;
        Some(Ticket { batch, asked_at_ms })
    }

    /// Returns whether the source has answered the ticket's batch. This is also true once the queue
    /// has closed.
    pub fn is_answered(&self, ticket: Ticket) -> bool {
        ticket.batch < self.answered.load(Ordering::Acquire)
    }

    /// Returns whether the ticket's request has waited for as long as it may.
    pub fn is_overdue(&self, ticket: Ticket, now: Now) -> bool {
        self.is_too_long_since(ticket.asked_at_ms, now)
    }

    fn is_too_long_since(&self, asked_at_ms: u64, now: Now) -> bool {
        let waited_ms = now.uptime_ms().saturating_sub(asked_at_ms);
        let silent_ms = (now.uptime_ms()).saturating_sub(self.heard_at_ms.load(Ordering::Relaxed));
        waited_ms.min(silent_ms) >= self.timeout_ms || waited_ms / MAX_TIMEOUTS >= self.timeout_ms
    }

    /// Notes that the source has answered for some of the wanted keys.
    pub fn note_progress(&self, now: Now) {
        self.heard_at_ms.store(now.uptime_ms(), Ordering::Relaxed);
    }

    /// Returns whether any request has ever asked for a key.
    pub fn has_been_asked(&self) -> bool {
        let open = &lock(&self.state).open;
        open.number > 0 || !open.loops.is_empty()
    }

    /// Takes the open batch. If it has no keys, waits up to `patience` for the first key, and
    /// returns `None` if none comes.
    pub fn take(&self, patience: Duration) -> Option<Wanted> {
        let is_idle = |state: &mut FetchQueueState| state.open.loops.is_empty() && !state.is_closed;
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

    /// Marks a batch as answered, and wakes the event loops that wait for it. It must be the oldest
    /// unanswered batch.
    pub fn answer(&self, wanted: Wanted) {
        let mut state = lock(&self.state);
        state.begun_at_ms.pop_front();
        (self.answered).fetch_max(wanted.number + 1, Ordering::Release);
        let waker = |&thread: &usize| state.wakers.get(thread)?.clone();
        let wakers = Vec::from_iter(wanted.loops.iter().filter_map(waker));
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }

    /// Closes the queue for good, and wakes all waiting requests and the source.
    pub fn close(&self) {
        let mut state = lock(&self.state);
        (state.open, state.is_closed) = (Wanted::default(), true);
        self.answered.store(u64::MAX, Ordering::Release);
        self.has_work.notify_all();
        state.wakers.drain(..).flatten().for_each(Waker::wake);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(uptime_ms: u64) -> Now {
        Now::new(uptime_ms, 0)
    }

    fn ask(queue: &FetchQueue, uptime_ms: u64) -> Option<Ticket> {
        queue.ask(vec![KeyBytes::from_iter(*b"k")], 0, at(uptime_ms))
    }

    #[test]
    fn nobody_waits_for_a_silent_source_after_the_timeout_until_it_answers() {
        let queue = FetchQueue::new(Some(Duration::from_millis(100)));
        let ticket = ask(&queue, 1000).unwrap();
        let wanted = queue.take(Duration::ZERO).unwrap();
        assert!(!queue.is_overdue(ticket, at(1099)) && queue.is_overdue(ticket, at(1100)));
        assert!(ask(&queue, 1100).is_none());
        queue.answer(wanted);
        let next = ask(&queue, 1200).unwrap();
        assert!(queue.is_answered(ticket) && !queue.is_answered(next));
    }

    #[test]
    fn a_source_that_keeps_answering_is_waited_for_longer_but_not_for_ever() {
        let queue = FetchQueue::new(Some(Duration::from_millis(100)));
        let ticket = ask(&queue, 1000).unwrap();
        queue.note_progress(at(1250));
        assert!(!queue.is_overdue(ticket, at(1349)) && queue.is_overdue(ticket, at(1350)));
        queue.note_progress(at(1499));
        assert!(!queue.is_overdue(ticket, at(1499)) && queue.is_overdue(ticket, at(1500)));
    }
}
