//! The clients of the `watch` command. Each watcher has a bounded queue of lines, so a slow watcher
//! loses lines and delays nobody.

use std::io::Write;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use slab::Slab;

use super::stat::Stat;
use crate::clock::Now;
use crate::protocol::{LineStart, ReadEvent, Topics, WatchEvent};
use crate::store::EvictionLog;
use crate::sync::lock;

/// The most bytes of lines that may wait for one watcher.
const QUEUE_BYTES: usize = 256 << 10;

/// All watchers of the server.
pub struct Watchers {
    /// The union of the topics of all watchers.
    topics: AtomicU8,
    evictions: Arc<EvictionLog>,
    state: Mutex<WatchersState>,
}

#[derive(Default)]
struct WatchersState {
    queues: Slab<WatcherQueue>,
    /// The lines that are being copied to the watchers' queues. The buffer is kept to reuse its
    /// allocation.
    lines: Vec<u8>,
    events: u64,
    sent: u64,
    skipped: u64,
}

struct WatcherQueue {
    topics: Topics,
    lines: Vec<u8>,
    /// The number of lines that were lost after the last line in `lines`.
    skipped: u64,
}

/// One watcher's registration. Dropping it removes the watcher.
pub struct Watcher {
    watchers: Arc<Watchers>,
    key: usize,
}

impl Watchers {
    /// Creates an empty set of watchers. `evictions` is the log in which the store records
    /// evictions.
    pub fn new(evictions: Arc<EvictionLog>) -> Arc<Self> {
        Arc::new(Self {
            topics: AtomicU8::new(0),
            evictions,
            state: Mutex::default(),
        })
    }

    fn state(&self) -> MutexGuard<'_, WatchersState> {
        lock(&self.state)
    }

    /// Returns whether anybody watches one of `topics`.
    #[inline]
    pub fn want(&self, topics: Topics) -> bool {
        Topics(self.topics.load(Relaxed)).intersects(topics)
    }

    /// Registers a watcher, which receives the events of `topics` from this call on.
    pub fn add(self: &Arc<Self>, topics: Topics) -> Watcher {
        let mut state = self.state();
        let key = state.queues.insert(WatcherQueue {
            topics,
            lines: Vec::new(),
            skipped: 0,
        });
        self.publish_topics(&state);
        let watchers = Arc::clone(self);
        Watcher { watchers, key }
    }

    fn publish_topics(&self, state: &WatchersState) {
        let all =
            (state.queues.iter()).fold(Topics::default(), |all, (_, it)| all.union(it.topics));
        self.topics.store(all.0, Relaxed);
        self.evictions
            .set_enabled(all.intersects(Topics::EVICTIONS));
    }

    /// Queues the event's line for every watcher of its topic.
    pub fn publish(&self, event: &WatchEvent, now: Now) {
        if self.want(event.topic()) {
            self.state().publish(event, now);
        }
    }

    /// Queues a line for each of `reads`, which came from the socket `descriptor`, for every
    /// watcher of `fetchers`. The lock is taken once for all the reads.
    pub fn publish_reads(&self, reads: &[ReadEvent], descriptor: i32, now: Now) {
        if reads.is_empty() || !self.want(Topics::FETCHERS) {
            return;
        }
        let (start, mut state) = (LineStart::new(now), self.state());
        state.offer(
            Topics::FETCHERS,
            reads.len() as u64,
            |lines, first_number| {
                for (read, number) in reads.iter().zip(first_number..) {
                    read.write_line(lines, &start, number, descriptor);
                }
            },
        );
    }

    /// Returns the watchers' lines of `stats`.
    #[rustfmt::skip]
    pub(super) fn stats(&self) -> [Stat; 3] {
        let state = self.state();
        [
            Stat::level("log_watchers", state.queues.len(), "Clients of the watch command."),
            Stat::count("log_watcher_sent", state.sent, "Lines queued for watchers."),
            Stat::count("log_watcher_skipped", state.skipped, "Lines that slow watchers lost."),
        ]
    }
}

impl WatchersState {
    fn publish(&mut self, event: &WatchEvent, now: Now) {
        self.offer(event.topic(), 1, |lines, number| {
            event.write_line(lines, &LineStart::new(now), number)
        });
    }

    /// Queues the lines of `count` events for each watcher of the topic that has room for all of
    /// them. `write` formats the lines, and is given the number of the first. It is not called if
    /// every watcher of the topic is already losing lines.
    #[inline(always)]
    fn offer(&mut self, topic: Topics, count: u64, write: impl FnOnce(&mut Vec<u8>, u64)) {
        let is_listening =
            |queue: &WatcherQueue| queue.topics.intersects(topic) && queue.skipped == 0;
        self.lines.clear();
        if self.queues.iter().any(|(_, queue)| is_listening(queue)) {
            write(&mut self.lines, self.events + 1);
        }
        self.events += count;
        for (_, queue) in &mut self.queues {
            if is_listening(queue) && queue.lines.len() + self.lines.len() <= QUEUE_BYTES {
                queue.lines.extend_from_slice(&self.lines);
                self.sent += count;
            } else if queue.topics.intersects(topic) {
                queue.skipped += count;
                self.skipped += count;
            }
        }
    }
}

impl Watcher {
    /// Moves the watcher's queued lines to `out`. If lines were lost, a `[skipped: N]` line
    /// follows.
    pub fn take_lines(&self, out: &mut Vec<u8>, now: Now) {
        let state = &mut *self.watchers.state();
        let (evictions, lost) = self.watchers.evictions.take();
        (evictions.iter()).for_each(|it| state.publish(&WatchEvent::Eviction(it), now));
        for (_, queue) in &mut state.queues {
            let lost = lost * u64::from(queue.topics.intersects(Topics::EVICTIONS));
            (queue.skipped, state.skipped) = (queue.skipped + lost, state.skipped + lost);
        }
        let queue = &mut state.queues[self.key];
        out.append(&mut queue.lines);
        if let skipped @ 1.. = std::mem::take(&mut queue.skipped) {
            writeln!(out, "[skipped: {skipped}]").expect("a Vec takes every write");
        }
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        let mut state = self.watchers.state();
        state.queues.remove(self.key);
        self.watchers.publish_topics(&state);
    }
}
