//! Keeps the C allocator from holding on to memory that connections have given back.

#![allow(unsafe_code)]

/// Makes glibc give every large buffer a mapping of its own, which goes back to the system when the
/// buffer is freed. By default glibc raises the threshold for that to the largest buffer ever
/// freed, and then keeps each thread's peak memory for good.
pub(crate) fn return_large_buffers_at_once() {
    // SAFETY: the calls only set parameters of the allocator, and no other thread exists yet.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 256 << 10);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 << 20);
    }
}

/// Gives the heap's free memory back to the system. The keeper of an upgrade calls this once its
/// server is gone.
pub(crate) fn return_free_memory() {
    // SAFETY: this touches no memory that is in use.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
