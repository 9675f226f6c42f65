//! The clients of `watch`. Each has a bounded queue of lines, so a slow one loses lines and delays nobody.

use std::io::Write;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use slab::Slab;

use super::stat::Stat;
use crate::clock::Now;
use crate::protocol::{LineStart, ReadEvent, Topics, WatchEvent};
use crate::store::EvictionLog;
use crate::sync::lock;

/// The lines that wait for one watcher.
const QUEUE_BYTES: usize = 256 << 10;

/// All watchers of the server.
pub struct Watchers {
    /// Those of all watchers together.
    topics: AtomicU8,
    evictions: Arc<EvictionLog>,
    state: Mutex<WatchersState>,
}

#[derive(Default)]
struct WatchersState {
    queues: Slab<WatcherQueue>,
    /// The lines that are being given out. The buffer is kept for its allocation.
    lines: Vec<u8>,
    events: u64,
    sent: u64,
    skipped: u64,
}

struct WatcherQueue {
    topics: Topics,
    lines: Vec<u8>,
    /// Lines that were lost after those.
    skipped: u64,
}

/// One watcher's place among them, until it is dropped.
pub struct Watcher {
    watchers: Arc<Watchers>,
    key: usize,
}

impl Watchers {
    /// `evictions` is the store's.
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

    /// Whether anybody watches one of these.
    #[inline]
    pub fn want(&self, topics: Topics) -> bool {
        Topics(self.topics.load(Relaxed)).intersects(topics)
    }

    /// The watcher sees what happens from now on.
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

    /// Gives the event's line to those who watch its topic.
    pub fn publish(&self, event: &WatchEvent, now: Now) {
        if self.want(event.topic()) {
            self.state().publish(event, now);
        }
    }

    /// The same for reads that have come on the socket `descriptor`. They share one taking of the lock.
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

    /// For `stats`.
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

    /// Gives the lines of `count` events to each watcher of the topic who has room for all of them. `write`
    /// is told the number of the first line, and is not called if every such watcher is behind.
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
    /// Moves its lines to `out`, and then says how many it has lost.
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
