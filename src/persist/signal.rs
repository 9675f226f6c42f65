//! Wakes background threads, to work or to stop.

use std::sync::{Condvar, Mutex};
use std::time::Duration;

use crate::sync::{NO_PANIC, Wakeup, lock};

/// Once raised it stays so.
#[derive(Default)]
pub struct StopSignal {
    raised: Mutex<bool>,
    changed: Condvar,
}

impl StopSignal {
    /// Wakes every thread that waits for it, and stays raised.
    pub fn raise(&self) {
        *lock(&self.raised) = true;
        self.changed.notify_all();
    }

    /// Whether the threads are to end.
    pub fn is_raised(&self) -> bool {
        *lock(&self.raised)
    }

    /// Sleeps, but not past a stop.
    pub fn sleep(&self, time: Duration) -> Wakeup {
        let woken = (self.changed).wait_timeout_while(lock(&self.raised), time, |raised| !*raised);
        match *woken.expect(NO_PANIC).0 {
            true => Wakeup::Stop,
            false => Wakeup::Work,
        }
    }
}

/// Calls one thread to its work. Rings that come while it works count as one.
#[derive(Default)]
pub struct Doorbell {
    state: Mutex<Bell>,
    changed: Condvar,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Bell {
    #[default]
    Quiet,
    /// The thread sleeps.
    Awaited,
    Rung,
    Closed,
}

impl Doorbell {
    /// Says that there is work.
    pub fn ring(&self) {
        let mut state = lock(&self.state);
        if *state != Bell::Closed && std::mem::replace(&mut *state, Bell::Rung) == Bell::Awaited {
            drop(state);
            self.changed.notify_one();
        }
    }

    /// Has the waiting thread end.
    pub fn close(&self) {
        *lock(&self.state) = Bell::Closed;
        self.changed.notify_one();
    }

    /// Waits for a ring, or until it is closed.
    pub fn wait(&self) -> Wakeup {
        let mut state = lock(&self.state);
        loop {
            match *state {
                Bell::Closed => return Wakeup::Stop,
                Bell::Rung => {
                    *state = Bell::Quiet;
                    return Wakeup::Work;
                }
                Bell::Quiet | Bell::Awaited => *state = Bell::Awaited,
            }
            state = self.changed.wait(state).expect(NO_PANIC);
        }
    }
}
