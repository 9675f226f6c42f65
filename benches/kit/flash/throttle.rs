//! Slows the disk for one server, by putting the server in a cgroup with a limit on reads. Few
//! reads then saturate the disk, so the processors stay idle, as they do with a real disk.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

const ROOT: &str = "/sys/fs/cgroup";

/// A limit on one process's disk reads. Dropping this value lifts the limit.
pub struct Throttle {
    pid: u32,
    group: PathBuf,
    /// The cgroup that the process came from.
    home: PathBuf,
}

impl Throttle {
    /// Limits the reads of process `pid` from the disk that holds `file`. This needs root.
    pub fn new(pid: u32, file: &Path, bytes_per_second: u64) -> Result<Self> {
        let (disk, groups) = (
            disk_of(file)?,
            fs::read_to_string(format!("/proc/{pid}/cgroup"))?,
        );
        let path_after = |name| {
            groups
                .lines()
                .find_map(|line| Some(line.split_once(name)?.1))
        };
        let (root, home, control, limit) = match path_after(":blkio:/") {
            Some(home) => (
                Path::new(ROOT).join("blkio"),
                home,
                "blkio.throttle.read_bps_device",
                format!("{disk} {bytes_per_second}"),
            ),
            None => (
                ROOT.into(),
                path_after("0::/").context("there are no cgroups")?,
                "io.max",
                format!("{disk} rbps={bytes_per_second}"),
            ),
        };
        let group = root.join(format!("ringcached-kit-{pid}"));
        fs::create_dir(&group).with_context(|| format!("cannot make {}", group.display()))?;
        let throttle = Self {
            pid,
            group,
            home: root.join(home),
        };
        fs::write(throttle.group.join(control), limit)
            .with_context(|| format!("cannot set {control}"))?;
        throttle.move_to(&throttle.group)?;
        Ok(throttle)
    }

    fn move_to(&self, group: &Path) -> Result<()> {
        fs::write(group.join("cgroup.procs"), self.pid.to_string())
            .with_context(|| format!("cannot move the server to {}", group.display()))
    }
}

impl Drop for Throttle {
    fn drop(&mut self) {
        // The move fails if the server has ended, but then the cgroup is empty anyway.
        let _ = self.move_to(&self.home);
        if let Err(error) = fs::remove_dir(&self.group) {
            eprintln!("cannot remove {}: {error}", self.group.display());
        }
    }
}

/// Returns the disk that holds `file`, as `major:minor`. For a partition it returns the whole disk,
/// because a limit cannot be set on a partition.
fn disk_of(file: &Path) -> Result<String> {
    let device = fs::metadata(file)?.dev();
    let mut path = PathBuf::from(format!(
        "/sys/dev/block/{}:{}",
        libc::major(device),
        libc::minor(device)
    ));
    if path.join("partition").exists() {
        path.push("..");
    }
    let numbers = fs::read_to_string(path.join("dev")).context("the file is on no block device")?;
    Ok(numbers.trim().to_owned())
}
