//! What the loops share with the thread that hands their connections over to a new process.

use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Condvar, Mutex};

use crate::connection::Suspended;
use crate::stats::Peer;
use crate::sync::{NO_PANIC, lock};

/// A connection on its way to another loop, of this process or of the next.
pub struct Migrant {
    pub peer: Arc<Peer>,
    /// `None` if nothing has been read from the socket yet.
    pub suspended: Option<Suspended>,
}

/// The way out for connections, and the count of loops that may still run requests.
pub struct Transit {
    state: Mutex<TransitState>,
    halted: Condvar,
}

struct TransitState {
    serving_loops: usize,
    /// From the start of a hand-over until every loop has halted and has its own clone.
    exit: Option<Sender<Migrant>>,
}

impl Transit {
    /// For so many loops.
    pub fn new(threads: usize) -> Self {
        Self {
            state: Mutex::new(TransitState {
                serving_loops: threads,
                exit: None,
            }),
            halted: Condvar::new(),
        }
    }

    /// Begins a hand-over. The receiver ends when every loop has given up all its connections.
    pub fn open(&self) -> Receiver<Migrant> {
        let (exit, migrants) = mpsc::channel();
        lock(&self.state).exit = Some(exit);
        migrants
    }

    /// Where a loop that has been told to stop sends its connections. `None` if it is to close them.
    pub fn exit(&self) -> Option<Sender<Migrant>> {
        lock(&self.state).exit.clone()
    }

    /// Says that a loop accepts no more connections and runs no more requests. Each loop says it once.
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
