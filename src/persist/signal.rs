//! Tells background threads to stop, and wakes those that sleep.

use std::sync::{Condvar, Mutex};
use std::time::Duration;

use super::lock;

/// Once raised it stays so.
#[derive(Default)]
pub struct StopSignal {
    raised: Mutex<bool>,
    changed: Condvar,
}

impl StopSignal {
    pub fn raise(&self) {
        *lock(&self.raised) = true;
        self.changed.notify_all();
    }

    pub fn is_raised(&self) -> bool {
        *lock(&self.raised)
    }

    /// Sleeps, but not past a stop. True if the thread is to go on.
    pub fn sleep(&self, time: Duration) -> bool {
        let woken = (self.changed).wait_timeout_while(lock(&self.raised), time, |raised| !*raised);
        !*woken.expect("a panic ends the process").0
    }
}
