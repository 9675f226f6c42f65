//! What threads use to wait for each other.
//!
//! A panic ends the process, so no lock is ever found poisoned, and no joined thread has panicked.

use std::sync::{Mutex, MutexGuard};

/// What to `expect` of a call that fails only after another thread's panic.
pub const NO_PANIC: &str = "a panic ends the process";

/// Waits for the lock.
#[inline(always)]
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect(NO_PANIC)
}

/// Why a background thread's wait has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wakeup {
    /// Its time is up, or it has work.
    Work,
    Stop,
}
