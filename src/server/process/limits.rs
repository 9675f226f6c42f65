//! Resource limits: open files, locked memory and core dumps.

use anyhow::{Context, Result, ensure};
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};
use nix::unistd::{close, geteuid};

use crate::config::Config;
use crate::store::Store;

/// Raises every limit that the options call for. If the limit on open files stays too low, that
/// only causes a warning.
pub(crate) fn raise_limits(config: &Config) -> Result<()> {
    if let Err(error) = raise_open_file_limit(config) {
        log::warn!("{error:#}");
    }
    raise_locked_memory_limit();
    if config.process.core_dumps {
        allow_core_dumps()?;
    }
    Ok(())
}

/// Raises a limit to `wanted`, or as near as the process is allowed. Returns the limit in force.
fn raise(resource: Resource, wanted: u64) -> Result<u64> {
    let (soft, hard) = getrlimit(resource)?;
    if soft >= wanted {
        return Ok(soft);
    }
    if setrlimit(resource, wanted, hard.max(wanted)).is_ok() {
        return Ok(wanted);
    }
    let reachable = hard.min(wanted);
    Ok(setrlimit(resource, reachable, hard).map_or(soft, |()| reachable))
}

/// Raises the limit on open files to fit `-c` connections and the server's own descriptors. On an
/// error the limit has been raised as far as possible, and the server can still run with fewer
/// clients.
fn raise_open_file_limit(config: &Config) -> Result<()> {
    /// Descriptors for the standard streams, the log, data files, replicas and clients of
    /// `--metrics`.
    const SPARE: usize = 128;
    /// Descriptors for a ring, an epoll set, an eventfd for each, and a client that is being
    /// refused.
    const PER_THREAD: usize = 5;
    let sockets = config.network.listeners.len() + config.network.udp_addresses.len() + 1;
    let needed = (config.network.max_connections
        + config.store.threads * (PER_THREAD + sockets)
        + SPARE) as u64;
    let limit = raise(Resource::RLIMIT_NOFILE, needed)?;
    ensure!(
        limit >= needed,
        "-c {} needs {needed} open files, but the limit is {limit} and this process may not raise \
         it: lower -c, or raise the hard limit (ulimit -Hn, LimitNOFILE= in systemd, fs.nr_open)",
        config.network.max_connections
    );
    Ok(())
}

/// Grows the kernel's table of descriptors to fit `-c` connections. Once the process has threads,
/// each doubling of the table takes milliseconds, which would add to the clients' wait in an
/// upgrade.
pub(crate) fn grow_descriptor_table(config: &Config) {
    const MAX_DESCRIPTORS: u64 = 1 << 17;
    let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft);
    let wanted = (2 * config.network.max_connections as u64)
        .min(limit)
        .min(MAX_DESCRIPTORS);
    let highest = FcntlArg::F_DUPFD_CLOEXEC(wanted.saturating_sub(1) as i32);
    // If this fails, the table grows when it has to.
    let _ = fcntl(std::io::stdin(), highest).and_then(close);
}

/// Raises the limit on locked memory, which rings count against since Linux 6.14. If the limit
/// stays too low, the error from creating a ring says so.
fn raise_locked_memory_limit() {
    if let Err(error) = raise(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY) {
        log::debug!("cannot read the locked-memory limit: {error}");
    }
}

/// `-r`: lets a crash leave as large a core dump as is permitted.
fn allow_core_dumps() -> Result<()> {
    ensure!(
        raise(Resource::RLIMIT_CORE, RLIM_INFINITY)? > 0,
        "-r cannot allow core dumps: the hard limit is 0 (ulimit -Hc, LimitCORE= in systemd)"
    );
    Ok(())
}

/// `-k`: locks each page as it is first touched, so that reserved address space costs nothing.
pub(crate) fn lock_memory(config: &Config) -> Result<()> {
    const REMEDY: &str = "raise it (ulimit -l, LimitMEMLOCK= in systemd) or leave -k out";
    // The limit counts address space, touched or not.
    const PROGRAM_BYTES: usize = 32 << 20;
    const STACK_AND_HEAP_BYTES: usize = 68 << 20;
    // Check the limit here, because beyond it every allocation would fail, long after the start.
    // Root is exempt from the limit as long as the process stays root.
    let (limit, _) = getrlimit(Resource::RLIMIT_MEMLOCK)?;
    let overhead = PROGRAM_BYTES + config.store.threads * STACK_AND_HEAP_BYTES;
    let needed =
        (Store::address_space_bytes(&config.store) + config.memory.buffer_bytes + overhead) as u64;
    let exempt = geteuid().is_root()
        && config
            .process
            .user
            .as_deref()
            .is_none_or(|user| user == "root");
    ensure!(
        exempt || limit >= needed,
        "-k needs to lock {} MB for the store, buffers and threads, but the locked-memory limit \
         is {} MB: {REMEDY}",
        needed >> 20,
        limit >> 20
    );
    let on_fault = MlockAllFlags::from_bits_retain(libc::MCL_ONFAULT);
    mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE | on_fault)
        .with_context(|| format!("-k cannot lock memory under the locked-memory limit: {REMEDY}"))
}
