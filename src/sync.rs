//! Helpers for threads: locking, ending the process on a panic, and keeping each thread's data in
//! cache lines of its own.
//!
//! A panic ends the process, so no lock is ever found poisoned, and no joined thread has panicked.

use std::cell::Cell;
use std::ops::Deref;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Mutex, MutexGuard, Once};

/// The message for `expect` on a call that can fail only after another thread's panic.
pub const NO_PANIC: &str = "a panic ends the process";

/// Wraps the work of a server thread, so that a panic in the thread ends the process before
/// anything unwinds. Unwinding would release the lock on a half-made change, and free buffers that
/// the kernel still uses.
///
/// The first call installs a panic hook for this purpose. If a program that embeds the server
/// replaces the hook later, the process still ends, but only after the thread has unwound.
pub fn abort_on_panic<T>(work: impl FnOnce() -> T) -> impl FnOnce() -> T {
    thread_local!(static IS_SERVER_THREAD: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let earlier = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            earlier(panic);
            if IS_SERVER_THREAD.get() {
                std::process::abort();
            }
        }));
    });
    || {
        IS_SERVER_THREAD.set(true);
        panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| std::process::abort())
    }
}

/// Locks the mutex, which cannot be poisoned because a panic ends the process.
#[inline(always)]
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect(NO_PANIC)
}

/// Why a background thread's wait has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wakeup {
    /// The timeout has passed, or the thread has work to do.
    Work,
    Stop,
}

/// A value that shares its cache lines with no other value. It is aligned to 128 bytes, because
/// processors fetch 64-byte lines in pairs.
#[derive(Default)]
#[repr(align(128))]
pub struct Padded<T>(pub T);

impl<T> Deref for Padded<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.0
    }
}

thread_local! {
    /// The number of the loop that this thread runs. Other threads have a number beyond all loops.
    static LOOP: Cell<usize> = const { Cell::new(usize::MAX) };
}

/// Records that this thread runs the loop `number`. The number selects the thread's value in every
/// [`PerLoop`].
pub fn enter_loop(number: usize) {
    LOOP.set(number);
}

/// One value for each loop, and one more that all other threads share. Any thread may use any of
/// the values, so the choice of a value affects only speed.
pub struct PerLoop<T>(Box<[Padded<T>]>);

impl<T: Default> PerLoop<T> {
    /// Creates default values for `loops` loops, and one for the other threads.
    pub fn new(loops: usize) -> Self {
        Self((0..=loops).map(|_| Padded::default()).collect())
    }

    /// Returns the calling thread's value.
    pub fn own(&self) -> &T {
        &self.0[LOOP.get().min(self.0.len() - 1)]
    }

    /// Iterates over the values of all threads.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|padded| &padded.0)
    }
}
