//! Which CPUs the process may run on, and tying a thread to some of them.

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// Returns the CPUs in the calling thread's affinity mask, in order. The list is empty if the mask
/// cannot be read.
pub(crate) fn allowed_cpus() -> Vec<usize> {
    let Ok(mask) = sched_getaffinity(THIS_THREAD) else {
        return Vec::new();
    };
    (0..CpuSet::count())
        .filter(|&cpu| mask.is_set(cpu) == Ok(true))
        .collect()
}

/// Keeps the calling thread on these CPUs.
pub(crate) fn pin_thread(cpus: &[usize]) -> Result<()> {
    let mut mask = CpuSet::new();
    (cpus.iter().try_for_each(|&cpu| mask.set(cpu)))
        .and_then(|()| sched_setaffinity(THIS_THREAD, &mask))
        .with_context(|| format!("cannot pin a thread to the CPUs {cpus:?}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pinning_narrows_the_calling_thread_alone() {
        let before = allowed_cpus();
        let last = *before.last().unwrap();
        let pinned = std::thread::spawn(move || {
            pin_thread(&[last]).unwrap();
            allowed_cpus()
        });
        assert_eq!(pinned.join().unwrap(), [last]);
        assert_eq!(allowed_cpus(), before);
    }
}
