//! What threads use to wait for each other, and to stay out of each other's cache lines.
//!
//! A panic ends the process, so no lock is ever found poisoned, and no joined thread has panicked.

use std::cell::Cell;
use std::ops::Deref;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Mutex, MutexGuard, Once};

/// What to `expect` of a call that fails only after another thread's panic.
pub const NO_PANIC: &str = "a panic ends the process";

/// Wraps the work of one of the server's threads, so that a panic in it ends the process before anything
/// unwinds. Unwinding would unlock a change that is half made, and free buffers that the kernel still uses.
///
/// That takes a panic hook. If a program that embeds the server replaces the hook later, the process
/// still ends, but only after the thread has unwound.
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

/// A value that shares its cache lines with no other. Processors fetch lines in pairs of 128 bytes.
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

/// Says that this thread runs the loop with the given number, which picks its part of a [`PerLoop`].
pub fn enter_loop(number: usize) {
    LOOP.set(number);
}

/// A value for each loop, and one more for all other threads together. Any thread may use any of the
/// values, so the choice of one affects only speed.
pub struct PerLoop<T>(Box<[Padded<T>]>);

impl<T: Default> PerLoop<T> {
    /// For so many loops.
    pub fn new(loops: usize) -> Self {
        Self((0..=loops).map(|_| Padded::default()).collect())
    }

    /// The value of the calling thread.
    pub fn own(&self) -> &T {
        &self.0[LOOP.get().min(self.0.len() - 1)]
    }

    /// Every value.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|padded| &padded.0)
    }
}
