//! The clients of `watch`. Each has a bounded queue of lines, so a slow one loses lines and delays nobody.

use std::io::Write;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use slab::Slab;

use super::stat::Stat;
use crate::clock::Now;
use crate::protocol::{Event, Topics};
use crate::store::EvictionLog;
use crate::sync::lock;

/// The lines that wait for one watcher.
const QUEUE_BYTES: usize = 256 << 10;

/// All watchers of the server.
pub struct Watchers {
    /// Those of all watchers together.
    topics: AtomicU8,
    evictions: Arc<EvictionLog>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    queues: Slab<Queue>,
    line: Vec<u8>,
    events: u64,
    sent: u64,
    skipped: u64,
}

struct Queue {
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

    fn state(&self) -> MutexGuard<'_, State> {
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
        let key = state.queues.insert(Queue {
            topics,
            lines: Vec::new(),
            skipped: 0,
        });
        self.publish_topics(&state);
        let watchers = Arc::clone(self);
        Watcher { watchers, key }
    }

    fn publish_topics(&self, state: &State) {
        let all =
            (state.queues.iter()).fold(Topics::default(), |all, (_, it)| all.union(it.topics));
        self.topics.store(all.0, Relaxed);
        self.evictions
            .set_enabled(all.intersects(Topics::EVICTIONS));
    }

    /// Gives the event's line to those who watch its topic.
    pub fn publish(&self, event: &Event, now: Now) {
        if self.want(event.topic()) {
            self.state().publish(event, now);
        }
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

impl State {
    fn publish(&mut self, event: &Event, now: Now) {
        self.events += 1;
        self.line.clear();
        let (seconds, micros, number) =
            (now.unix_seconds(), now.unix_ms() % 1000 * 1000, self.events);
        writeln!(self.line, "ts={seconds}.{micros:06} gid={number} {event}")
            .expect("a Vec takes every write");
        let queues = self.queues.iter_mut().map(|(_, queue)| queue);
        for queue in queues.filter(|queue| queue.topics.intersects(event.topic())) {
            if queue.skipped == 0 && queue.lines.len() + self.line.len() <= QUEUE_BYTES {
                queue.lines.extend_from_slice(&self.line);
                self.sent += 1;
            } else {
                queue.skipped += 1;
                self.skipped += 1;
            }
        }
    }
}

impl Watcher {
    /// Moves its lines to `out`, and then says how many it has lost.
    pub fn take_lines(&self, out: &mut Vec<u8>, now: Now) {
        let state = &mut *self.watchers.state();
        let (evictions, lost) = self.watchers.evictions.take();
        (evictions.iter()).for_each(|it| state.publish(&Event::Eviction(it), now));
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
