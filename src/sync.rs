//! What threads use to wait for each other.
//!
//! A panic ends the process, so no lock is ever found poisoned, and no joined thread has panicked.

use std::cell::Cell;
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
