//! Signals that wake background threads, either to do work or to stop.

use std::sync::{Condvar, Mutex};
use std::time::Duration;

use crate::sync::{NO_PANIC, Wakeup, lock};

/// Tells background threads to stop. Once the signal has been raised, it stays raised.
#[derive(Default)]
pub struct StopSignal {
    raised: Mutex<bool>,
    changed: Condvar,
}

impl StopSignal {
    /// Raises the signal, and wakes every thread that is in [`Self::sleep`].
    pub fn raise(&self) {
        *lock(&self.raised) = true;
        self.changed.notify_all();
    }

    /// Returns whether the signal has been raised.
    pub fn is_raised(&self) -> bool {
        *lock(&self.raised)
    }

    /// Sleeps for `time`, or until the signal is raised. Returns `Wakeup::Stop` if it has been
    /// raised.
    pub fn sleep(&self, time: Duration) -> Wakeup {
        let woken = (self.changed).wait_timeout_while(lock(&self.raised), time, |raised| !*raised);
        match *woken.expect(NO_PANIC).0 {
            true => Wakeup::Stop,
            false => Wakeup::Work,
        }
    }
}

/// Wakes one thread when there is work for it. Any number of rings that come while the thread is
/// working cause only one more wake-up.
#[derive(Default)]
pub struct Doorbell {
    state: Mutex<Bell>,
    changed: Condvar,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Bell {
    #[default]
    Quiet,
    /// The thread is asleep in `wait`.
    Awaited,
    Rung,
    Closed,
}

impl Doorbell {
    /// Tells the thread that there is work.
    pub fn ring(&self) {
        let mut state = lock(&self.state);
        if *state != Bell::Closed && std::mem::replace(&mut *state, Bell::Rung) == Bell::Awaited {
            drop(state);
            self.changed.notify_one();
        }
    }

    /// Tells the thread to stop. From then on, [`Self::wait`] returns `Wakeup::Stop`.
    pub fn close(&self) {
        *lock(&self.state) = Bell::Closed;
        self.changed.notify_one();
    }

    /// Waits until the doorbell is rung or closed.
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
