//! What the loops share with the thread that hands their connections over to a new process.

use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Condvar, Mutex};

use crate::connection::Suspended;
use crate::stats::Peer;
use crate::sync::{NO_PANIC, lock};

/// A connection on its way to another loop, in this process or in the new process of an upgrade.
pub struct Migrant {
    pub peer: Arc<Peer>,
    /// The state of the connection. `None` if nothing has been read from the socket yet.
    pub suspended: Option<Suspended>,
}

/// The channel by which connections leave for a new process, and the count of loops that may still
/// run requests.
pub struct Transit {
    state: Mutex<TransitState>,
    halted: Condvar,
}

struct TransitState {
    serving_loops: usize,
    /// Set from the start of a hand-over until every loop has halted. By then each loop has its own
    /// clone, so the channel closes when the last loop has finished.
    exit: Option<Sender<Migrant>>,
}

impl Transit {
    /// Creates the state for `threads` loops, all of which count as serving.
    pub fn new(threads: usize) -> Self {
        Self {
            state: Mutex::new(TransitState {
                serving_loops: threads,
                exit: None,
            }),
            halted: Condvar::new(),
        }
    }

    /// Begins a hand-over, and returns the channel on which the loops deliver their connections.
    /// The channel closes when every loop has given up all its connections.
    pub fn open(&self) -> Receiver<Migrant> {
        let (exit, migrants) = mpsc::channel();
        lock(&self.state).exit = Some(exit);
        migrants
    }

    /// Returns the channel to which a stopping loop sends its connections. `None` means that there
    /// is no hand-over, and the loop must close them.
    pub fn exit(&self) -> Option<Sender<Migrant>> {
        lock(&self.state).exit.clone()
    }

    /// Notes that a loop accepts no more connections and runs no more requests. Each loop calls
    /// this once.
    pub fn note_halted(&self) {
        lock(&self.state).serving_loops -= 1;
        self.halted.notify_all();
    }

    /// Whether every loop has halted, so that none will pass a connection to another any more.
    pub fn all_have_halted(&self) -> bool {
        lock(&self.state).serving_loops == 0
    }

    /// Waits until every loop has halted.
    pub fn wait_until_halted(&self) {
        let state = (self.halted).wait_while(lock(&self.state), |it| it.serving_loops > 0);
        state.expect(NO_PANIC).exit = None;
    }
}
