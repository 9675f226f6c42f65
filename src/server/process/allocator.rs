//! Keeps the C allocator from holding on to memory that connections have given back.

#![allow(unsafe_code)]

/// Makes every large buffer a mapping of its own. Left alone, glibc raises this threshold to the
/// largest buffer ever freed, and then keeps the peak of each thread for good.
pub(crate) fn return_large_buffers_at_once() {
    // SAFETY: this only sets a number, and no other thread exists yet.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 256 << 10);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 << 20);
    }
}

/// Gives the heap's free memory back to the system, for a process that stays without its server.
pub(crate) fn return_free_memory() {
    // SAFETY: this touches no memory that is in use.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
