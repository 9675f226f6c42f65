//! Decides whether the history of one key is linearizable. It is if each call can be given an
//! instant between its start and its end, such that a cache that ran the calls one by one in that
//! order would have given the same answers.
//!
//! The checker sweeps through time, and keeps the set of all states that the key can be in. When a
//! call ends, it extends each state by every sequence of calls in progress that ends with that
//! call.

use std::collections::HashSet;

/// Identifies a value. No two writes produce the same id, so an id also stands for a CAS token.
pub type ValueId = u64;

/// A command together with its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AnsweredCommand {
    Set(ValueId),
    Read(ValueId),
    Swapped {
        old: ValueId,
        new: ValueId,
    },
    NotSwapped {
        old: ValueId,
    },
    Appended {
        piece: u64,
    },
    Incremented {
        by: u64,
        to: ValueId,
    },
    Deleted,
    /// A flush. Its reply does not show whether the key had an item.
    Flushed,
    /// Any command that found no item.
    Missed,
}

#[derive(Clone, Copy, Debug)]
pub struct Call {
    /// The client's number, below 64. A client has at most one call in progress on each key.
    pub client: usize,
    /// When the call began. Both `start` and `end` are ticks of a counter that all clients share.
    pub start: u64,
    pub end: u64,
    pub step: AnsweredCommand,
}

/// Whether an item may vanish without a delete or a flush. An item that has vanished must never
/// come back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Eviction {
    Allowed,
    Forbidden,
}

pub fn appended(version: ValueId, piece: u64) -> ValueId {
    (version.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)).wrapping_add(piece)
}

impl AnsweredCommand {
    /// Returns what the key holds after this command, or `None` if the answer is impossible while
    /// the key holds `held`.
    fn apply(self, held: Option<ValueId>, eviction: Eviction) -> Option<Option<ValueId>> {
        match (self, held) {
            (Self::Set(new), _) => Some(Some(new)),
            (Self::Flushed, _) => Some(None),
            (Self::Missed, _) => (held.is_none() || eviction == Eviction::Allowed).then_some(None),
            (_, None) => None,
            (Self::Read(seen), Some(now)) => (seen == now).then_some(held),
            (Self::Swapped { old, new }, Some(now)) => (old == now).then_some(Some(new)),
            (Self::NotSwapped { old }, Some(now)) => (old != now).then_some(held),
            (Self::Appended { piece }, Some(now)) => Some(Some(appended(now, piece))),
            (Self::Incremented { by, to }, Some(now)) => (now + by == to).then_some(Some(to)),
            (Self::Deleted, Some(_)) => Some(None),
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct SearchState {
    held: Option<ValueId>,
    /// A bit for each client whose call in progress has taken effect.
    done: u64,
}

/// Checks the history of a key that is absent at the start. The error is the first call whose
/// answer no order of the calls explains.
pub fn check(history: &[Call], eviction: Eviction) -> Result<(), Call> {
    let events = history
        .iter()
        .flat_map(|call| [(call.start, call), (call.end, call)]);
    let mut events: Vec<_> = events.collect();
    events.sort_by_key(|&(tick, _)| tick);

    let mut states = HashSet::from([SearchState::default()]);
    let mut in_progress = Vec::new();
    for (tick, call) in events {
        if tick == call.start {
            in_progress.push(call);
            continue;
        }
        states = finish(call, states, &in_progress, eviction);
        in_progress.retain(|other| other.client != call.client);
        if states.is_empty() {
            return Err(*call);
        }
    }
    Ok(())
}

/// Returns the states that can follow from `states` once `call` has taken effect.
fn finish(
    call: &Call,
    mut states: HashSet<SearchState>,
    in_progress: &[&Call],
    eviction: Eviction,
) -> HashSet<SearchState> {
    let bit = |call: &Call| 1 << call.client;
    let mut unexplored: Vec<SearchState> = states.iter().copied().collect();
    let mut finished = HashSet::new();
    while let Some(SearchState { held, done }) = unexplored.pop() {
        if done & bit(call) != 0 {
            let done = done ^ bit(call);
            finished.insert(SearchState { held, done });
            continue;
        }
        for next in in_progress.iter().filter(|next| done & bit(next) == 0) {
            let done = done | bit(next);
            let state = next
                .step
                .apply(held, eviction)
                .map(|held| SearchState { held, done });
            unexplored.extend(state.filter(|&state| states.insert(state)));
        }
    }
    finished
}
