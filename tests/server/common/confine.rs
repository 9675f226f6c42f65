//! Restrictions that a test puts on its own child, between the fork and the exec.

#![allow(unsafe_code)]

use std::io;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Output};

use nix::sys::resource::{Resource, setrlimit};
use nix::unistd::{Gid, alarm, setgroups};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use super::PATIENCE;

const CAP_SYS_RESOURCE: libc::c_ulong = 24;

/// Sets a limit that the child cannot raise, even as root.
pub fn limit(command: &mut Command, resource: Resource, limit: u64) -> &mut Command {
    // SAFETY: the closure only makes two system calls, and neither call keeps a pointer.
    unsafe {
        command.pre_exec(move || {
            // Drop the capability to raise limits. This call fails for an ordinary user, who does
            // not have the capability anyway.
            libc::prctl(libc::PR_CAPBSET_DROP, CAP_SYS_RESOURCE, 0, 0, 0);
            Ok(setrlimit(resource, limit, limit)?)
        })
    }
}

/// Runs a program that should end by itself, and returns its output. An alarm ends the program
/// after [`PATIENCE`], so a server that starts where it should refuse fails its test in time.
pub fn run_to_end(command: &mut Command) -> Output {
    let set_alarm = || {
        alarm::set(PATIENCE.as_secs() as u32);
        Ok(())
    };
    // SAFETY: the closure makes one system call.
    unsafe { command.pre_exec(set_alarm) }.output().unwrap()
}

/// Returns whether io_uring rings count against the locked-memory limit. That depends on the
/// kernel's version, so a child with a limit of 0 tries to make a ring.
pub fn rings_count_as_locked_memory() -> bool {
    const NOBODY: u32 = 65534;
    let mut command = Command::new("true");
    if nix::unistd::geteuid().is_root() {
        command.uid(NOBODY);
    }
    limit(&mut command, Resource::RLIMIT_MEMLOCK, 0);
    // SAFETY: making a ring takes only system calls, and allocates nothing.
    unsafe { command.pre_exec(|| io_uring::IoUring::new(16).map(drop)) };
    match command.status() {
        Err(error) if error.raw_os_error() == Some(libc::ENOMEM) => true,
        outcome => outcome.map(|_| false).unwrap(),
    }
}

/// Refuses io_uring as the default profiles of container runtimes do.
pub fn forbid_io_uring(command: &mut Command) -> &mut Command {
    let calls = [
        libc::SYS_io_uring_setup,
        libc::SYS_io_uring_enter,
        libc::SYS_io_uring_register,
    ];
    forbid(command, &calls)
}

/// Makes these system calls fail with `EPERM` in the child.
pub fn forbid<'a>(command: &'a mut Command, calls: &[i64]) -> &'a mut Command {
    let filter = SeccompFilter::new(
        calls.iter().map(|&call| (call, Vec::new())).collect(),
        SeccompAction::Allow,
        SeccompAction::Errno(libc::EPERM as u32),
        std::env::consts::ARCH.try_into().unwrap(),
    );
    let program = BpfProgram::try_from(filter.unwrap()).unwrap();
    let install =
        move || seccompiler::apply_filter(&program).map_err(|_| io::Error::last_os_error());
    // SAFETY: installing a compiled filter makes two system calls, and allocates nothing.
    unsafe { command.pre_exec(install) }
}

/// Gives the child one supplementary group. Only root may do that.
pub fn join_group(command: &mut Command, group: u32) -> &mut Command {
    // SAFETY: the closure makes one system call, which only reads the list of groups.
    unsafe { command.pre_exec(move || Ok(setgroups(&[Gid::from_raw(group)])?)) }
}

/// Gives the child no huge pages, as a kernel with none to spare would.
pub fn deny_huge_pages(command: &mut Command) -> &mut Command {
    // SAFETY: the closure makes one system call.
    unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_thp_disable(true)?)) }
}

/// Sets the NUMA policy of `numactl --localalloc` on this thread, whose children inherit it.
/// Returns false if the kernel refuses.
pub fn prefer_local_memory() -> bool {
    let no_nodes = std::ptr::null::<u8>();
    // SAFETY: the call is given no memory.
    unsafe { libc::syscall(libc::SYS_set_mempolicy, libc::MPOL_LOCAL, no_nodes, 0_usize) == 0 }
}

/// Keeps a running child, which must not be root, from starting another thread.
pub fn forbid_more_threads(pid: u32) {
    let owner = std::fs::metadata(format!("/proc/{pid}")).unwrap();
    let mut command = Command::new("true");
    let none = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // Set the limit as the child's own user, who always may. Root in a container may not.
    command.uid(owner.uid()).gid(owner.gid());
    // SAFETY: the closure makes one system call, which only reads the limit.
    unsafe {
        command.pre_exec(move || {
            let result = libc::prlimit(pid as i32, libc::RLIMIT_NPROC, &none, std::ptr::null_mut());
            Ok(nix::errno::Errno::result(result).map(drop)?)
        })
    };
    assert!(command.status().unwrap().success());
}
