//! Explains why a ring could not be made, and what to do about it.

use std::{fs, io};

/// Returns the likely cause of a failure to set up a ring, with its remedy, as text for the
/// operator.
pub fn diagnose(error: &io::Error) -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let disabled = matches!(read("/proc/sys/kernel/io_uring_disabled").trim(), "1" | "2");
    let filtered = read("/proc/self/status").contains("Seccomp:\t2");
    let cause = match error.raw_os_error() {
        Some(libc::EPERM) if disabled => {
            "the sysctl kernel.io_uring_disabled forbids it; set that to 0"
        }
        Some(libc::EPERM | libc::ENOSYS | libc::EACCES) if filtered => {
            "a seccomp filter forbids it; allow io_uring_setup, io_uring_enter and io_uring_register"
        }
        Some(libc::ENOMEM) => {
            "the locked-memory limit is too low; raise it with ulimit -l or LimitMEMLOCK="
        }
        Some(libc::ENOSYS | libc::EINVAL) => {
            "the kernel is too old or built without it; use Linux 6.1 or later"
        }
        Some(libc::EMFILE | libc::ENFILE) => {
            "the open-file limit is too low; raise it with ulimit -n"
        }
        _ => "the system refuses it; check the security policy of the host",
    };
    format!("{cause} ({error})")
}
