//! What each thread keeps for itself, so that compressing and expanding take no lock and allocate nothing.
//!
//! Reading and writing are apart, because a write may have to expand an old value while it holds its block.

use std::cell::RefCell;
use std::sync::Arc;

use super::codec::{Compressor, Expander};
use super::header::Slot;
use super::meter::Stopwatch;
use super::screen::Backoff;
use super::view::View;

/// A thread's means to expand values.
#[derive(Default)]
pub struct Reading {
    pub view: Arc<View>,
    pub expander: Expander,
    pub stopwatch: Stopwatch,
}

/// A thread's means to compress values.
#[derive(Default)]
pub struct Writing {
    pub view: Arc<View>,
    pub compressor: Compressor,
    pub stopwatch: Stopwatch,
    /// Follows all values that the screen has looked at.
    pub screening: Backoff,
    /// Follows the values that each dictionary has been tried on.
    pub by_slot: [Backoff; Slot::COUNT],
}

thread_local! {
    static READING: RefCell<Reading> = RefCell::default();
    static WRITING: RefCell<Writing> = RefCell::default();
}

/// Lends the calling thread's means to expand. `work` must not expand another value.
#[inline]
pub fn with_reading<T>(work: impl FnOnce(&mut Reading) -> T) -> T {
    READING.with_borrow_mut(work)
}

/// Lends the calling thread's means to compress. `work` must not compress another value.
#[inline]
pub fn with_writing<T>(work: impl FnOnce(&mut Writing) -> T) -> T {
    WRITING.with_borrow_mut(work)
}

/// Frees the calling thread's contexts and its hold on dictionaries, for a thread that is about to rest.
pub fn free_thread_contexts() {
    READING.set(Reading::default());
    WRITING.set(Writing::default());
}
