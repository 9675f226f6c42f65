//! The state that each thread keeps for itself, so that compressing and expanding take no lock and
//! allocate nothing.
//!
//! Reading and writing have separate state, because a write may have to expand an old value while
//! it still holds its new block.

use std::cell::RefCell;
use std::sync::Arc;

use super::codec::{Compressor, Expander};
use super::header::Slot;
use super::meter::Stopwatch;
use super::screen::Backoff;
use super::view::View;

/// A thread's state for expanding values.
#[derive(Default)]
pub struct Reading {
    pub view: Arc<View>,
    pub expander: Expander,
    pub stopwatch: Stopwatch,
}

/// A thread's state for compressing values.
#[derive(Default)]
pub struct Writing {
    pub view: Arc<View>,
    pub compressor: Compressor,
    pub stopwatch: Stopwatch,
    /// The backoff for values that fail the screen.
    pub screening: Backoff,
    /// For each dictionary's slot, the backoff for values that the dictionary fails to shrink.
    pub by_slot: [Backoff; Slot::COUNT],
}

thread_local! {
    static READING: RefCell<Reading> = RefCell::default();
    static WRITING: RefCell<Writing> = RefCell::default();
}

/// Calls `work` with the calling thread's state for expanding. The state is borrowed meanwhile, so
/// `work` must not expand another value.
#[inline]
pub fn with_reading<T>(work: impl FnOnce(&mut Reading) -> T) -> T {
    READING.with_borrow_mut(work)
}

/// Calls `work` with the calling thread's state for compressing. The state is borrowed meanwhile,
/// so `work` must not compress another value.
#[inline]
pub fn with_writing<T>(work: impl FnOnce(&mut Writing) -> T) -> T {
    WRITING.with_borrow_mut(work)
}

/// Frees the calling thread's zstd contexts and its references to dictionaries. A thread calls this
/// before it goes idle for long.
pub fn free_thread_contexts() {
    READING.set(Reading::default());
    WRITING.set(Writing::default());
}
