//! From the events of a trace to the counts of a load, and the ceiling that they imply.
//!
//! A write is *shared* unless its thread was also the last to write that cache line, since the line must
//! otherwise be taken from another core. A *lock* is a word that a thread changes atomically from 0 and
//! then back to 0, which is true of the locks of Rust and of the C library.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::trace::{TraceEvent, TraceEventKind};

/// What the model assumes: the time in which a core takes a line from another, and that of an instruction.
const SHARED_WRITE_NS: f64 = 100.0;
const INSTRUCTION_NS: f64 = 0.25;

/// The use of one lock, or of one cache line. Only one core at a time can have either.
#[derive(Clone, Copy, Default)]
pub struct Contention {
    pub count: u64,
    busy_ns: f64,
    /// An instruction that has used it.
    pub code: u64,
}

/// All that has happened in one phase.
#[derive(Default)]
pub struct PhaseCounts {
    pub instructions: u64,
    pub locks: BTreeMap<u64, Contention>,
    pub lines: BTreeMap<u64, Contention>,
}

/// The uses of all the locks, or of all the lines.
pub fn total(usages: &BTreeMap<u64, Contention>) -> u64 {
    usages.values().map(|usage| usage.count).sum()
}

/// The lock or the line that has been used most often.
pub fn busiest(usages: &BTreeMap<u64, Contention>) -> Contention {
    let most = usages.values().max_by_key(|usage| usage.count);
    most.copied().unwrap_or_default()
}

impl PhaseCounts {
    /// The longest that any one lock or line has been busy. No number of cores can do the phase faster.
    pub fn serial_ns(&self) -> f64 {
        let usages = self.locks.values().chain(self.lines.values());
        usages.map(|usage| usage.busy_ns).fold(0.0, f64::max)
    }
}

/// Follows a trace, in which only one thread at a time is between its marks.
#[derive(Default)]
pub struct Counter {
    /// The phases that have ended.
    pub phases: Vec<PhaseCounts>,
    current: PhaseCounts,
    last_writers: HashMap<u64, u64>,
    shared_writes: u64,
    began_at_instruction: u64,
    /// The locks that the thread holds, each with the model's time at which it was taken.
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
