//! Counts what clients do. Each thread writes only to its own counters, and `stats` sums the
//! counters of all threads.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::stat::Metric::{Command, Named, QueueHits};
use super::stat::{Stat, StatValue};
use crate::store::{ClassId, LruQueue, MAX_CLASSES, WriteError};
use crate::sync::lock;

/// Declares each counter once. The variant's name is the stat's name, and the variant's doc comment
/// is the stat's help text. A variant may be followed by `=>` and a [`Metric`](super::Metric).
macro_rules! counters {
    ($(#[$meta:meta])* $kind:ident { $($(#[doc = $help:literal])+ $name:ident $(=> $metric:expr)?,)+ }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[allow(non_camel_case_types)]
        pub enum $kind {
            $($(#[doc = $help])+ $name,)+
        }

        impl $kind {
            /// Every counter, in order.
            pub const ALL: &[Self] = &[$(Self::$name),+];

            /// Returns the counter as a stat with the value `count`.
            pub fn stat(self, count: u64) -> Stat {
                match self {
                    $(Self::$name => Stat::count(stringify!($name), count, concat!($($help),+).trim_ascii())
                        $(.shown_as($metric))?,)+
                }
            }
        }
    };
}

counters! {
    /// A count over the whole server.
    Counter {
        /// Connections accepted.
        total_connections => Named("connections_total"),
        /// Connections refused at the connection limit.
        rejected_connections => Named("connections_rejected_total"),
        /// Times that accepting paused for lack of file descriptors or memory.
        listen_disabled_num => Named("connections_listener_disabled_total"),
        /// Connections passed to a less busy or a nearer thread when they were accepted.
        connections_rebalanced,
        /// Connections closed by the idle timeout.
        idle_kicks,
        /// Connections closed because they held memory that others needed, and had stopped moving.
        stalled_kicks,
        /// Times that a write waited for memory that other connections held.
        buffer_waits,
        /// Times that a connection used up its turn.
        conn_yields => Named("connections_yielded_total"),
        /// Storage commands, also those that stored nothing.
        cmd_set => Command("set", "hit"),
        /// flush_all commands.
        cmd_flush => Command("flush", "hit"),
        /// flush_prefix commands.
        cmd_flush_prefix,
        /// me commands.
        cmd_meta,
        /// Keys that a read did not find.
        get_misses => Command("get", "miss"),
        /// Keys that a read found expired.
        get_expired,
        /// Deletes that deleted nothing.
        delete_misses => Command("delete", "miss"),
        /// Increments of a missing key.
        incr_misses => Command("incr", "miss"),
        /// Decrements of a missing key.
        decr_misses => Command("decr", "miss"),
        /// Compare-and-swaps of a missing key.
        cas_misses => Command("cas", "miss"),
        /// Touches of a missing key.
        touch_misses => Command("touch", "miss"),
        /// Keys that a read which also touches found: gat, gats, and mg with T. They are among touch_hits.
        gat_hits,
        /// Keys that a read which also touches did not find. They are among touch_misses.
        gat_misses,
        /// Writes refused for their size.
        store_too_large => Named("item_too_large_total"),
        /// Writes refused for lack of memory.
        store_no_memory => Named("item_no_memory_total"),
        /// Logins tried.
        auth_cmds,
        /// Logins that failed.
        auth_errors,
        /// Requests refused as malformed, unknown or not logged in.
        bad_requests,
        /// Connections closed for an endless line.
        long_lines,
        /// UDP replies replaced by an error for their size.
        udp_replies_refused,
        /// UDP replies that could not be sent, or found too many others waiting.
        udp_replies_dropped,
        /// Bytes of requests.
        bytes_read => Named("read_bytes_total"),
        /// Bytes of replies.
        bytes_written => Named("written_bytes_total"),
        /// TLS handshakes that failed or timed out.
        ssl_handshake_errors,
        /// TLS errors after a handshake.
        ssl_proto_errors,
        /// Times that io_uring ran out of receive buffers.
        ring_buffers_exhausted,
        /// Times that io_uring's submission queue was full.
        ring_submissions_full,
        /// Times that io_uring's completion queue overflowed.
        ring_completions_overflowed,
    }
}

counters! {
    /// A count that is kept for each class.
    ClassCounter {
        /// Reads that found an item in HOT.
        hits_to_hot => QueueHits("hot"),
        /// Reads that found an item in WARM.
        hits_to_warm => QueueHits("warm"),
        /// Reads that found an item in COLD.
        hits_to_cold => QueueHits("cold"),
        /// Reads that found an item in TEMP.
        hits_to_temp => QueueHits("temporary"),
        /// Storage commands that stored, or found another CAS value.
        cmd_set => Command("set", "hit"),
        /// Deletes that deleted.
        delete_hits => Command("delete", "hit"),
        /// Increments of an item.
        incr_hits => Command("incr", "hit"),
        /// Decrements of an item.
        decr_hits => Command("decr", "hit"),
        /// Compare-and-swaps that stored.
        cas_hits => Command("cas", "hit"),
        /// Compare-and-swaps that found another CAS value.
        cas_badval => Command("cas", "badval"),
        /// Touches of an item.
        touch_hits => Command("touch", "hit"),
    }
}

impl Counter {
    /// The counters that plain `stats` leaves out, to stay short.
    pub const ONLY_IN_METRICS: [Self; 2] = [Self::gat_hits, Self::gat_misses];
}

impl ClassCounter {
    /// The counters of hits, in the order of [`LruQueue`]. They must be consecutive variants,
    /// because `add_hit` indexes them by queue.
    pub const HITS: [Self; LruQueue::ALL.len()] = [
        Self::hits_to_hot,
        Self::hits_to_warm,
        Self::hits_to_cold,
        Self::hits_to_temp,
    ];
}

/// `CLASS_ROWS` and `ROW_SLOTS` are powers of two, so that finding a class's counter needs no
/// multiplication and no bounds check.
const CLASS_ROWS: usize = MAX_CLASSES.next_power_of_two();
const ROW_SLOTS: usize = ClassCounter::ALL.len().next_power_of_two();
const SLOTS: usize = Counter::ALL.len() + CLASS_ROWS * ROW_SLOTS;

#[inline]
fn class_slot(class_index: usize, counter: ClassCounter) -> usize {
    Counter::ALL.len() + (class_index % CLASS_ROWS) * ROW_SLOTS + counter as usize
}

/// One thread's counts.
#[repr(align(128))]
pub struct ThreadCounters([AtomicU64; SLOTS]);

impl ThreadCounters {
    /// Adds with a plain load and store. Only one thread writes, so no atomic read-modify-write is
    /// needed.
    #[inline]
    fn add_to_slot(&self, slot: usize, amount: usize) {
        let count = &self.0[slot];
        count.store(count.load(Relaxed) + amount as u64, Relaxed);
    }

    /// Adds to a counter.
    #[inline]
    pub fn add(&self, counter: Counter, amount: usize) {
        self.add_to_slot(counter as usize, amount);
    }

    /// Adds one to a counter of a size class.
    #[inline]
    pub fn add_to_class(&self, class: ClassId, counter: ClassCounter) {
        self.add_to_slot(class_slot(class.index(), counter), 1);
    }

    /// Counts a hit by its class and its queue.
    #[inline]
    pub fn add_hit(&self, class: ClassId, queue: LruQueue) {
        self.add_to_slot(
            class_slot(class.index(), ClassCounter::HITS[0]) + queue as usize,
            1,
        );
    }

    /// Counts a write that was too large or found no memory.
    pub fn add_write_error(&self, error: WriteError) {
        self.add(
            Counter::store_too_large,
            usize::from(error == WriteError::TooLarge),
        );
        self.add(
            Counter::store_no_memory,
            usize::from(error == WriteError::NoMemory),
        );
    }
}

/// The counts of all threads.
pub struct Counters {
    threads: Vec<Arc<ThreadCounters>>,
    /// The totals at the last `stats reset`. A reset cannot zero the counters, since only the
    /// thread that owns a counter may write to it.
    baseline: Mutex<CounterTotals>,
}

/// The counters of all threads, summed.
#[derive(Clone)]
pub struct CounterTotals(Vec<u64>);

impl Counters {
    /// Creates zeroed counters for `threads` threads.
    pub fn new(threads: usize) -> Self {
        let counters = |_| Arc::new(ThreadCounters([const { AtomicU64::new(0) }; SLOTS]));
        Self {
            threads: (0..threads).map(counters).collect(),
            baseline: Mutex::new(CounterTotals(vec![0; SLOTS])),
        }
    }

    /// Returns the counters of `thread`. No other thread may write to them.
    pub fn of_thread(&self, thread: usize) -> Arc<ThreadCounters> {
        Arc::clone(&self.threads[thread])
    }

    fn sum(&self, slot: usize) -> u64 {
        self.threads
            .iter()
            .map(|counters| counters.0[slot].load(Relaxed))
            .sum()
    }

    /// Returns the sums of all threads' counters since the last reset.
    pub fn totals(&self) -> CounterTotals {
        let baseline = lock(&self.baseline);
        let since_reset = |slot| self.sum(slot) - baseline.0[slot];
        let mut totals = CounterTotals((0..SLOTS).map(since_reset).collect());
        totals.sum_storage_commands();
        totals
    }

    /// Returns the hits and the misses of gets and touches since the start, ignoring any reset.
    pub(super) fn hits_and_misses(&self) -> [u64; 2] {
        let counters = (ClassCounter::HITS.into_iter()).chain([ClassCounter::touch_hits]);
        let hits = counters.flat_map(|it| (0..MAX_CLASSES).map(move |class| class_slot(class, it)));
        let misses = [Counter::get_misses, Counter::touch_misses].map(|it| self.sum(it as usize));
        [hits.map(|slot| self.sum(slot)).sum(), misses.iter().sum()]
    }

    /// Makes the totals start from zero again, for `stats reset`.
    pub fn reset(&self) {
        let mut baseline = lock(&self.baseline);
        *baseline = CounterTotals((0..SLOTS).map(|slot| self.sum(slot)).collect());
    }
}

impl CounterTotals {
    /// Adds the compare-and-swaps to `cmd_set`, and the classes' `cmd_set` to the server's.
    ///
    /// A storage command is counted under its outcome alone, so that these totals always agree.
    /// Monitoring tools subtract the CAS counts from `cmd_set` again, and would take the slightest
    /// dip in the difference for a restart.
    fn sum_storage_commands(&mut self) {
        use ClassCounter::{cas_badval, cas_hits, cmd_set};
        for index in 0..MAX_CLASSES {
            let slot = |counter| class_slot(index, counter);
            self.0[slot(cmd_set)] += self.0[slot(cas_hits)] + self.0[slot(cas_badval)];
        }
        self.0[Counter::cmd_set as usize] +=
            self.of_all_classes(cmd_set) + self.get(Counter::cas_misses);
    }

    /// Returns the total of one counter.
    pub fn get(&self, counter: Counter) -> u64 {
        self.0[counter as usize]
    }

    /// Returns a counter's total as a stat. In `stats`, `cmd_set` includes compare-and-swaps. Its
    /// metric leaves them out, because memcached_exporter shows them separately.
    pub fn stat(&self, counter: Counter) -> Stat {
        let swaps = self.of_all_classes(ClassCounter::cas_hits)
            + self.of_all_classes(ClassCounter::cas_badval)
            + self.get(Counter::cas_misses);
        let plain_sets =
            (counter == Counter::cmd_set).then(|| StatValue::Count(self.get(counter) - swaps));
        Stat {
            metric_value: plain_sets,
            ..counter.stat(self.get(counter))
        }
    }

    /// Returns a size class's counter as a stat. As in [`Self::stat`], the metric of `cmd_set`
    /// leaves out compare-and-swaps.
    pub fn class_stat(&self, class: ClassId, counter: ClassCounter) -> Stat {
        let count = |counter| self.of_class(class, counter);
        let swaps = count(ClassCounter::cas_hits) + count(ClassCounter::cas_badval);
        let plain_sets =
            (counter == ClassCounter::cmd_set).then(|| StatValue::Count(count(counter) - swaps));
        Stat {
            metric_value: plain_sets,
            ..counter.stat(count(counter))
        }
    }

    /// Returns the total of one counter for a size class.
    pub fn of_class(&self, class: ClassId, counter: ClassCounter) -> u64 {
        self.0[class_slot(class.index(), counter)]
    }

    /// Returns the total of one counter over all size classes.
    pub fn of_all_classes(&self, counter: ClassCounter) -> u64 {
        (0..MAX_CLASSES)
            .map(|index| self.0[class_slot(index, counter)])
            .sum()
    }
}
