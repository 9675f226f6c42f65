//! Finds how much memory the process may use: the least of the machine's memory and the limits of
//! all cgroups that contain the process.
//!
//! The server faults in all of the store's pages soon after its start. So a `-m` that is too high
//! must be refused with a message, before the kernel answers it with SIGKILL. Beyond `memory.high`
//! the kernel only throttles the process and swaps its memory out, so exceeding that limit only
//! causes a warning.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

/// The cgroup file with the limit above which the kernel throttles the process instead of killing
/// it.
const THROTTLE_FILE: &str = "memory.high";

/// The tightest bound on the process's memory.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct AllowedMemory {
    pub(crate) bytes: u64,
    /// The cgroup file that sets the bound. `None` if the bound is the machine's memory.
    cgroup_file: Option<PathBuf>,
}

/// Returns the tightest bound on the process's memory, or `None` if /proc gives none.
pub(crate) fn allowed_memory() -> Option<AllowedMemory> {
    tightest_bound(&|path| fs::read_to_string(path).ok())
}

/// Fails if a store of `wanted_bytes` cannot fit. Callers skip this check under `--lazy-memory`,
/// which may overcommit.
pub(crate) fn check_memory(wanted_bytes: usize) -> Result<()> {
    check_against(&|path| fs::read_to_string(path).ok(), wanted_bytes)
}

fn check_against(read: ReadFile, wanted_bytes: usize) -> Result<()> {
    let exceeded =
        |read| tightest_bound(read).filter(|allowed| allowed.bytes < wanted_bytes as u64);
    let without_throttles = |path: &Path| read(path).filter(|_| !path.ends_with(THROTTLE_FILE));
    let Some(allowed) = exceeded(&without_throttles) else {
        if let Some(AllowedMemory {
            bytes,
            cgroup_file: Some(file),
        }) = exceeded(read)
        {
            log::warn!(
                "-m asks for {} MB, but the kernel throttles the server above {} MB ({}): lower -m, or raise that limit",
                wanted_bytes >> 20,
                bytes >> 20,
                file.display()
            );
        }
        return Ok(());
    };
    let allowed_mb = allowed.bytes >> 20;
    let bound = match allowed.cgroup_file {
        Some(file) => format!("the cgroup allows {allowed_mb} MB ({})", file.display()),
        None => format!("the machine has {allowed_mb} MB"),
    };
    bail!(
        "-m asks for {} MB, but {bound}: lower -m, or add --lazy-memory to take pages as they are needed",
        wanted_bytes >> 20
    )
}

type ReadFile<'a> = &'a dyn Fn(&Path) -> Option<String>;

fn tightest_bound(read: ReadFile) -> Option<AllowedMemory> {
    let read_proc = |path: &str| read(Path::new(path)).unwrap_or_default();
    let machine = total_bytes(&read_proc("/proc/meminfo"));
    let machine = machine.map(|bytes| AllowedMemory {
        bytes,
        cgroup_file: None,
    });

    let memberships = read_proc("/proc/self/cgroup");
    let mounts = read_proc("/proc/self/mountinfo");
    let cgroups = mounts
        .lines()
        .filter_map(|mount| limit_files(mount, &memberships))
        .flatten()
        .filter_map(|file| {
            // An unlimited cgroup reads as "max" in version 2, and as a huge number in version 1.
            let bytes = read(&file)?.trim().parse().ok()?;
            Some(AllowedMemory {
                bytes,
                cgroup_file: Some(file),
            })
        });
    machine
        .into_iter()
        .chain(cgroups)
        .min_by_key(|bound| bound.bytes)
}

fn total_bytes(meminfo: &str) -> Option<u64> {
    let total = meminfo
        .lines()
        .find_map(|line| line.strip_prefix("MemTotal:"))?;
    Some(total.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

/// Returns the limit files of this process's cgroup and of its ancestors, if `mount` is the line of
/// a memory hierarchy in mountinfo. `memberships` is the text of `/proc/self/cgroup`.
fn limit_files(mount: &str, memberships: &str) -> Option<Vec<PathBuf>> {
    let (place, file_system) = mount.split_once(" - ")?;
    let has = |list: &str, name: &str| list.split(',').any(|entry| entry == name);
    let (controller, file_names): (_, &[&str]) = match file_system.split(' ').collect::<Vec<_>>()[..]
    {
        ["cgroup2", ..] => ("", &["memory.max", THROTTLE_FILE]),
        ["cgroup", _, options] if has(options, "memory") => ("memory", &["memory.limit_in_bytes"]),
        _ => return None,
    };
    let cgroup = memberships.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        has(controllers, controller).then_some(path)
    })?;
    // A container mounts its own part of the hierarchy, which starts at `root`.
    let mut fields = place.split(' ').skip(3);
    let (root, mount_point) = (fields.next()?, fields.next()?);
    let below_mount = Path::new(cgroup).strip_prefix(root).ok()?;
    let files_in = |level| {
        let folder = Path::new(mount_point).join(level);
        file_names.iter().map(move |name| folder.join(name))
    };
    Some(below_mount.ancestors().flat_map(files_in).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    const V2_MOUNT: &str = "30 23 0:26 / /cg rw shared:4 - cgroup2 cgroup2 rw,nsdelegate";

    /// Returns the bound, and the file that sets it, on a made-up machine of 8 MB.
    fn bound(cgroup: &str, mount: &str, limits: &[(&str, &str)]) -> (u64, Option<PathBuf>) {
        let proc = [
            ("/proc/meminfo", "MemTotal:       8192 kB\nMemFree: 1 kB\n"),
            ("/proc/self/cgroup", cgroup),
            ("/proc/self/mountinfo", mount),
        ];
        let read = |path: &Path| {
            let file = proc
                .iter()
                .chain(limits)
                .find(|(name, _)| Path::new(name) == path);
            file.map(|(_, text)| text.to_string())
        };
        let allowed = tightest_bound(&read).unwrap();
        (allowed.bytes, allowed.cgroup_file)
    }

    #[test]
    fn the_machine_bounds_an_unlimited_cgroup() {
        let limits = [("/cg/a/memory.max", "max\n")];
        assert_eq!(bound("0::/a\n", V2_MOUNT, &limits), (8 << 20, None));
    }

    #[test]
    fn a_tighter_ancestor_bounds_a_nested_cgroup() {
        let limits = [
            ("/cg/a/b/memory.max", "5000\n"),
            ("/cg/a/memory.max", "4096\n"),
        ];
        let expected = (4096, Some("/cg/a/memory.max".into()));
        assert_eq!(bound("0::/a/b\n", V2_MOUNT, &limits), expected);
    }

    #[test]
    fn only_a_limit_that_would_kill_the_server_stops_its_start() {
        let read = |path: &Path| {
            let text = match path.to_str()? {
                "/proc/self/cgroup" => "0::/a\n",
                "/proc/self/mountinfo" => V2_MOUNT,
                "/cg/a/memory.high" => "4000\n",
                "/cg/a/memory.max" => "5000\n",
                _ => return None,
            };
            Some(text.to_owned())
        };
        assert!(check_against(&read, 4500).is_ok());
        let error = check_against(&read, 5500).unwrap_err().to_string();
        assert!(error.contains("/cg/a/memory.max"), "{error}");
    }

    #[test]
    fn the_point_from_which_a_cgroup_is_throttled_is_a_bound_too() {
        let limits = [
            ("/cg/a/b/memory.max", "5000\n"),
            ("/cg/a/b/memory.high", "max\n"),
            ("/cg/a/memory.high", "4000\n"),
        ];
        let expected = (4000, Some("/cg/a/memory.high".into()));
        assert_eq!(bound("0::/a/b\n", V2_MOUNT, &limits), expected);
    }

    #[test]
    fn a_version_1_container_finds_its_limit_at_the_mount_point() {
        let mount = "36 32 0:33 /docker/x /cg/memory ro - cgroup cgroup rw,memory";
        let limits = [("/cg/memory/memory.limit_in_bytes", "4096\n")];
        let cgroup = "5:cpu,cpuacct:/other\n4:memory:/docker/x\n0::/\n";
        assert_eq!(bound(cgroup, mount, &limits).0, 4096);
    }

    #[test]
    fn the_refusal_names_both_numbers() {
        let allowed_mb = allowed_memory().unwrap().bytes >> 20;
        let message = check_memory(1 << 50).unwrap_err().to_string();
        assert!(message.contains("1073741824 MB"), "{message}");
        assert!(message.contains(&format!(" {allowed_mb} MB")), "{message}");
        check_memory(2 << 20).unwrap();
    }
}
