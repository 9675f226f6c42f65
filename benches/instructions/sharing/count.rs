//! Turns the events of a trace into the counts of a load, and into the ceiling on throughput that
//! those counts imply.
//!
//! A write is *shared* if another thread was the last to write that cache line, because the line
//! must then be fetched from another core. The first write to a line also counts as shared. A
//! *lock* is a word that a thread atomically changes from 0 and then back to 0, as the locks of
//! Rust and of the C library do.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::trace::{TraceEvent, TraceEventKind};

/// The time that the model assumes for a core to take a cache line from another core.
/// `INSTRUCTION_NS` is the time that it assumes for one instruction.
const SHARED_WRITE_NS: f64 = 100.0;
const INSTRUCTION_NS: f64 = 0.25;

/// How often and for how long one lock or one cache line was used. Only one core at a time can hold
/// a lock or write a line.
#[derive(Clone, Copy, Default)]
pub struct Contention {
    pub count: u64,
    busy_ns: f64,
    /// The address of an instruction that used the lock or the line.
    pub code: u64,
}

/// The counts of one phase, which is either the warm-up or the measurement of a load.
#[derive(Default)]
pub struct PhaseCounts {
    pub instructions: u64,
    pub locks: BTreeMap<u64, Contention>,
    pub lines: BTreeMap<u64, Contention>,
}

/// Returns the total number of uses of all the locks, or all the cache lines, in `usages`.
pub fn total(usages: &BTreeMap<u64, Contention>) -> u64 {
    usages.values().map(|usage| usage.count).sum()
}

/// Returns the lock or the cache line that was used most often.
pub fn busiest(usages: &BTreeMap<u64, Contention>) -> Contention {
    let most = usages.values().max_by_key(|usage| usage.count);
    most.copied().unwrap_or_default()
}

impl PhaseCounts {
    /// Returns the longest time for which any single lock or cache line was busy. No number of
    /// cores can finish the phase in less time.
    pub fn serial_ns(&self) -> f64 {
        let usages = self.locks.values().chain(self.lines.values());
        usages.map(|usage| usage.busy_ns).fold(0.0, f64::max)
    }
}

/// Adds up the events of a trace. It relies on only one thread at a time being between
/// `marks::begin` and `marks::end`.
#[derive(Default)]
pub struct Counter {
    /// The phases that have ended.
    pub phases: Vec<PhaseCounts>,
    current: PhaseCounts,
    last_writers: HashMap<u64, u64>,
    shared_writes: u64,
    began_at_instruction: u64,
    /// The locks that the traced thread holds, each with the modelled time at which it was taken.
    held: Vec<(TraceEvent, f64)>,
}

impl Counter {
    pub fn add(&mut self, event: TraceEvent) {
        let now_ns = event.instructions as f64 * INSTRUCTION_NS
            + self.shared_writes as f64 * SHARED_WRITE_NS;
        let note = |usages: &mut BTreeMap<u64, Contention>, event: &TraceEvent, busy_ns| {
            let usage = usages.entry(event.address).or_default();
            (usage.count, usage.code) = (usage.count + 1, event.code);
            usage.busy_ns += busy_ns;
        };
        match event.kind {
            TraceEventKind::Begin => self.began_at_instruction = event.instructions,
            TraceEventKind::End => {
                self.current.instructions += event.instructions - self.began_at_instruction;
                self.held.clear();
            }
            TraceEventKind::Phase => self.phases.push(std::mem::take(&mut self.current)),
            TraceEventKind::Write => {
                if self.last_writers.insert(event.address, event.thread) != Some(event.thread) {
                    self.shared_writes += 1;
                    note(&mut self.current.lines, &event, SHARED_WRITE_NS);
                }
            }
            TraceEventKind::FromZero => self.held.push((event, now_ns)),
            TraceEventKind::ToZero => {
                if let Some(place) =
                    (self.held.iter()).rposition(|(it, _)| it.address == event.address)
                {
                    let (taken, taken_at_ns) = self.held.remove(place);
                    note(&mut self.current.locks, &taken, now_ns - taken_at_ns);
                }
            }
        }
    }
}
